"""A terminal's or a scheduler's signal asks for a checkpoint, and leaves a few seconds for it."""

import signal
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any

from decoupled.processes import SIGNALS

_ALWAYS = (signal.SIGINT, signal.SIGTERM)  # whatever the caller has made of them
_DELAY = 2.0  # seconds after which a stop counts as slow


class Interruption:
    """True once a signal has come. If the process is still there `grace` seconds later, or, when
    `impatient`, on a second Ctrl-C, `KeyboardInterrupt` is raised in its main thread.

    `on_delay` is called before that. The caller's own handler of SIGINT or SIGTERM is called at
    the end; any other signal that the caller handles or ignores is left to the caller.
    """

    def __init__(
        self, grace: float, *, impatient: bool, on_delay: Callable[[], None] = lambda: None
    ) -> None:
        self._grace, self._impatient, self._on_delay = grace, impatient, on_delay
        self._received: list[int] = []
        self._overdue, self._over = False, threading.Event()

    def __call__(self) -> bool:
        return bool(self._received)

    @contextmanager
    def installed(self) -> Iterator["Interruption"]:
        main = threading.current_thread() is threading.main_thread()
        heeded = [number for number in SIGNALS if main and number not in callers_signals()]
        before = {number: signal.signal(number, self._handle) for number in heeded}
        mask = signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)  # blocked, in a new child
        try:
            yield self
        finally:
            self._over.set()
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
            for first in self._received[:1]:
                if callable(own := before[first]) and own is not signal.default_int_handler:  # type: ignore[index]
                    own(first, None)

    def _handle(self, number: int, frame: Any) -> None:
        if self._overdue:
            raise KeyboardInterrupt
        if self._impatient and number == signal.SIGINT and number in self._received:
            self._on_delay()
            raise KeyboardInterrupt
        self._received.append(number)
        if len(self._received) == 1:
            threading.Thread(target=self._count_down, daemon=True).start()

    def _count_down(self) -> None:
        delay = min(_DELAY, self._grace / 2)
        if not self._over.wait(delay):
            self._on_delay()
        if not self._over.wait(self._grace - delay):
            self._overdue = True
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)


def callers_signals() -> list[int]:
    """Those that the program around the run handles, or ignores as under `nohup`."""

    def is_ours(handler: object) -> bool:
        is_installed = isinstance(getattr(handler, "__self__", None), Interruption)
        return is_installed or handler in (signal.SIG_DFL, _too_late)

    return [n for n in SIGNALS if n not in _ALWAYS and not is_ours(signal.getsignal(n))]


def forget_handlers(ignored: Collection[int]) -> None:
    """In a child, whose signals are blocked until it installs an `Interruption`."""
    for number in SIGNALS:
        if number in ignored:
            signal.signal(number, signal.SIG_IGN)
        elif signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _too_late)


def _too_late(number: int, frame: Any) -> None:
    """A child that has done its work is about to exit anyway."""
