"""Watching a set of processes, and starting them again when one fails."""

import re
import signal
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import count

import psutil

from decoupled.errors import DecoupledError, FatalError, PeerLostError, RunError, would_repeat
from decoupled.launcher.children import Child
from decoupled.launcher.signals import callers_signals
from decoupled.transport.clock import AwakeClock

_POLL = 0.05
_LEEWAY = 1.0  # seconds; a suspended job's processes do not all wake at once
_CLEAN_UP = 0.4  # seconds for the others to end, once the cause of a failure is known
_CAUSE_WAIT = 5.0  # and for the process that failed first to say why


def supervise(
    functions: Mapping[str, Callable[[], object]],
    interrupted: Callable[[], bool],
    *,
    fork: bool,
    timeout: float,
    sleep: Callable[[float], None] = time.sleep,
) -> None:
    """Run each function in a process until all have ended. None is left behind."""
    children: list[Child] = []
    try:
        for name, function in functions.items():
            children.append(Child(name, function, fork=fork, ignored=callers_signals()))
        frozen = dict.fromkeys(children, 0.0)  # for how long each that has not ended has been
        errors: list[DecoupledError] = []
        clock, failing, is_told = AwakeClock(), 0.0, False
        while frozen:
            before = clock.tick()
            sleep(_POLL)
            tick = clock.tick() - before
            if interrupted() and not is_told:
                children[0].signal(signal.SIGTERM)
                is_told = True
            for child in list(frozen):
                if child.ended():
                    del frozen[child]
                    errors += filter(None, [child.error()])
                    continue
                frozen[child] = frozen[child] + tick if _is_stopped(child) else 0.0
                if frozen[child] > timeout + _LEEWAY and not errors:
                    raise RunError(f"{child.name} has been frozen for {timeout:g} s")
            failing += tick * bool(errors)
            is_known = any(frozen.values()) or not all(map(_is_hearsay, errors))
            if failing > (_CLEAN_UP if is_known else _CAUSE_WAIT):
                break
        if errors:
            raise min(errors, key=_is_hearsay)
    finally:
        for child in children:
            child.end()


@dataclass
class Failures:
    """The errors that have ended a run's attempts, each with its step.

    Steps that are `slack` apart overlap, so one batch's error may come at either.
    """

    slack: int = 0
    earlier: list[tuple[str, int]] = field(default_factory=list)

    def add(self, error: str, step: int | None) -> None:
        """Give up if it has come before. Addresses and other numbers in its text may differ."""
        if step is None:
            return
        words = partial(re.sub, r"0x[0-9a-f]+|\d+", "")
        if any(words(x) == words(error) and abs(at - step) <= self.slack for x, at in self.earlier):
            raise FatalError(f"{error}; it came again at the same step") from None
        self.earlier.append((error, step))


def with_restarts(
    attempt: Callable[[int], None],
    most: int,
    interrupted: Callable[[], bool],
    failures: Failures,
    *,
    saved_step: Callable[[], int],
    healthy_seconds: float,
) -> None:
    """Call `attempt` with the number of restarts so far, until it succeeds.

    An attempt that lasts `healthy_seconds` and saves a newer checkpoint earns all `most` restarts
    back. So a long run outlives any number of rare faults, and one that gets nowhere ends.
    """
    allowed = most
    for restarts in count():
        began, saved = time.monotonic(), saved_step()
        try:
            return attempt(restarts)
        except RunError as error:
            if would_repeat(error) or interrupted() or not most:
                raise
            if time.monotonic() - began >= healthy_seconds and saved_step() > saved:
                allowed = restarts + most
            if restarts == allowed:
                raise RunError(f"{error}; giving up after {restarts} restarts") from None
            failures.add(str(error), error.step)
            warnings.warn(f"{error}; restart {restarts + 1} of {allowed}", stacklevel=1)


def _is_hearsay(error: DecoupledError) -> bool:
    return isinstance(error, PeerLostError)


def _is_stopped(child: Child) -> bool:
    with suppress(psutil.Error):
        return psutil.Process(child.pid).status() == psutil.STATUS_STOPPED
    return False
