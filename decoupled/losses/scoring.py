"""From the scores of an evaluation's batches to the score of the whole."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from decoupled.losses.loss import Scores
from decoupled.tensors import Tensors

_POOL_BYTES = 1 << 27


class Part(NamedTuple):
    outputs: Tensors
    target: Any
    samples: int


class Pool:
    """A batch's mean may be over samples, tokens, class weights or a mask, so a mean of means can
    be wrong. Batches are therefore held back and scored as one, as far as their shapes agree."""

    def __init__(self, measure: Callable[[Part], Scores]) -> None:
        self._measure = measure
        self._parts: list[Part] = []
        self._is_mean: bool | None = None

    def add(self, part: Part, *, last: bool) -> Scores:
        """The scores of whatever is no longer held back."""
        done = []
        if self._parts and not self._has_room(part):
            done += self._flush()
        self._parts.append(part)
        if last:
            done += self._flush()
        nothing = torch.empty(0, dtype=torch.float64)
        return Scores(*(torch.cat([nothing, *(s[k] for s in done)]) for k in range(3)))

    def _has_room(self, part: Part) -> bool:
        size = sum(x.nbytes for held in (part, *self._parts) for x in held.outputs)
        form = _form(part)
        return size <= _POOL_BYTES and form is not None and form == _form(self._parts[0])

    def _flush(self) -> list[Scores]:
        parts, self._parts = self._parts, []
        if parts[1:] and self._is_mean is None:
            self._is_mean = self._ignores_repeats(parts[0])
        return list(map(self._measure, [_joined(parts)] if parts[1:] and self._is_mean else parts))

    def _ignores_repeats(self, part: Part) -> bool:
        """Unlike a sum, or a contrast between the samples of a batch."""
        once = self._measure(part)
        try:
            twice = self._measure(_joined([part, part]))
        except Exception:  # it may insist on the size of a batch
            return False
        pairs = [(once.values, twice.values), (once.losses, twice.losses)]
        means = [(float(a.mean()), float(b.mean())) for a, b in pairs]
        return all(math.isclose(a, b, rel_tol=1e-4) or (a != a and b != b) for a, b in means)


def _form(part: Part) -> Any:
    """What must agree for batches to be joined. None if this one cannot be."""
    leaves, tree = pytree.tree_flatten((part.outputs, part.target))
    if not all(isinstance(x, Tensor) and x.shape[:1] == (part.samples,) for x in leaves):
        return None
    return str(tree), [(x.shape[1:], x.dtype) for x in leaves]


def _joined(parts: list[Part]) -> Part:
    flat = [pytree.tree_flatten(part[:2]) for part in parts]
    columns = zip(*(leaves for leaves, _ in flat), strict=True)
    outputs, target = pytree.tree_unflatten([torch.cat(column) for column in columns], flat[0][1])
    return Part(outputs, target, sum(part.samples for part in parts))
