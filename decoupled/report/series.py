"""A series: runs that differ in their seed alone, reduced to what a report shows of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from decoupled.report.curves import MOST_POINTS, Curves

_RESAMPLES = 2000


class Estimate(NamedTuple):
    """A mean over seeds, and its 95% bootstrap interval."""

    mean: float
    low: float
    high: float


class Record(NamedTuple):
    """Each time that a run's smoothed score was higher than ever before."""

    scores: np.ndarray
    samples: np.ndarray


@dataclass(frozen=True)
class Series:
    method: str
    point: dict[str, Any]
    steps: int  # of the last score
    scores: int  # in each run
    area: Estimate
    final: Estimate
    drawn: dict[str, np.ndarray]  # samples, seconds and smoothed, each [seeds, points]
    records: list[Record]
    gauges: dict[str, dict[str, tuple[list[int], np.ndarray]]]  # by name and part: steps and means

    @property
    def label(self) -> str:
        return label_of(self.method, self.point)

    @property
    def seeds(self) -> int:
        return len(self.records)

    def samples_to(self, score: float) -> tuple[Estimate | None, int]:
        """Among the seeds that reach the score, and how many of them do."""
        samples = [
            r.samples[(r.scores >= score).argmax()] for r in self.records if r.scores[-1] >= score
        ]
        return estimate(np.array(samples)) if samples else None, len(samples)


def label_of(method: str, point: dict[str, Any]) -> str:
    return ", ".join([method, *(f"{key} = {value}" for key, value in point.items())])


def series_of(method: str, point: dict[str, Any], runs: Sequence[Curves]) -> Series | None:
    """Over the steps at which every run has a score, if there are any."""
    steps = reduce(np.intersect1d, (run.scored["step"] for run in runs))
    if not len(steps):
        return None
    shown = np.linspace(0, len(steps) - 1, min(len(steps), MOST_POINTS)).round().astype(int)
    drawn: dict[str, list[np.ndarray]] = {"samples": [], "seconds": [], "smoothed": []}
    areas, records = [], []
    for run in runs:
        common = np.searchsorted(run.scored["step"], steps)
        areas.append(run.scored["score"][common].mean())
        best = np.maximum.accumulate(run.scored["smoothed"][common])
        higher = np.diff(best, prepend=-math.inf) > 0
        records.append(Record(best[higher], run.scored["samples"][common][higher]))
        for key, rows in drawn.items():
            rows.append(run.scored[key][common[shown]])
    stacked = {key: np.stack(rows) for key, rows in drawn.items()}
    area, final = estimate(np.array(areas)), estimate(stacked["smoothed"][:, -1])
    return Series(
        method, point, int(steps[-1]), len(steps), area, final, stacked, records, _gauges(runs)
    )


def estimate(values: np.ndarray) -> Estimate:
    means = np.random.default_rng(0).choice(values, (_RESAMPLES, len(values))).mean(1)
    return Estimate(float(values.mean()), *map(float, np.quantile(means, [0.025, 0.975])))


def _gauges(runs: Sequence[Curves]) -> dict[str, dict[str, tuple[list[int], np.ndarray]]]:
    gauges: dict[str, dict[str, tuple[list[int], np.ndarray]]] = {}
    for name, part in runs[0].gauges:
        own = [run.gauges.get((name, part), {}) for run in runs]
        if steps := [step for step in own[0] if all(step in values for values in own)]:
            means = np.mean([[values[step] for step in steps] for values in own], 0)
            gauges.setdefault(name, {})[part] = steps, means
    return gauges
