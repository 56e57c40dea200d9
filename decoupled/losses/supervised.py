"""A user's loss and score on labelled data."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from decoupled.batch import Batch, Nest
from decoupled.capture.reach import Reach, undisturbed
from decoupled.config.factories import LENT, import_factory
from decoupled.errors import InputError
from decoupled.losses.accuracy import IGNORED, CrossEntropies, are_labels, classified, logits_of
from decoupled.losses.loss import LABELS, Loss, LossSpec, Scores, as_leaves
from decoupled.losses.parameters import LossWeights
from decoupled.losses.scoring import Part, Pool
from decoupled.losses.targets import Trial, unpack
from decoupled.seeds import seeded_globals, seeded_torch
from decoupled.tensors import Gradients, Named, Tensors

LENT_CRITERION = "criterion"  # the launcher lends it, so that its children need not load the data


def own_loss(output: Any, target: Any) -> Tensor:
    """The loss that the model itself returns."""
    loss = output.get("loss") if isinstance(output, dict) else getattr(output, "loss", output)
    loss = loss[0] if isinstance(loss, tuple | list) else loss
    if not (isinstance(loss, Tensor) and loss.numel() == 1):
        raise InputError(
            "the model must return its loss: alone, first in a tuple, or named `loss`. Else give "
            "Supervised a loss(output, target), and batches that are pairs (input, target)"
        )
    return loss


class Criterion(NamedTuple):
    """A user's `loss(output, target)`, and their `score` if they gave one."""

    loss: Callable[[Any, Any], Tensor]
    score: Callable[[Any, Any], Tensor | float] | None

    def spec(self, kind: str) -> LossSpec:
        """A function of `torch.nn.functional` goes by name, and needs none of the user's code."""
        name = getattr(self.loss, "__name__", "")
        by_name = self.score is None and _function(name) is self.loss
        return LossSpec.of(SupervisedLoss, kind, {"function": name} if by_name else {})


class SupervisedLoss(Loss):
    """Runs a user's `Criterion` as a plain loop would."""

    counts_labels = True
    _casts = False  # the loss has refused targets in their own dtype
    _copies = False  # it changes the output in place
    _has_run = False
    _aside: Reach | None = None  # a local head's own copy of the loss's state
    _pool: Pool | None = None

    @cached_property
    def criterion(self) -> Criterion:
        if "function" in self.options:
            return Criterion(_function(self.options["function"]), None)
        given = LENT.get(LENT_CRITERION) or import_factory(self.settings.task, "task.kind")()
        return Criterion(given.loss or own_loss, given.score)

    @cached_property
    def weights(self) -> LossWeights | None:  # type: ignore[override]
        loss = self.criterion.loss
        return None if _is_stateless(loss) else LossWeights(loss, self.context)

    def for_local_head(self) -> Loss:
        if self.weights:
            self._aside = Reach(self.criterion.loss)
            self.weights.around = self._set_aside
        return self

    def forward(self, outputs: Tensors, targets: Any, mask: Tensor | None) -> Named:
        """Where a plain loop would fail on a dtype or an in-place change, it tries once more."""
        before = Reach(self.criterion.loss) if self.weights and not self._has_run else None
        while True:
            try:
                loss = self._call(self.criterion.loss, outputs, targets)
                break
            except (RuntimeError, ValueError, TypeError, IndexError) as error:
                if "in-place" in str(error) and not self._copies:
                    self._copies = True
                elif not self._casts and self._has_other_floats(targets):
                    self._casts = True
                elif self._has_run and self.weights:
                    raise
                else:
                    raise _misfit(outputs, targets, error) from error
                if before:
                    before.put_back()
        self._has_run = True
        if not isinstance(loss, Tensor):
            raise InputError(f"the loss must be a tensor, not a {type(loss).__name__}")
        if loss.numel() != 1:
            raise InputError(f"the loss must be one number, not {list(loss.shape)} of them")
        return {"loss": loss.reshape(())}

    def gradient(self, batch: Batch, step: int) -> tuple[Gradients, Named]:
        assert batch.targets is not None
        weights, outputs = self.weights, as_leaves(batch.inputs.tensors)
        # A local head and the last group may share one batch, which the user's loss may change.
        targets = batch.targets.map(Tensor.clone) if weights else batch.targets
        parameters = weights.parameters if weights and not weights.frozen else {}
        by, spy = self.settings.accumulate_by, CrossEntropies()
        wanted = [*(x for x in outputs if x.requires_grad), *parameters.values()]
        with torch.enable_grad(), self._set_aside(), self._users_call("loss", step):
            with spy if by else nullcontext():
                loss = self.forward(outputs, targets.tree(), batch.mask)["loss"]
            metrics = {"loss": loss.detach()}
            if by:
                count = self._labels(spy, batch)
                metrics[LABELS] = torch.tensor(count, dtype=torch.float64)
                if by == "labels" and not count:  # the mean over no labels is NaN
                    return (), metrics | {"loss": loss.new_zeros(())}
                loss = loss * count if by == "labels" else loss
            if not loss.requires_grad:
                raise InputError(
                    "the loss has no gradient: it was detached from the model's output"
                )
            if weights:
                weights.require_known(loss, outputs)
            found = iter(torch.autograd.grad(loss, wanted, allow_unused=True))
        at_outputs = tuple(next(found) if x.requires_grad else None for x in outputs)
        for name, gradient in zip(parameters, found, strict=True):
            if weights and gradient is not None:
                weights.add(name, gradient.to(self.context.device))
        return at_outputs, metrics

    def opinion(self, batch: Batch, step: int) -> Gradients:
        if not self.weights:
            return super().opinion(batch, step)
        with undisturbed(self.criterion.loss), self.weights.gathering():
            return super().opinion(batch, step)

    def score(self, outputs: Tensors, targets: Any) -> Scores:
        trial = unpack(targets) if isinstance(targets, dict) else targets
        if not isinstance(trial, Trial):
            return self._measure(Part(outputs, targets, len(outputs[0])))
        part = Part(outputs, targets["values"]["targets"], trial.samples)
        if "function" in self.options:
            return self._measure(part)
        if trial.first or self._pool is None:
            self._pool = Pool(self._measure)
        return self._pool.add(part, last=trial.last)

    def _labels(self, spy: CrossEntropies, batch: Batch) -> float:
        """What the loss of a batch is the mean over."""
        if spy.calls:
            return spy.calls[0].divisor()
        assert batch.targets is not None
        target = unpack(batch.targets.tree())
        rows = [len(x) for x in batch.inputs.tensors[:1] + batch.targets.tensors if x.ndim][:1]
        return _count(self.criterion.loss, target, max(rows, default=1))

    def _measure(self, part: Part) -> Scores:
        (function, score), outputs, spy = self.criterion, part.outputs, CrossEntropies()
        output, target = self.unflatten(outputs), unpack(part.target)
        mean: Any = None
        with torch.no_grad(), self._users_call("score", 0):
            try:
                with undisturbed(function) if self.weights else nullcontext(), spy:
                    copies = Nest.of((outputs, part.target)).map(Tensor.clone).tree()
                    loss = float(self.forward(copies[0], copies[1], None)["loss"])
            except Exception:  # test targets need not be of the kind that the loss takes
                if not score and not classified(output, target, []):
                    raise
                loss = torch.nan
            if score:
                mean = torch.as_tensor(self._call(score, outputs, part.target), dtype=torch.float64)
                mean = mean.mean()

        # The model's own loss may shift the labels of a sequence.
        is_hidden = function is own_loss and getattr(target, "ndim", 0) != 1
        found = None if is_hidden else classified(output, target, spy.calls)
        hits = found.hits().double().cpu() if found else None
        count = len(hits) if hits is not None else _count(function, target, part.samples)
        if mean is None and found and hits is not None and found.labels.shape == (part.samples,):
            values = hits
        else:
            if mean is None:
                mean = -loss if hits is None else hits.mean()
            values = torch.full((part.samples if count else 0,), float(mean), dtype=torch.float64)
        weights = torch.full_like(values, count / max(len(values), 1))
        return Scores(values, weights, torch.full_like(values, loss))

    def _call(self, function: Callable[[Any, Any], Any], outputs: Tensors, targets: Any) -> Any:
        device, given = self.settings.device, Nest.of(targets)
        is_ours = _is_stateless(function)
        if device == "cpu" or (device == "auto" and not is_ours):
            outputs, given = tuple(x.cpu() for x in outputs), given.map(Tensor.cpu)
        if self._casts:
            given = given.map(lambda x: x.to(self.context.dtype) if x.is_floating_point() else x)
        output = self.unflatten(tuple(x.clone() for x in outputs) if self._copies else outputs)
        if type(function).__module__ == nn.L1Loss.__module__ or _is_functional(function):
            output = logits_of(output)
        autocast = torch.autocast(outputs[0].device.type, torch.bfloat16)
        with autocast if self.context.autocast else nullcontext():
            return function(output, unpack(given.tree()))

    @contextmanager
    def _users_call(self, purpose: str, index: int) -> Iterator[None]:
        with ExitStack() as stack:
            if self.weights or (purpose == "score" and self.criterion.score):
                draws = self.context.draws(purpose, index)
                stack.enter_context(seeded_torch(draws, self.context.device))
                stack.enter_context(seeded_globals(int(draws.integers(2**32))))
            if self.weights:
                stack.enter_context(self.weights.lent())
            yield

    @contextmanager
    def _set_aside(self) -> Iterator[None]:
        """A local head's calls change its own copy of the loss's state, and not the user's."""
        if self._aside is None:
            yield
            return
        with undisturbed(self.criterion.loss):
            self._aside.put_back()
            yield
            self._aside = Reach(self.criterion.loss)

    def _has_other_floats(self, targets: Any) -> bool:
        floats = {x.dtype for x in Nest.of(targets).tensors if x.is_floating_point()}
        return bool(floats - {self.context.dtype})


def _function(name: str) -> Any:
    return own_loss if name == own_loss.__name__ else getattr(nn.functional, name, None)


def _is_functional(function: object) -> bool:
    return getattr(nn.functional, getattr(function, "__name__", ""), None) is function


def _is_stateless(function: object) -> bool:
    """One of PyTorch's own losses with no tensor in it, or the model's."""
    if isinstance(function, nn.Module):
        return type(function).__module__ == nn.L1Loss.__module__ and not function.state_dict()
    return function is own_loss or _is_functional(function)


def _count(loss: object, target: Any, samples: int) -> int:
    """How many things a batch's mean is over, where no cross-entropy has told."""
    if are_labels(target) and (target.ndim > 1 or len(target.reshape(-1)) == samples):
        return int((target != IGNORED).sum())
    return target.numel() if isinstance(target, Tensor) and _is_stateless(loss) else samples


def _misfit(outputs: Tensors, targets: Any, error: Exception) -> InputError:
    given, wanted = ([list(x.shape) for x in each] for each in (outputs, Nest.of(targets).tensors))
    return InputError(
        f"the loss fails on outputs of shape {given} and targets of shape {wanted}: "
        f"{type(error).__name__}: {error}"
    )
