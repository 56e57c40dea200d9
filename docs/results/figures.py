"""Draws ../figures/race.png and ../figures/late.png: `python figures.py [RACE_DIR]`.

Given the folder of `decoupled study staleness-race`, it first takes the curves from there.
"""

import csv
import json
import sys
from pathlib import Path
from statistics import fmean

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

HERE = Path(__file__).parent
CURVES = HERE / "staleness-race-curves.csv"
GREY, PALE, BLUE, SKY, ORANGE = "#333333", "#999999", "#0072b2", "#56b4e9", "#d55e00"
WINDOW = 40  # batches to a point of a curve
RACERS = {
    "synchronous, Adam": ("synchronous (Adam)", PALE),
    "synchronous, Muon": ("best synchronous (Muon)", GREY),
    "refreshed": ("lag 8, refreshed (the default)", BLUE),
    "corrected": ("lag 8, corrected", SKY),
}
DELAY, RATE = 8, 0.17  # of the descent on one number


def read(path: Path) -> list[dict[str, str]]:
    with path.open() as file:
        return list(csv.DictReader(file))


def longest_runs(results: Path) -> dict[str, dict[str, str]]:
    return {row["method"]: row for row in sorted(read(results), key=lambda r: int(r["samples"]))}


def write_curves(study: Path) -> None:
    with CURVES.open("w") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["method", "seconds", "training_loss"])
        for method, run in longest_runs(study / "results.csv").items():
            lines = (study / run["run"] / "metrics.jsonl").read_text().splitlines()
            rows = [json.loads(line) for line in lines]
            for start in range(0, len(rows), WINDOW):
                window = rows[start : start + WINDOW]
                means = (fmean(row[key] for row in window) for key in ("seconds", "loss"))
                writer.writerow([method, *(f"{mean:.3f}" for mean in means)])


def draw_race() -> Figure:
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    axis, runs = figure.subplots(), longest_runs(HERE / "staleness-race.csv")
    for method, (label, colour) in RACERS.items():
        rows = [row for row in read(CURVES) if row["method"] == method]
        points = [(float(row["seconds"]), float(row["training_loss"])) for row in rows]
        axis.plot(*zip(*points, strict=True), color=colour, linewidth=2, label=label)
        end = float(runs[method]["seconds"]), float(runs[method]["final_loss"])
        axis.plot(*end, "o", color=colour)
        axis.annotate(f"{end[1]:.2f}", end, (6, -9), textcoords="offset points", color=colour)
    axis.set(xlabel="Seconds of training", xlim=(0, 40), ylabel="Training loss (dots: test loss)")
    axis.margins(y=0.08)
    axis.set_title("A small character transformer in four groups, with 50 ms on each link")
    axis.legend(frameon=False)
    return figure


def descend(*, delay: int, refreshed: bool = False, steps: int = 70) -> list[float]:
    """Gradient descent on h² / 2, whose gradient is h and whose curvature is 1."""
    path = [1.0] * (delay + 1)
    while len(path) < steps:
        then, now = path[-1 - delay], path[-1]
        path.append(now - RATE * (then + refreshed * (now - then)))
    return path


def draw_slope(axis: Axes, h: float, step: float, colour: str) -> None:
    arrow = {"arrowstyle": "-|>", "color": colour, "linewidth": 2, "shrinkA": 0}
    axis.annotate("", (h + step, h * h / 2), (h, h * h / 2), arrowprops=arrow)


def draw_late() -> Figure:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    bowl, paths = figure.subplots(1, 2, width_ratios=(2, 3))
    h, then, now = np.linspace(-1.15, 1.15), 1.0, -0.5
    bowl.plot(h, h * h / 2, color=PALE)
    bowl.plot([then, now], [then**2 / 2, now**2 / 2], "o", color=GREY, zorder=5)
    draw_slope(bowl, then, -0.6 * then, ORANGE)
    draw_slope(bowl, now, -0.6 * then, ORANGE)
    draw_slope(bowl, now, -0.6 * now, BLUE)
    bowl.text(0.92, 0.54, "the gradient is\ntaken here", ha="right")
    bowl.text(-0.52, 0.18, "and arrives here")
    bowl.text(-0.95, 0.06, "late", color=ORANGE)
    bowl.text(-0.16, 0.11, "refreshed", color=BLUE)
    bowl.set(xlabel="The group's output", ylabel="Loss", xticks=[], yticks=[])
    paths.axhline(0, color=PALE, linewidth=0.5)
    paths.plot(descend(delay=0), color=GREY, label="synchronous")
    paths.plot(descend(delay=DELAY), color=ORANGE, label=f"{DELAY} steps late")
    paths.plot(descend(delay=DELAY, refreshed=True), color=BLUE, label="late, and refreshed")
    paths.set(xlabel="Step", ylabel="The group's output", yticks=[0], yticklabels=["best"])
    paths.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figure


def main() -> None:
    if sys.argv[1:]:
        write_curves(Path(sys.argv[1]))
    for name, figure in {"race": draw_race(), "late": draw_late()}.items():
        for axis in figure.axes:
            axis.spines[["top", "right"]].set_visible(False)
        figure.savefig(HERE.parent / "figures" / f"{name}.png", dpi=120)


if __name__ == "__main__":
    main()
