"""The figures of a report. Names come from users, so no text is parsed as mathematics."""

import csv
import io
import math
import re
import textwrap
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from decoupled.errors import InputError, missing_extra
from decoupled.report.curves import Columns
from decoupled.report.gauges import TITLES
from decoupled.report.series import LOSS_POINTS, Series

try:
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.transforms import offset_copy

    from decoupled.report.lettering import Lettering, texts_of
except ImportError:
    raise missing_extra("drawing figures", "matplotlib", "report") from None

MAKER = "decoupled report"
DPI = 140
RATES = ("optimiser.lr", "optimiser.head_lr")
_EXPERT = ("case", "d", "k", "ratio", "low", "high", "theory")
_MOST_PANELS = 12
_NARROW = 4.6  # inches, so that a phone shows a figure of one panel at nearly its own size
_AXES = {"steps": "step", "seconds": "seconds", "samples": "samples"}
_LOSSES = {"loss": "training loss", "test_loss": "test loss"}
_GAUGES = {
    "synthetic": "The share of the update that comes from the part's own synthetic gradient.",
    "lambda": "λ, the weight of the true gradient. 1 is backpropagation.",
    "lambda_near": "λ near, the weight of the correction from the next group's synthetic gradient.",
    "lambda_true": "λ true, the weight of the late true gradient, or of the correction from it.",
    "correction": "The size of the correction that brings a late gradient up to date, as a share "
    "of that gradient.",
    "trust": "Trust, the factor that best fits the synthetic gradient to the one that came back.",
    "explained": "The share of the gradient that came back which the synthetic one explains.",
    "lag": "Staleness: how many updates old a group's late gradient is when it is applied.",
}
matplotlib.rcParams.update(
    {"text.parse_math": False, "font.size": 9, "axes.grid": True, "grid.alpha": 0.25}
)


def panels(count: int, height: float = 3.4, least_width: float = 7.0) -> tuple[Figure, list[Any]]:
    columns = min(count, 3 if count != 4 else 2)
    rows = math.ceil(count / columns)
    inches = max(least_width, 4.4 * columns), rows * height + 0.6
    figure = Figure(inches, layout="constrained", dpi=DPI)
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


def study_figures(every: Sequence[Series]) -> Iterator[tuple[str, str, Figure]]:
    series = [each for each in every if each.scores]
    best = _at_best_rate(series)
    seeds = " The mean over seeds, and its standard error." * any(each.seeds > 1 for each in best)
    chosen = " Each method is at its best learning rate." * (len(best) < len(series))
    shown = [*best, *(each for each in every if not each.scores)]
    if with_loss := [each for each in shown if each.losses]:
        # One series shows both losses. Several are compared on the test loss, if all have one.
        tested = all("test_loss" in each.losses for each in with_loss)
        names = [*with_loss[0].losses] if len(with_loss) == 1 else [[*_LOSSES][tested]]
        what = " and ".join(_LOSSES[name] for name in names).capitalize()
        for x in ("steps", "seconds"):
            figure = _curves(with_loss, x, "loss", partial(_loss_lines, names))
            is_long = any(each.steps > LOSS_POINTS for each in with_loss) and "loss" in names
            binned = f" The training loss is averaged into {LOSS_POINTS} points." * is_long
            yield f"loss-by-{x}", f"{what} against {x}.{seeds}{chosen}{binned}", figure
    for x in _AXES if best else ():
        figure = _curves(best, x, "score", _score_lines)
        yield f"score-by-{x}", f"Score against {x}.{seeds}{chosen}", figure
    for key in dict.fromkeys(key for each in series for key in each.point):
        swept = [each for each in (series if key in RATES else best) if key in each.point]
        yield (
            f"sweep-{key}",
            f"Area under the curve against {key}, with 95% intervals.",
            _sweep(swept, key),
        )
    for name, words in _GAUGES.items():
        own = [
            each for each in shown if any(v.any() for _, v in each.gauges.get(name, {}).values())
        ]
        if own:
            cut = f" Only the first {_MOST_PANELS} series." * (len(own) > _MOST_PANELS)
            mean = " The mean over seeds." * bool(seeds)
            yield name, words + mean + cut, _gauges(own[:_MOST_PANELS], name)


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


def _score_lines(series: Series) -> dict[str, Columns]:
    return {"": series.drawn | {"value": series.drawn["smoothed"]}}


def _loss_lines(names: list[str], series: Series) -> dict[str, Columns]:
    own = [name for name in names if name in series.losses]
    return {_LOSSES[name] * (len(names) > 1): series.losses[name] for name in own}


def _curves(
    series: Sequence[Series], x: str, y: str, lines_of: Callable[[Series], dict[str, Columns]]
) -> Figure:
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
    most = max(map(len, facets.values()))
    figure, axes = panels(len(facets), 2.6 + 0.16 * min(most, 60), _NARROW)
    for axis, (title, own) in zip(axes, facets.items(), strict=True):
        lines = [
            (name or _label(each, *shared), columns)
            for each in own
            for name, columns in lines_of(each).items()
        ]
        # Every other curve is dashed, so that a control which changes nothing hides no method.
        for (label, columns), dashes in zip(lines, cycle(("-", "--"))):
            values, along = columns["value"], columns[_AXES[x]].mean(0)
            mean, marker = values.mean(0), "." * (len(along) < 30)
            (line,) = axis.plot(along, mean, ls=dashes, label=label, marker=marker)
            error = values.std(0, ddof=1) / len(values) ** 0.5 if len(values) > 1 else 0
            axis.fill_between(
                along, mean - error, mean + error, color=line.get_color(), alpha=0.18, lw=0
            )
        axis.set(xlabel=x, ylabel=y)
        axis.set_title(_wrapped(title), fontsize=9)
        _legend_below(axis)
    return figure


def _legend_below(axis: Any, columns: int = 1) -> None:
    handles, labels = axis.get_legend_handles_labels()
    below = offset_copy(axis.transAxes, axis.figure, y=-30, units="points")
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    axis.legend(handles, map(_wrapped, labels), fontsize=8, ncols=columns, frameon=False, **place)


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 60)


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
    figure, (axis,) = panels(1, 2.6 + 0.16 * min(len(lines), 60), _NARROW)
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
    _legend_below(axis)
    return figure


def _with_intervals(axis: Any, points: Sequence[tuple[Any, ...]], label: str, **style: str) -> None:
    x, *rest = zip(*points, strict=True)
    y, low, high = np.array(rest)
    axis.errorbar(
        x, y, np.abs([y - low, high - y]), label=label, marker="o", ms=4, capsize=2, **style
    )


def _gauges(series: Sequence[Series], name: str) -> Figure:
    figure, axes = panels(len(series), 2.4, _NARROW)
    for axis, each in zip(axes, series, strict=True):
        for part, (steps, values) in each.gauges[name].items():
            axis.plot(steps, values, label=part, lw=1)
        axis.set(xlabel="steps", ylabel=TITLES[name])
        axis.update_datalim([(0, 0), (0, 1)])
        axis.set_title(_wrapped(each.label), fontsize=8)
        axis.legend(fontsize=7, ncols=2)
    return figure
