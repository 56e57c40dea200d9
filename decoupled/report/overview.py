"""What a report says of a folder in words: what was run, how it ended, and where its time went."""

from collections import Counter, defaultdict
from typing import Any

from decoupled.checkpoint.folder import RunFolder
from decoupled.checkpoint.listing import Listed, Listing
from decoupled.config import Config
from decoupled.config.files import to_toml
from decoupled.errors import InputError
from decoupled.report.bottleneck import Usage, bottleneck, read_usage
from decoupled.report.curves import Curves, read_curves
from decoupled.report.gauges import TITLES, is_number
from decoupled.report.markup import Html, facts, folded, joined, table, tag
from decoupled.report.series import label_of
from decoupled.report.wording import duration, rate, size

_MOST_ERRORS = 10


def run_overview(folder: RunFolder) -> Html:
    config, summary = folder.config(), _summary(folder)
    status = summary["status"]
    reached = summary.get("steps")
    if not is_number(reached):
        reached = read_curves(folder / "metrics.jsonl").steps
    ending = [f" at step {reached:,} of {config.steps:,}"]
    if is_number(seconds := summary.get("seconds")) and seconds > 0:
        ending.append(f", after {duration(seconds)}")
        if is_number(samples := summary.get("samples")):
            ending.append(f" at {rate(samples / seconds)} samples/s")
    names = {"final_score": "Final score", "final_loss": "Test loss", "restarts": "Restarts"}
    shown = {key: summary.get(key) for key in names if key != "restarts" or summary.get(key)}
    results = [f" {names[key]} {value:.4g}." for key, value in shown.items() if is_number(value)]
    unfinished = " It is still running, or was killed." * (status == "unfinished")
    return tag(
        "section",
        tag("p", tag("strong", status.capitalize()), *ending, ".", *results, unfinished),
        _error(summary),
        facts(_what(config, summary)),
        folded("All settings", tag("pre", to_toml(config))),
        class_="good" if status == "finished" else "bad",
    )


def study_overview(root: RunFolder, listing: Listing) -> Html:
    ended = [(run, _outcome(root, run)) for run in listing.runs]
    counts = Counter(summary["status"] for _, summary in ended)
    grid = defaultdict(list)
    for run in listing.runs:
        for key, value in {"method": run.method, **run.point, "seed": run.seed}.items():
            grid[key].append(str(value))
    varied = {key: ", ".join(dict.fromkeys(values)) for key, values in grid.items()}
    failed = [(run, summary) for run, summary in ended if summary.get("error")]
    errors = [
        joined([tag("p", f"{label_of(run.method, run.point)}, seed {run.seed}:"), _error(summary)])
        for run, summary in failed[:_MOST_ERRORS]
    ]
    more = len(failed) - _MOST_ERRORS
    return tag(
        "section",
        tag(
            "p",
            tag("strong", f"A study of {len(ended):,} run{'s' * (len(ended) != 1)}: "),
            ", ".join(f"{count:,} {status}" for status, count in counts.items()) + ".",
        ),
        facts(({"study": listing.study} if listing.study else {}) | varied),
        *errors,
        tag("p", f"results.csv has the errors of {more} more.") if more > 0 else "",
        class_="good" if counts["finished"] == len(ended) else "bad",
    )


def groups_overview(folder: RunFolder) -> Html:
    config, usage = folder.config(), read_usage(folder)
    curves = read_curves(folder / "metrics.jsonl")
    verdict = bottleneck(config, usage, episodic=bool(curves.recent("length")))
    return joined(
        [
            tag("p", tag("strong", "Bottleneck. "), verdict),
            _time_table(usage, curves.recent("lag"), has_links=config.runtime.kind != "sim"),
            _mixing_table(curves),
        ]
    )


def _summary(folder: RunFolder) -> dict[str, Any]:
    try:
        summary = folder.summary()
    except InputError as error:
        return {"status": "damaged", "error": str(error)}
    return summary | {"status": str(summary.get("status", "unfinished"))}


def _outcome(root: RunFolder, run: Listed) -> dict[str, Any]:
    if not (root / run.run).is_dir():
        return {"status": "not run"}
    summary = _summary(RunFolder(root / run.run))
    is_short = summary["status"] == "finished" and run.steps not in (None, summary.get("steps"))
    return {"status": "unfinished"} if is_short else summary


def _error(summary: dict[str, Any]) -> str:
    return tag("pre", str(summary["error"]), class_="error") if summary.get("error") else ""


def _what(config: Config, summary: dict[str, Any]) -> dict[str, str]:
    def values(key: str) -> dict[str, Any]:
        return summary[key] if isinstance(summary.get(key), dict) else {}

    task, runtime, mixing = values("task"), config.runtime, config.mixing
    subject = task.get("env", task.get("data"))
    split = f", of {summary['split']} blocks" if "split" in summary else ""
    named = {
        "Model": config.model.kind,
        "Task": f"{config.task.kind}{f' on {subject}' * bool(subject)}, seed {config.seed}",
        "Optimiser": f"{config.optimiser.kind}, rate {config.optimiser.lr:g}",
        "Groups": f"{runtime.groups}{split}, under {runtime.kind}",
        "Lag": str(config.schedule.lag),
        "Controller": mixing.controller + f", {mixing.head} head" * (mixing.head != "none"),
        "Versions": ", ".join(f"{name} {number}" for name, number in values("versions").items()),
    }
    return {key: text for key, text in named.items() if text}


def _time_table(usage: Usage | None, staleness: dict[str, float], *, has_links: bool) -> str:
    rows = []
    for node in usage.busy if usage else staleness:
        row = [node, f"{staleness[node]:.3g}" if node in staleness else ""]
        if usage:
            share = min(usage.busy[node], 1)
            row.append(joined([tag("meter", value=f"{share:.3f}"), f" {share:.0%}"]))
            links = [
                tag("div", f"{size(count / usage.steps)} to {peer}")
                for (sender, peer), count in sorted(usage.sent.items())
                if sender == node
            ]
            row += [joined(links)] * has_links
        rows.append(row)
    if not rows:
        return ""
    legend = "Busy is time spent computing, or waiting for a core to compute on."
    legend += " Traffic includes evaluations and checkpoints." * has_links
    titles = ["", "Staleness", "Busy", "Sent in a step"][: len(rows[0])]
    return table(titles, rows, legend * bool(usage))


def _mixing_table(curves: Curves) -> str:
    columns = {name: own for name in TITLES if name != "lag" and (own := curves.recent(name))}
    if not columns:
        return tag("p", "No synthetic gradient was logged.")
    parts = dict.fromkeys(part for own in columns.values() for part in own)
    rows = [
        [part, *(f"{own[part]:.3f}" if part in own else "" for own in columns.values())]
        for part in parts
    ]
    titles = ["", *(TITLES[name] for name in columns)]
    return table(titles, rows, "Means over the second half of the run.")
