"""Runs gathered into series: those that differ in their seed alone."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from decoupled.checkpoint.files import read_json
from decoupled.checkpoint.folder import RunFolder
from decoupled.config.keys import settings_of
from decoupled.errors import InputError

Line = dict[str, Any]
_RESAMPLES = 2000


class Estimate(NamedTuple):
    """A mean over seeds, and its 95% bootstrap interval."""

    mean: float
    low: float
    high: float


@dataclass(frozen=True)
class Series:
    method: str
    point: dict[str, Any]
    runs: list[list[Line]]

    @property
    def label(self) -> str:
        return ", ".join([self.method, *(f"{k} = {v}" for k, v in self.point.items())])

    def scored(self, key: str) -> np.ndarray:
        """[seeds, evaluations] of a key of the lines that have a score."""
        rows = [[line[key] for line in run if "score" in line] for run in self.runs]
        return np.array([row[: min(map(len, rows))] for row in rows], float)

    def area(self) -> Estimate:
        return estimate(self.scored("score").mean(1))

    def final(self) -> Estimate:
        return estimate(self.smoothed()[:, -1])

    def smoothed(self) -> np.ndarray:
        """A batch of episodes gives a noisy score, so each becomes the mean of the last 30."""
        scores = self.scored("score")
        window = 30 if "length" in self.runs[0][0] else 1
        ends = range(1, scores.shape[1] + 1)
        return np.stack([scores[:, max(0, end - window) : end].mean(1) for end in ends], 1)

    def samples_to(self, score: float) -> tuple[Estimate | None, int]:
        """Among the seeds that reach the score, and how many of them do."""
        reached = self.smoothed() >= score
        samples = [
            s[hit.argmax()]
            for s, hit in zip(self.scored("samples"), reached, strict=True)
            if hit.any()
        ]
        return estimate(np.array(samples)) if samples else None, len(samples)

    def gauge(self, name: str) -> dict[str, np.ndarray]:
        """For each block or group, the mean over seeds at each step; NaN where there is none."""
        steps = min(map(len, self.runs))
        parts = dict.fromkeys(part for line in self.runs[0] for part in line.get(name, {}))
        return {
            part: np.mean(
                [
                    [line.get(name, {}).get(part, np.nan) for line in run[:steps]]
                    for run in self.runs
                ],
                0,
            )
            for part in parts
        }


def estimate(values: np.ndarray) -> Estimate:
    means = np.random.default_rng(0).choice(values, (_RESAMPLES, len(values))).mean(1)
    return Estimate(float(values.mean()), *map(float, np.quantile(means, [0.025, 0.975])))


def gather(paths: Sequence[Path]) -> list[Series]:
    """A study's finished runs, and loose runs as far as they have got."""
    found: dict[str, Series] = {}
    loose: dict[str, list[Path]] = defaultdict(list)

    def add(key: object, method: str, point: dict[str, Any], folder: RunFolder) -> None:
        lines = folder.metrics()
        if any("score" in line for line in lines):
            found.setdefault(repr(key), Series(method, point, [])).runs.append(lines)

    for path in paths:
        if (path / "study.json").exists():
            for run in read_json(path / "study.json")["runs"]:
                if (folder := RunFolder(path / run["run"])).summary().get("status") == "finished":
                    add((path, run["method"], run["point"]), run["method"], run["point"], folder)
        else:
            key = repr(settings_of(RunFolder(path).config()) | {"seed": 0})
            loose[key].append(path)
            add(key, loose[key][0].resolve().name, {}, RunFolder(path))
    if not found:
        raise InputError(f"no run in {', '.join(map(str, paths))} has a score yet")
    return list(found.values())
