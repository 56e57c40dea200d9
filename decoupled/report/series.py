"""A series: runs that differ in their seed alone, reduced to what a report shows of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from decoupled.report.curves import LOSSES, MOST_POINTS, Columns, Curves

_RESAMPLES = 2000
LOSS_POINTS = 200  # each the mean of its share of the steps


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
    scores: int  # in each run. With none, only the gauges and losses mean anything
    area: Estimate
    final: Estimate
    drawn: Columns  # step, samples, seconds and smoothed, each [seeds, points]
    records: list[Record]
    gauges: dict[str, dict[str, tuple[list[int], np.ndarray]]]  # by name and part: steps and means
    losses: dict[str, Columns]  # step, seconds and value, each [seeds, points]
    test_loss: Estimate | None = None  # at the last score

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
    keys = ("step", "samples", "seconds", "smoothed")
    drawn: dict[str, list[np.ndarray]] = {key: [] for key in keys}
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
    tests = [run.losses["test_loss"] for run in runs if "test_loss" in run.losses]
    ends = [x for test in tests for x in test["value"][test["step"] == steps[-1]]]
    test_loss = estimate(np.array(ends)) if len(ends) == len(runs) else None
    scored = int(steps[-1]), len(steps), area, final, stacked, records
    return Series(method, point, *scored, _gauges(runs), _losses(runs), test_loss)


def unscored(method: str, point: dict[str, Any], run: Curves) -> Series:
    """A run that ended before its first score."""
    unknown = Estimate(math.nan, math.nan, math.nan)
    return Series(method, point, 0, 0, unknown, unknown, {}, [], _gauges([run]), _losses([run]))


def estimate(values: np.ndarray) -> Estimate:
    means = np.random.default_rng(0).choice(values, (_RESAMPLES, len(values))).mean(1)
    return Estimate(float(values.mean()), *map(float, np.quantile(means, [0.025, 0.975])))


def _losses(runs: Sequence[Curves]) -> dict[str, Columns]:
    losses = {}
    for name in (name for name in LOSSES if all(name in run.losses for run in runs)):
        own = [run.losses[name] for run in runs]
        if count := len(steps := reduce(np.intersect1d, (each["step"] for each in own))):
            edges = np.linspace(0, count, min(count, LOSS_POINTS) + 1).round().astype(int)
            rows = [np.searchsorted(each["step"], steps) for each in own]
            losses[name] = {
                key: np.add.reduceat(
                    np.stack([each[key][at] for each, at in zip(own, rows, strict=True)]),
                    edges[:-1],
                    axis=1,
                )
                / np.diff(edges)
                for key in own[0]
            }
    return losses


def _gauges(runs: Sequence[Curves]) -> dict[str, dict[str, tuple[list[int], np.ndarray]]]:
    gauges: dict[str, dict[str, tuple[list[int], np.ndarray]]] = {}
    for name, part in runs[0].gauges:
        own = [run.gauges.get((name, part), {}) for run in runs]
        if steps := [step for step in own[0] if all(step in values for values in own)]:
            means = np.mean([[values[step] for step in steps] for values in own], 0)
            gauges.setdefault(name, {})[part] = steps, means
    return gauges
