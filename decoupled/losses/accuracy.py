"""The default score for class labels. What the outputs mean is read off the loss, not guessed."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

IGNORED = -100


class Classified(NamedTuple):
    """The arguments of a cross-entropy."""

    logits: Tensor  # [rows, classes, ...]
    labels: Tensor  # [rows, ...]
    ignored: int = IGNORED
    weight: Tensor | None = None  # of each class

    def divisor(self) -> float:
        """What the mean is divided by: the labels that count, each with its class's weight."""
        counted = self.labels[self.labels != self.ignored].long()
        return len(counted) if self.weight is None else float(self.weight[counted].sum())

    def hits(self) -> Tensor:
        """For each label that counts, whether it was predicted."""
        logits, labels = self.logits, self.labels.to(self.logits.device)
        return (logits.argmax(int(logits.ndim > 1)) == labels)[labels != self.ignored]


class CrossEntropies(TorchFunctionMode):
    """Notes what a loss hands to PyTorch's cross-entropy, after any shift or transpose."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[Classified] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in (functional.cross_entropy, functional.nll_loss) and are_labels(args[1]):
            ignored, weight = kwargs.get("ignore_index", IGNORED), kwargs.get("weight")
            self.calls.append(Classified(args[0], args[1], ignored, weight))
        return func(*args, **kwargs)


def classified(output: Any, target: Any, calls: list[Classified]) -> Classified | None:
    """None unless it is plain which class the model predicts for each label."""
    if not are_labels(target):
        return None
    logits = logits_of(output)
    logits = logits[0] if isinstance(logits, tuple | list) else logits
    fits = (
        isinstance(logits, Tensor)
        and logits.ndim > 1
        and logits.shape[1] > 1
        and target.shape == logits[:, 0].shape
    )
    if len(calls) == 1:
        # A margin or a prior that the loss adds to the logits is no part of the prediction.
        (call,) = calls
        is_same = fits and logits.ndim == 2 and logits.shape == call.logits.shape
        is_same = is_same and torch.equal(target.to(call.labels), call.labels)
        return call._replace(logits=logits) if is_same else call
    if not fits or (logits.ndim > 2 and target.shape == logits.shape[:-1]):
        return None
    ignored = calls[0].ignored if calls else min(-1, int(target.min()))
    counted = target[target != ignored]
    in_range = ((counted >= 0) & (counted < logits.shape[1])).all()
    return Classified(logits, target, ignored) if in_range else None


def logits_of(output: Any) -> Any:
    """The `logits` of a structured output, such as transformers'; else the output itself."""
    if isinstance(output, dict):
        return output.get("logits", output)
    return output if isinstance(output, Tensor) else getattr(output, "logits", output)


def are_labels(target: Any) -> bool:
    return isinstance(target, Tensor) and not (target.is_floating_point() or target.is_complex())
