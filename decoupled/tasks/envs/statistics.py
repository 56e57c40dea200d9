"""The running statistics of wrappers such as NormalizeObservation and NormalizeReward.

They belong to the run, not to one copy of the environment. Every episode starts from the run's
statistics, and what the episodes saw is merged into them after each rollout, in a fixed order.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from decoupled.tensors import Named


class Moments(NamedTuple):
    """The count, mean and variance of some samples."""

    samples: float
    mean: np.ndarray
    variance: np.ndarray

    def plus(self, other: "Moments") -> "Moments":
        """The moments of both sets of samples together."""
        total = self.samples + other.samples
        share, gap = other.samples / total, other.mean - self.mean
        variance = (1 - share) * (self.variance + share * gap**2) + share * other.variance
        return Moments(total, self.mean + share * gap, variance)


Statistics = dict[str, Moments]  # by names such as "1.NormalizeObservation.obs_rms"


def merged(statistics: Statistics, seen: Iterable[Statistics]) -> Statistics:
    result = dict(statistics)
    for episode in seen:
        for name, moments in episode.items():
            result[name] = result[name].plus(moments)
    return result


def to_tensors(statistics: Statistics) -> Named:
    return {
        f"{name}.{field}": torch.tensor(np.asarray(part, np.float64))
        for name, moments in statistics.items()
        for field, part in moments._asdict().items()
    }


def from_tensors(tensors: Named) -> Statistics:
    def moments(name: str) -> Moments:
        samples, mean, variance = (tensors[f"{name}.{field}"] for field in Moments._fields)
        return Moments(float(samples), mean.numpy(), variance.numpy())

    return {name: moments(name) for name in (key.rpartition(".")[0] for key in tensors)}


class Tracker:
    """Takes charge of an object like Gymnasium's `RunningMeanStd`, by replacing its `update`."""

    def __init__(self, running: Any) -> None:
        self._running, self._update = running, partial(type(running).update, running)
        self._seen: list[np.ndarray] = []
        self._frozen = False
        mean, variance = (np.array(part, np.float64) for part in (running.mean, running.var))
        self.initial = Moments(float(running.count), mean, variance)
        running.update = self._see

    @staticmethod
    def suits(value: object) -> bool:
        fields = getattr(value, "__dict__", {})
        return {"mean", "var", "count"} <= fields.keys() and hasattr(type(value), "update")

    def start(self, moments: Moments, frozen: bool) -> None:
        running, self._seen, self._frozen = self._running, [], frozen
        running.count = moments.samples
        running.mean, running.var = np.array(moments.mean), np.array(moments.variance)

    def seen(self) -> Moments | None:
        """The moments of the samples since `start`, or since this was last asked."""
        if not self._seen:
            return None
        samples, self._seen = np.concatenate(self._seen), []
        return Moments(len(samples), samples.mean(0), samples.var(0))

    def _see(self, samples: Any) -> None:
        if not self._frozen:
            self._seen.append(np.array(samples, np.float64).reshape(-1, *self.initial.mean.shape))
            self._update(samples)
