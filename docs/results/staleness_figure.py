"""Draws ../figures/staleness.png from staleness.csv, the table of `decoupled study staleness`."""

import csv
from collections import defaultdict
from pathlib import Path
from statistics import fmean

from matplotlib.figure import Figure

HERE = Path(__file__).parent
TASKS = ("characters", "sum", "recall", "sparse sum", "deep", "fine-tune")
GREY, BLUE, ORANGE = "#555555", "#0072b2", "#e69f00"
BARS = {
    "synchronous": ("synchronous (lag 0)", GREY),
    "refreshed": ("refreshed", BLUE),
    "heads alone": ("… its heads alone", BLUE),
    "corrected": ("corrected", BLUE),
    "late": ("late backpropagation", ORANGE),
    "steeply scaled rate": ("… with a scaled rate", ORANGE),
    "Muon": ("… with Muon", ORANGE),
    "25 batches to an update": ("synchronous, 25 batches to an update", GREY),
    "one update late, Muon": ("… one update late, with Muon", ORANGE),
    "last group only": ("only the last group trains", GREY),
}


def main() -> None:
    losses = defaultdict(list)
    with (HERE / "staleness.csv").open() as file:
        for row in csv.DictReader(file):
            losses[row["method"]].append(float(row["final_loss"]))
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    axes = figure.subplots(1, len(TASKS), sharey=True)
    for axis, task in zip(axes, TASKS, strict=True):
        for place, (method, (_, colour)) in enumerate(BARS.items()):
            if seeds := losses[f"{task}: {method}"]:
                axis.barh(place, fmean(seeds), color=colour)
                axis.plot(seeds, [place] * len(seeds), "k.", markersize=3)
            else:
                axis.text(0.03, place, "not run", color=GREY, fontsize=8, va="center")
        axis.set_title(task, fontsize=10)
        axis.spines[["top", "right"]].set_visible(False)
    axes[0].set_yticks(range(len(BARS)), [label for label, _ in BARS.values()])
    axes[0].invert_yaxis()
    figure.supxlabel("Final test loss, in four groups at lag 8. A dot is a seed.", fontsize=10)
    figure.savefig(HERE.parent / "figures" / "staleness.png", dpi=130)


if __name__ == "__main__":
    main()
