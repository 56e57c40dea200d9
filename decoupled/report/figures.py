"""The figures of a report. Names come from users, so no text is parsed as mathematics."""

import csv
import io
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from decoupled.errors import InputError, missing_extra
from decoupled.report.series import Series

try:
    import matplotlib
    from matplotlib.figure import Figure

    from decoupled.report.lettering import Lettering, texts_of
except ImportError:
    raise missing_extra("drawing figures", "matplotlib", "report") from None

MAKER = "decoupled report"
RATES = ("optimiser.lr", "optimiser.head_lr")
_EXPERT = ("case", "d", "k", "ratio", "low", "high", "theory")
_MOST_PANELS = 12
matplotlib.rcParams.update(
    {"text.parse_math": False, "font.size": 9, "axes.grid": True, "grid.alpha": 0.25}
)


def panels(count: int, height: float = 3.4) -> tuple[Figure, list[Any]]:
    columns = min(count, 3 if count != 4 else 2)
    rows = math.ceil(count / columns)
    figure = Figure((max(7.0, 4.4 * columns), rows * height + 0.6), layout="constrained", dpi=110)
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def png(figure: Figure) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png", metadata={"Software": MAKER})
    return buffer.getvalue()


def drawn_figures(series: Sequence[Series]) -> Iterator[tuple[str, str, bytes]]:
    """Each figure's file name, its caption, and its PNG."""
    lettering = Lettering(text for each in series for text in texts_of(each))
    spelled = [lettering.respell(each) for each in series]
    key = "".join(f" {number} is {word}." for word, number in lettering.numbered.items())
    taken = set[str]()
    with matplotlib.rc_context({"font.family": lettering.families}):
        for title, caption, figure in study_figures(spelled):
            name = re.sub(r"[^\w.-]+", "-", title, flags=re.ASCII)[:100]
            while name.lower() in taken:
                name += "+"
            taken.add(name.lower())
            yield name, caption + key, png(figure)


def study_figures(series: Sequence[Series]) -> Iterator[tuple[str, str, Figure]]:
    best = _at_best_rate(series)
    chosen = " Each method is at its best learning rate." if len(best) < len(series) else ""
    for axis in ("samples", "seconds"):
        caption = f"Score against {axis}: the mean over seeds, and its standard error.{chosen}"
        yield f"score-by-{axis}", caption, _curves(best, axis)
    for key in dict.fromkeys(key for each in series for key in each.point):
        swept = [each for each in (series if key in RATES else best) if key in each.point]
        yield (
            f"sweep-{key}",
            f"Area under the curve against {key}, with 95% intervals.",
            _sweep(swept, key),
        )
    for name, words in {"lambda": "λ", "trust": "Trust", "lag": "Lag, in steps,"}.items():
        shown = [
            each for each in best if any(v.any() for _, v in each.gauges.get(name, {}).values())
        ]
        if shown:
            cut = f" Only the first {_MOST_PANELS} series." * (len(shown) > _MOST_PANELS)
            yield (
                name,
                f"{words} over time: the mean over seeds.{cut}",
                _gauges(shown[:_MOST_PANELS], name),
            )


def expert_figure(table: Path) -> Figure:
    try:
        with table.open() as file:
            rows = [{key: float(row[key]) for key in _EXPERT} for row in csv.DictReader(file)]
    except (KeyError, TypeError, ValueError, csv.Error):
        rows = []
    if not rows:
        raise InputError(f"{table} is damaged; run the study again")
    figure, axes = panels(len(cases := sorted({row["case"] for row in rows})))
    for axis, case in zip(axes, cases, strict=True):
        own = sorted((row for row in rows if row["case"] == case), key=lambda row: row["theory"])
        axis.plot([r["d"] - r["k"] for r in own], [r["theory"] for r in own], "k:", label="2^(d-k)")
        for k in sorted({row["k"] for row in own}):
            points = [(r["d"] - k, r["ratio"], r["low"], r["high"]) for r in own if r["k"] == k]
            _with_intervals(axis, points, f"k = {k:g}", linestyle="")
        axis.set(title=f"case {case:g}", xlabel="d - k", ylabel="error ratio", yscale="log")
        axis.yaxis.set_major_formatter("{x:g}")
        axis.legend()
    return figure


def _at_best_rate(series: Sequence[Series]) -> list[Series]:
    rivals = defaultdict(list)
    for each in series:
        tuned = any(key in each.point for key in RATES)
        rivals[each.method, _words(each.point, *RATES) if tuned else id(each)].append(each)
    return [max(own, key=lambda each: each.area.mean) for own in rivals.values()]


def _words(point: dict[str, Any], *without: str) -> str:
    return ", ".join(f"{key} = {value}" for key, value in point.items() if key not in without)


def _label(series: Series, *without: str) -> str:
    """A legend leaves out a label that starts with an underscore."""
    return re.sub("^_", " _", f"{series.method} {_words(series.point, *without)}".strip())


def _curves(series: Sequence[Series], x: str) -> Figure:
    """A panel for each value of the grid keys that all methods share."""
    shared = [
        key for key in series[0].point if key not in RATES and all(key in s.point for s in series)
    ]
    shared = shared if len({each.method for each in series}) > 1 else []
    facets = defaultdict(list)
    for each in series:
        facets[_words({key: each.point[key] for key in shared})].append(each)
    if len(facets) > 2 * _MOST_PANELS:
        shared, facets = [], defaultdict(list, {"": list(series)})
    figure, axes = panels(len(facets), 4.4)
    for axis, (title, own) in zip(axes, facets.items(), strict=True):
        # Every other curve is dashed, so that a control which changes nothing hides no method.
        for each, dashes in zip(own, cycle(("-", "--"))):
            scores, along = each.drawn["smoothed"], each.drawn[x].mean(0)
            mean, label = scores.mean(0), _label(each, *shared)
            (line,) = axis.plot(
                along, mean, ls=dashes, label=label, marker="." if len(along) < 3 else ""
            )
            error = scores.std(0, ddof=1) / len(scores) ** 0.5 if len(scores) > 1 else 0
            axis.fill_between(
                along, mean - error, mean + error, color=line.get_color(), alpha=0.18, lw=0
            )
        axis.set(title=title, xlabel=x, ylabel="score")
        axis.legend(
            fontsize=7.5,
            loc="upper center",
            bbox_to_anchor=(0.5, -0.14),
            ncols=1 + (len(facets) == 1),
            frameon=False,
        )
    return figure


def _sweep(series: Sequence[Series], key: str) -> Figure:
    """Numbers lie on a scale. If any value is not a number, each value has a place of its own."""
    values = [each.point[key] for each in series]
    numbers = sorted({value for value in values if type(value) in (int, float)})
    others = list(dict.fromkeys(str(value) for value in values if type(value) not in (int, float)))
    places: dict[Any, Any] = {
        value: k if others else value for k, value in enumerate([*numbers, *others])
    }
    lines = defaultdict(list)
    for each, value in zip(series, values, strict=True):
        place = places[value if type(value) in (int, float) else str(value)]
        lines[_label(each, key, *(() if key in RATES else RATES))].append((place, *each.area))
    figure, (axis,) = panels(1)
    for k, (label, points) in enumerate(lines.items()):
        aside = 0.4 * ((k + 0.5) / len(lines) - 0.5) if others else 0  # so that none hides another
        shifted = [(place + aside, *area) for place, *area in sorted(points)]
        _with_intervals(axis, shifted, label, linestyle="" if others else "-")
    if others:
        axis.set_xticks(range(len(places)), [str(value) for value in places])
    elif key in RATES and numbers[0] > 0:
        axis.set_xscale("log")
        axis.xaxis.set_major_formatter("{x:g}")
        axis.xaxis.set_minor_formatter("")
    axis.set(xlabel=key, ylabel="mean score")
    axis.legend(fontsize=8)
    return figure


def _with_intervals(axis: Any, points: Sequence[tuple[Any, ...]], label: str, **style: str) -> None:
    x, *rest = zip(*points, strict=True)
    y, low, high = np.array(rest)
    axis.errorbar(
        x, y, np.abs([y - low, high - y]), label=label, marker="o", ms=4, capsize=2, **style
    )


def _gauges(series: Sequence[Series], name: str) -> Figure:
    figure, axes = panels(len(series), 2.6)
    for axis, each in zip(axes, series, strict=True):
        for part, (steps, values) in each.gauges[name].items():
            axis.plot(steps, values, label=part, lw=1)
        axis.set(xlabel="step", ylabel=name)
        axis.set_title(each.label, fontsize=8)
        axis.legend(fontsize=7, ncols=2)
    return figure
