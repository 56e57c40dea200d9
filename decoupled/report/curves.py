"""What a report needs of one run's metrics, read a line at a time."""

import json
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from decoupled.report.gauges import gauges_of, is_number

MOST_POINTS = 2000  # on a drawn line
LOSSES = ("loss", "test_loss")
_SCORED = ("step", "samples", "seconds", "score")
_SCALARS = ("reward", "length", "kl", "clipped")
_WINDOW = 30

Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Curves:
    scored: Columns  # step, samples, seconds, score and smoothed, at each score
    losses: dict[str, Columns]  # step, seconds and value, for each of LOSSES that was logged
    gauges: dict[tuple[str, str], dict[int, float]]  # by name and part, then by step
    steps: int  # of the last line
    damaged: int  # lines that were passed over

    def recent(self, name: str) -> dict[str, float]:
        """Each part's mean over the second half of the run. A scalar's part is ""."""
        own = {part: values for (key, part), values in self.gauges.items() if key == name}
        return {
            part: float(np.mean(list(values.values())[len(values) // 2 :]))
            for part, values in own.items()
        }


def read_curves(path: Path) -> Curves:
    return curves_of(_lines(path))


def curves_of(lines: Iterable[Any]) -> Curves:
    columns = {key: array("d") for key in _SCORED}
    losses = {name: array("d") for name in LOSSES}
    sampled: list[dict[str, Any]] = []
    stride, last, damaged, episodic = 1, 0, 0, False
    for line in lines:
        keys = _SCORED if isinstance(line, dict) and "score" in line else _SCORED[:1]
        if not (isinstance(line, dict) and all(is_number(line.get(key)) for key in keys)):
            damaged += 1
            continue
        if line["step"] <= last:
            damaged += 1
            continue
        last, episodic = line["step"], episodic or "length" in line
        if "score" in line:
            for key, column in columns.items():
                column.append(line[key])
        for name, rows in losses.items():
            if is_number(line.get(name)) and is_number(line.get("seconds")):
                rows.extend((last, line["seconds"], line[name]))
        # Strides are powers of two, so runs of any lengths have sampled steps in common.
        if (last - 1) % stride == 0:
            sampled.append(line)
        if len(sampled) > MOST_POINTS:
            stride *= 2
            sampled = [kept for kept in sampled if (kept["step"] - 1) % stride == 0]
    scored = {key: np.frombuffer(column) for key, column in columns.items()}
    scored["smoothed"] = _smoothed(scored) if episodic else scored["score"]
    tables = {
        name: dict(zip(("step", "seconds", "value"), np.reshape(rows, (-1, 3)).T, strict=True))
        for name, rows in losses.items()
        if rows
    }
    return Curves(scored, tables, _gauges(sampled), last, damaged)


def seconds_at(path: Path, step: int) -> float | None:
    for line in _lines(path):
        if isinstance(line, dict) and line.get("step") == step and is_number(line.get("seconds")):
            return line["seconds"]
    return None


def _smoothed(scored: Columns) -> np.ndarray:
    """A step's episodes give a noisy score, so each becomes the mean over the last few steps'."""
    if not (count := len(scored["score"])):
        return scored["score"]
    episodes, window = np.diff(scored["samples"], prepend=0).clip(min=1), np.ones(_WINDOW)
    return (np.convolve(scored["score"] * episodes, window) / np.convolve(episodes, window))[:count]


def _gauges(lines: list[dict[str, Any]]) -> dict[tuple[str, str], dict[int, float]]:
    gauges: dict[tuple[str, str], dict[int, float]] = defaultdict(dict)
    # The last line has every group, in order. An earlier one may have only the last few.
    for line in [*lines[-1:], *lines]:
        scalars = {name: {"": line[name]} for name in _SCALARS if is_number(line.get(name))}
        for name, parts in (gauges_of(line) | scalars).items():
            for part, value in parts.items():
                gauges[name, part][line["step"]] = value
    return {key: dict(sorted(values.items())) for key, values in gauges.items()}


def _lines(path: Path) -> Iterator[Any]:
    """None for a line that is not JSON."""
    if path.exists():
        with path.open("rb") as file:
            for text in file:
                try:
                    yield json.loads(text)
                except (ValueError, RecursionError):
                    yield None
