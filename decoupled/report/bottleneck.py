"""Where a run's time went, from the usage in its summary."""

from dataclasses import dataclass

from decoupled.checkpoint.folder import RunFolder
from decoupled.config import Config
from decoupled.errors import InputError
from decoupled.report.curves import seconds_at
from decoupled.report.gauges import is_number
from decoupled.report.wording import rate

FULL = 0.75  # a node or a link that is in use for this share of the time sets the pace
_LEVEL = 0.85  # of the busiest node's time: as good as equal
_SENT = "bytes_to_"


@dataclass(frozen=True)
class Usage:
    """Of a run's last attempt, since the counters start again at a resume."""

    steps: int
    seconds: float
    busy: dict[str, float]  # each node's share of the seconds
    sent: dict[tuple[str, str], float]  # bytes, by sender and receiver


def read_usage(folder: RunFolder) -> Usage | None:
    try:
        summary = folder.summary()
        start = summary.get("resumed_from_step", 0)
        before = seconds_at(folder / "metrics.jsonl", start) if start else 0.0
        steps, seconds = summary["steps"] - start, summary["seconds"] - before
        nodes = summary["usage"].items()
        busy = {node: own.get("busy_seconds", 0) / seconds for node, own in nodes}
        sent = {
            (node, key.removeprefix(_SENT)): count
            for node, own in nodes
            for key, count in own.items()
            if key.startswith(_SENT)
        }
    except (InputError, AttributeError, KeyError, TypeError, ZeroDivisionError):
        return None
    is_whole = len(busy) > 1 and all(map(is_number, [*busy.values(), *sent.values()]))
    return Usage(steps, seconds, busy, sent) if is_whole and min(steps, seconds) > 0 else None


def bottleneck(config: Config, usage: Usage | None, *, episodic: bool = False) -> str:
    if usage is None:
        return "It cannot be told: timings are recorded only when a run finishes or is stopped."
    node = max(usage.busy, key=usage.busy.__getitem__)
    busiest = f"{node}, busy for {min(usage.busy[node], 1):.0%} of the time"
    if config.runtime.kind == "sim":
        return (
            "It cannot be told: under runtime.kind = sim all take turns in one process, and there "
            f"are no links. The most work was done by {busiest}."
        )
    if usage.busy[node] >= FULL:
        return _computing(usage, node, busiest)
    link = max(usage.sent, key=usage.sent.__getitem__, default=(node, node))
    mbit = usage.sent.get(link, 0) * 8e-6 / usage.seconds
    name, limit = f"the link from {link[0]} to {link[1]}", config.emulate.link_mbit
    if limit and mbit >= FULL * limit:
        fits = "coordinator" not in link and config.runtime.wire not in ("int8", "int4")
        return (
            f"Most likely {name}, which had about all of its {rate(limit)} Mbit/s to carry."
            + " runtime.wire = int8 would send less." * fits
        )
    idle = f"No one group: the busiest is {busiest}."
    if episodic:
        return (
            f"{idle} Each time step of an episode goes through every group in turn, and PPO's "
            "acting is not counted as busy. A larger task.batch or fewer groups would wait less."
        )
    if not config.schedule.lag and len(usage.busy) > 2:
        return f"{idle} At lag 0 the groups take turns; schedule.lag = 1 lets them work at once."
    return (
        f"{idle} They wait for messages or for a core, and the run cannot tell which. The most "
        f"traffic is on {name}, {rate(mbit)} Mbit/s. If that is near its bandwidth, set "
        "runtime.wire; if it is not, try a larger schedule.lag."
    )


def _computing(usage: Usage, node: str, busiest: str) -> str:
    if node == "coordinator":
        return f"The {busiest} making batches or stepping environments."
    groups = [name for name in usage.busy if name != "coordinator"]
    level = [name for name in groups if usage.busy[name] >= _LEVEL * usage.busy[node]]
    if len(level) > 1:
        return (
            f"Computing in {', '.join(level)}, about equally; the busiest is {busiest}. "
            "No link holds them up."
        )
    return f"{busiest}." + " runtime.split can move work off it." * (len(groups) > 1)
