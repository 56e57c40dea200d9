"""What a report needs of one run's metrics, read a line at a time."""

import json
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

GAUGES = ("lambda", "trust", "lag")
MOST_POINTS = 2000  # on a drawn line
_SCORED = ("step", "samples", "seconds", "score")
_WINDOW = 30


@dataclass(frozen=True)
class Curves:
    scored: dict[str, np.ndarray]  # step, samples, seconds, score and smoothed, at each score
    gauges: dict[tuple[str, str], dict[int, float]]  # by name and part, then by step
    damaged: int  # lines that were passed over


def read_curves(path: Path) -> Curves:
    return curves_of(_lines(path))


def curves_of(lines: Iterable[Any]) -> Curves:
    columns = {key: array("d") for key in _SCORED}
    sampled: list[dict[str, Any]] = []
    stride, last, damaged, episodic = 1, 0, 0, False
    for line in lines:
        keys = _SCORED if isinstance(line, dict) and "score" in line else _SCORED[:1]
        if not (isinstance(line, dict) and all(_is_number(line.get(key)) for key in keys)):
            damaged += 1
            continue
        if line["step"] <= last:
            damaged += 1
            continue
        last, episodic = line["step"], episodic or "length" in line
        if "score" in line:
            for key, column in columns.items():
                column.append(line[key])
        # Strides are powers of two, so runs of any lengths have sampled steps in common.
        if (last - 1) % stride == 0:
            sampled.append(line)
        if len(sampled) > MOST_POINTS:
            stride *= 2
            sampled = [kept for kept in sampled if (kept["step"] - 1) % stride == 0]
    scored = {key: np.frombuffer(column) for key, column in columns.items()}
    scored["smoothed"] = _smoothed(scored["score"]) if episodic else scored["score"]
    return Curves(scored, _gauges(sampled), damaged)


def _smoothed(scores: np.ndarray) -> np.ndarray:
    """A batch of episodes gives a noisy score, so each becomes the mean of the last few."""
    if not len(scores):
        return scores
    sums = np.convolve(scores, np.ones(_WINDOW))[: len(scores)]
    return sums / np.minimum(np.arange(1, len(scores) + 1), _WINDOW)


def _gauges(lines: list[dict[str, Any]]) -> dict[tuple[str, str], dict[int, float]]:
    gauges: dict[tuple[str, str], dict[int, float]] = defaultdict(dict)
    for line in lines:
        for name in GAUGES:
            for part, value in line[name].items() if isinstance(line.get(name), dict) else ():
                if _is_number(value):
                    gauges[name, part][line["step"]] = value
    return dict(gauges)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e300  # NaN fails this too


def _lines(path: Path) -> Iterator[Any]:
    """None for a line that is not JSON."""
    if path.exists():
        with path.open("rb") as file:
            for text in file:
                try:
                    yield json.loads(text)
                except (ValueError, RecursionError):
                    yield None
