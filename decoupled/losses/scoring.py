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
        self._done: list[tuple[Scores, int]] = []  # each with its samples
        self._is_mean: bool | None = None
        self._is_by_sample: bool | None = None

    def add(self, part: Part, *, last: bool) -> Scores:
        """Nothing, until the `last` part brings all the scores."""
        if self._parts and not self._has_room(part):
            self._flush(is_all=False)
        self._parts.append(part)
        if not last:
            return Scores(*torch.empty(3, 0, dtype=torch.float64))
        self._flush(is_all=not self._done)
        values, weights, losses = map(torch.cat, zip(*(s for s, _ in self._done), strict=True))
        if self._is_by_sample:
            losses = torch.full_like(losses, float((losses * weights).sum() / weights.sum()))
            weights = torch.cat([s.weights * n / s.weights.sum() for s, n in self._done])
        return Scores(values, weights, losses)

    def _has_room(self, part: Part) -> bool:
        size = sum(x.nbytes for held in (part, *self._parts) for x in held.outputs)
        form = _form(part)
        return size <= _POOL_BYTES and form is not None and form == _form(self._parts[0])

    def _flush(self, *, is_all: bool) -> None:
        parts, self._parts = self._parts, []
        if parts[1:] and self._is_mean is None:
            self._is_mean = self._ignores_repeats(parts[0])
        for part in [_joined(parts)] if parts[1:] and self._is_mean else parts:
            scores = self._measure(part)
            self._done.append((scores, part.samples))
            if not is_all and self._is_by_sample is None and (scores.weights != 1).any():
                self._is_by_sample = self._counts_samples(part, _mean(scores))

    def _counts_samples(self, part: Part, whole: float) -> bool | None:
        """Whether the score is a mean over samples, not labels, if the part's halves can tell."""
        if part.samples < 2 or _form(part) is None:
            return None
        halves = [_rows(part, slice(start, None, 2)) for start in (0, 1)]
        try:
            scores = list(map(self._measure, halves))
        except Exception:
            return False
        means = torch.tensor(list(map(_mean, scores)))
        labels = torch.tensor([float(each.weights.sum()) for each in scores])
        samples = torch.tensor([float(half.samples) for half in halves])
        fits = [math.isclose(means @ w / w.sum(), whole, rel_tol=1e-5) for w in (samples, labels)]
        return fits[0] if fits[0] != fits[1] else None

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


def _rows(part: Part, rows: slice) -> Part:
    outputs, target = pytree.tree_map(lambda x: x[rows].contiguous(), part[:2])
    return Part(outputs, target, len(outputs[0]))


def _mean(scores: Scores) -> float:
    return float(scores.values.mean())
