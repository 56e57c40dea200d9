"""What a run over tcp tells its user: each link's path, round trip and rate, and the progress."""

import math
import statistics
import time
import warnings
from collections import deque
from collections.abc import Callable, Mapping

from msgspec import Struct

from decoupled.pipeline.job import Job
from decoupled.pipeline.node import Node
from decoupled.pipeline.topology import COORDINATOR, name_of
from decoupled.transport.zeromq.switchboard import DIRECT, DOWN, RELAYED, Switchboard

_STATUS_EVERY, _LINE_EVERY = 1.0, 30.0  # seconds
_SETTLING = 3.0  # seconds for neighbours to find each other, before any path is named
_ENOUGH_STEPS = 8  # for their median time to be trusted
_NEGLIGIBLE = 0.005  # seconds; a busy machine's own processes take that long to answer
_PATHS = {DIRECT: "direct", RELAYED: "through the coordinator", DOWN: "down, and being dialled"}


class LinkState(Struct, frozen=True):
    """A link as one of its ends sees it."""

    path: str
    round_trip: float  # seconds; infinite while unknown

    def __str__(self) -> str:
        timed = f", round trip {1000 * self.round_trip:.0f} ms" * math.isfinite(self.round_trip)
        return _PATHS.get(self.path, self.path) + timed


class Status(Struct, frozen=True, tag=True):
    """What a group tells the coordinator about itself, every second."""

    group: int
    links: dict[int, LinkState]
    step_seconds: float  # of work in a typical step, waits left out
    steps_timed: int


def lag_to_cover(round_trips: Mapping[tuple[int, int], float], step: float, job: Job) -> float:
    """The number of steps that pass while messages are under way, on the path that needs most.

    A gradient has `lag` steps to come back from each neighbour. A batch has `lag` steps for each
    group to go from the coordinator, down the chain, and back as a loss.
    """
    groups, last = job.topology.groups, job.topology.last
    between = [round_trips[group, group + 1] for group in groups[:-1]]
    circuit = (round_trips[COORDINATOR, 0] + sum(between) + round_trips[COORDINATOR, last]) / 2
    longest = max([*between, circuit / len(groups)])
    return longest / step if longest > _NEGLIGIBLE else 0.0


class Commentary:
    """It watches one node and its links, from the node's own thread."""

    def __init__(self, job: Job, switchboard: Switchboard, note: Callable[[str], None]) -> None:
        self.node: Node | None = None
        self._job, self._switchboard, self._note = job, switchboard, note
        self._number, self._began = switchboard.node, time.monotonic()
        self._step, self._busy = 0, 0.0
        self._step_seconds: deque[float] = deque(maxlen=64)
        self._statuses: dict[int, Status] = {}
        self._paths: dict[tuple[int, int], str] = {}  # as last told
        self._next_status, self._next_line = 0.0, self._began + _SETTLING
        self._counted_at, self._counts = self._began, dict.fromkeys(switchboard.peers, (0, 0))
        self._has_judged_lag = self._is_over = False

    def update(self) -> Status | None:
        """Tell the user what is due. Returns a status, when one is due to the coordinator."""
        self._time_step()
        if (now := time.monotonic()) < self._next_status or self._is_over:
            return None
        self._next_status = now + _STATUS_EVERY
        if self._number == COORDINATOR:
            self._judge_lag(_ENOUGH_STEPS)
        elif now >= self._next_line:
            self._tell_progress()
        if now > self._began + _SETTLING:
            self._tell_changes()
        return None if self._number == COORDINATOR else self._status()

    def hear(self, status: Status) -> None:
        self._statuses[status.group] = status

    def conclude(self) -> Status:
        """At the run's end, so that even a short run has been described."""
        self._is_over = True
        if self._number == COORDINATOR:
            self._tell_changes()
            self._judge_lag(2)
        else:
            self._tell_progress()
        return self._status()

    def _time_step(self) -> None:
        if self.node and self.node.step != self._step:
            step, busy = self.node.step, self.node.profiler.busy_seconds
            if busy > self._busy:
                self._step_seconds.append((busy - self._busy) / (step - self._step))
            self._step, self._busy = step, busy

    def _status(self) -> Status:
        peers, times = self._switchboard.peers, self._step_seconds
        links = {n: LinkState(peer.path, peer.stream.round_trip) for n, peer in peers.items()}
        return Status(self._number, links, statistics.median_low(times or [0.0]), len(times))

    def _links(self) -> dict[tuple[int, int], LinkState]:
        """This node's own and, on the coordinator, the groups'. The lower node comes first."""
        links = {
            (min(n, self._number), max(n, self._number)): x for n, x in self._status().links.items()
        }
        for group, status in sorted(self._statuses.items()):
            if group + 1 in status.links:
                links[group, group + 1] = status.links[group + 1]
        return links

    def _tell_changes(self) -> None:
        for ends, state in self._links().items():
            if self._paths.get(ends) != state.path:
                self._paths[ends] = state.path
                self._note("{} to {}: ".format(*map(name_of, ends)) + str(state))

    def _tell_progress(self) -> None:
        now, total = time.monotonic(), self._job.config.steps * self._job.outline.batches
        lines = [f"{name_of(self._number)}: batch {min(self._step, total)}/{total}"]
        for number, state in self._status().links.items():
            stream, before = self._switchboard.peers[number].stream, self._counts[number]
            self._counts[number] = stream.acknowledged, stream.received
            out, back = (
                8e-6 * (count - earlier) / (now - self._counted_at)
                for count, earlier in zip(self._counts[number], before, strict=True)
            )
            lines.append(f"  {name_of(number)}: {state}, {out:.2f} Mbit/s out and {back:.2f} in")
        self._paths = {ends: state.path for ends, state in self._links().items()}
        self._counted_at, self._next_line = now, now + _LINE_EVERY
        self._note("\n".join(lines))

    def _judge_lag(self, least_steps: int) -> None:
        job, statuses = self._job, self._statuses.values()
        timed = [status for status in statuses if status.steps_timed >= least_steps]
        # An episode that is played through the groups waits for each action, at any lag.
        if self._has_judged_lag or job.outline.chunked or len(timed) < len(job.topology.groups):
            return
        round_trips = {ends: state.round_trip for ends, state in self._links().items()}
        if not math.isfinite(longest := max(round_trips.values())):
            return
        own = self._status().step_seconds / job.outline.batches
        step, lag = max(own, *(status.step_seconds for status in timed)), job.config.schedule.lag
        # A tenth of a step is not worth a staler gradient.
        if (needed := lag_to_cover(round_trips, step, job)) > lag + 0.1:
            self._has_judged_lag = True
            warnings.warn(
                f"schedule.lag = {lag} is too small for these links, so the groups wait: a "
                f"round trip takes up to {1000 * longest:.0f} ms, and a step's work "
                f"{1000 * step:.3g} ms. schedule.lag = {math.ceil(needed) + 1} would cover it; a "
                "larger batch would need less",
                stacklevel=1,
            )
