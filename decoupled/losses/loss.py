"""What the last group asks of a loss."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from msgspec import Struct
from torch import Tensor

from decoupled.batch import Batch
from decoupled.blocks.block import BlockContext
from decoupled.blocks.plan import Unflatten
from decoupled.config.registry import LOSSES, look_up
from decoupled.config.sections.loss import LossConfig
from decoupled.errors import InputError
from decoupled.optimisation.weights import Weights
from decoupled.tensors import Gradients, Named, Tensors

LABELS = "labels"  # the metric in which a loss reports what its mean is over


class LossSpec(Struct, frozen=True):
    """A task's loss as plain data, from which any process can make it."""

    kind: str  # a name in `LOSSES`, or `module:Class`
    options: dict[str, Any] = {}

    @classmethod
    def of(cls, usual: type["Loss"], kind: str, options: dict[str, Any]) -> "LossSpec":
        """The task's `usual` loss, unless `kind`, which is `loss.kind`, has been set to another."""
        return cls(f"{usual.__module__}:{usual.__name__}" if kind == "reinforce" else kind, options)


class LossSettings(NamedTuple):
    """What a loss reads of the run's settings."""

    loss: LossConfig
    task: str  # `task.kind`, whose function makes a user's loss
    device: str  # `runtime.loss_device`
    is_predicted: bool  # whether a head predictor stands at the network's output
    accumulate_by: str | None  # None, if every batch is an update


class Scores(NamedTuple):
    """Part of an evaluation, each [samples]. The whole is the weighted mean over all parts."""

    values: Tensor
    weights: Tensor
    losses: Tensor  # NaN where the loss was not taken


class Loss(ABC):
    """What is minimised. A subclass gives `forward`, and `score` if its task has evaluations."""

    weights: Weights | None = None  # its own parameters, which are stepped with the group's
    counts_labels = False  # whether it can follow `optimiser.accumulate_by`

    def __init__(
        self,
        context: BlockContext,
        options: dict[str, Any],
        unflatten: Unflatten,
        settings: LossSettings,
    ) -> None:
        """`unflatten` turns the last block's tensors into what the model itself returns."""
        self.context, self.options, self.unflatten = context, options, unflatten
        self.settings = settings

    @abstractmethod
    def forward(self, outputs: Tensors, targets: Any, mask: Tensor | None) -> Named:
        """Scalars for the metrics. The one named `loss` is minimised."""

    def gradient(self, batch: Batch, step: int) -> tuple[Gradients, Named]:
        """The gradient at the network's outputs, which are `batch.inputs`; and the metrics."""
        assert batch.targets is not None
        with torch.enable_grad():
            outputs = as_leaves(batch.inputs.tensors)
            metrics = self.forward(outputs, batch.targets.tree(), batch.mask)
            wanted = [x for x in outputs if x.requires_grad]
            found = iter(torch.autograd.grad(metrics["loss"], wanted, allow_unused=True))
        return tuple(next(found) if x.requires_grad else None for x in outputs), metrics

    def score(self, outputs: Tensors, targets: Any) -> Scores:
        """By default, minus the loss."""
        loss = self.forward(outputs, targets, None)["loss"].expand(len(outputs[0]))
        return Scores(-loss, torch.ones_like(loss), loss)

    def for_local_head(self) -> "Loss":
        """What a local head minimises."""
        return self

    def opinion(self, batch: Batch, step: int) -> Gradients:
        """The gradient alone: a loss with a state or weights learns nothing from the batch."""
        return self.gradient(batch, step)[0]


def as_leaves(outputs: Tensors) -> Tensors:
    return tuple(x.detach().requires_grad_(x.is_floating_point()) for x in outputs)


def make_loss(
    spec: LossSpec, context: BlockContext, unflatten: Unflatten, settings: LossSettings
) -> Loss:
    kind = look_up(LOSSES, spec.kind, "loss.kind")
    if not (isinstance(kind, type) and issubclass(kind, Loss)):
        raise InputError(f"loss.kind = {spec.kind!r} is not a loss")
    return kind(context, spec.options, unflatten, settings)
