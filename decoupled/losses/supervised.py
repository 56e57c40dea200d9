"""A user's loss and score on labelled data."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from decoupled.batch import Batch
from decoupled.config import Config, import_factory
from decoupled.config.factories import LENT
from decoupled.errors import InputError
from decoupled.losses.loss import Loss, LossSpec, Scores, as_leaves
from decoupled.tensors import Gradients, Named, Tensors, map_tensors

LENT_CRITERION = "criterion"  # the launcher lends it, so that its children need not load the data


class Criterion(NamedTuple):
    loss: Callable[[Any, Any], Tensor]
    score: Callable[[Any, Any], Tensor | float] | None

    def spec(self, config: Config) -> LossSpec:
        """A function of `torch.nn.functional` goes by name, and needs none of the user's code."""
        name = getattr(self.loss, "__name__", "")
        by_name = self.score is None and getattr(nn.functional, name, None) is self.loss
        return LossSpec.of(SupervisedLoss, config, {"function": name} if by_name else {})


class SupervisedLoss(Loss):
    @cached_property
    def criterion(self) -> Criterion:
        if "function" in self.options:
            return Criterion(getattr(nn.functional, self.options["function"]), None)
        given = LENT.get(LENT_CRITERION) or import_factory(self.config.task.kind, "task.kind")()
        return Criterion(given.loss, given.score)

    def forward(self, outputs: Tensors, targets: Any, mask: Tensor | None) -> Named:
        loss = self.criterion.loss(*self._arguments(self.criterion.loss, outputs, targets))
        if loss.ndim:
            raise InputError(f"the loss must be one number, not {list(loss.shape)} of them")
        return {"loss": loss}

    def gradient(self, batch: Batch, step: int) -> tuple[Gradients, Named]:
        assert batch.targets is not None
        with torch.enable_grad():
            outputs = as_leaves(batch.inputs.tensors)
            metrics = self.forward(outputs, batch.targets.tree(), batch.mask)
            metrics["loss"].backward()
        return tuple(x.grad for x in outputs), metrics

    def score(self, outputs: Tensors, targets: Any) -> Scores:
        output, (loss, score) = outputs[0], self.criterion
        if not score and not _are_labels(targets, output):
            return super().score(outputs, targets)
        if score:
            mean = score(*self._arguments(score, outputs, targets))
            values = torch.full((len(output),), float(mean), dtype=torch.float64)
        else:
            values = (output.argmax(1) == targets).reshape(len(output), -1).double().mean(1)
        losses = torch.full_like(values, torch.nan)
        if _is_pytorchs(loss):  # any other may keep state, which an evaluation must leave alone
            losses = super().score(outputs, targets).losses
        return Scores(values, torch.ones_like(values), losses)

    def _arguments(self, function: object, outputs: Tensors, targets: Any) -> tuple[Any, Any]:
        wanted = self.config.runtime.loss_device
        if wanted == "cpu" or (wanted == "auto" and not _is_pytorchs(function)):
            outputs, targets = map_tensors(Tensor.cpu, (outputs, targets))
        return self.unflatten(outputs), targets


def _is_pytorchs(function: object) -> bool:
    """One of PyTorch's own losses, with no tensor of its own."""
    if isinstance(function, nn.Module):
        return type(function).__module__ == "torch.nn.modules.loss" and not function.state_dict()
    return getattr(nn.functional, getattr(function, "__name__", ""), None) is function


def _are_labels(targets: Any, output: Tensor) -> bool:
    if not isinstance(targets, Tensor) or targets.is_floating_point() or output.ndim < 2:
        return False
    return targets.shape == output[:, 0].shape
