"""Watching a set of processes, and starting them again when one fails."""

import signal
import time
from collections.abc import Callable, Mapping
from contextlib import suppress

import psutil

from decoupled.errors import DecoupledError, PeerLostError, RunError, would_repeat
from decoupled.launcher.children import Child

_POLL = 0.05
_CAUSE_WAIT = 0.4  # seconds for the process that failed first to say why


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
            children.append(Child(name, function, fork=fork))
        running = dict.fromkeys(children, time.monotonic())  # when each was last seen unfrozen
        errors: list[DecoupledError] = []
        first_error = 0.0
        while running and not (errors and time.monotonic() > first_error + _CAUSE_WAIT):
            sleep(_POLL)
            if interrupted():
                children[0].signal(signal.SIGTERM)
            for child, awake in list(running.items()):
                if child.ended():
                    del running[child]
                    errors += filter(None, [child.error()])
                elif not _is_stopped(child):
                    running[child] = time.monotonic()
                elif time.monotonic() > awake + timeout + 1:  # heartbeats only begin with the links
                    raise RunError(f"{child.name} has been frozen for {timeout:g} s")
            first_error = first_error or (time.monotonic() if errors else 0.0)
        if errors:
            raise min(errors, key=lambda error: isinstance(error, PeerLostError))
    finally:
        for child in children:
            child.end()


def with_restarts(
    attempt: Callable[[int], None],
    most: int,
    interrupted: Callable[[], bool],
    note: Callable[[str], None],
) -> None:
    """Call `attempt` with the number of restarts so far, until it succeeds."""
    for restarts in range(most + 1):
        try:
            return attempt(restarts)
        except RunError as error:
            if would_repeat(error) or interrupted() or not most:
                raise
            if restarts == most:
                raise RunError(f"{error}; giving up after {most} restarts") from None
            note(f"{error}; restart {restarts + 1} of {most}")


def _is_stopped(child: Child) -> bool:
    with suppress(psutil.Error):
        return psutil.Process(child.pid).status() == psutil.STATUS_STOPPED
    return False
