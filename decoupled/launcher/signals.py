"""Ctrl-C and SIGTERM ask for a checkpoint, and leave a few seconds for it."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Interruption:
    """True once a signal has come. If the process is still there `grace` seconds later, or, when
    `impatient`, on a second Ctrl-C, `KeyboardInterrupt` is raised in its main thread."""

    def __init__(self, grace: float, *, impatient: bool) -> None:
        self._impatient, self._asked, self._overdue = impatient, False, False
        self._timer = threading.Timer(grace, self._expire)
        self._timer.daemon = True

    def __call__(self) -> bool:
        return self._asked

    @contextmanager
    def installed(self) -> Iterator["Interruption"]:
        main = threading.current_thread() is threading.main_thread()
        before = {number: signal.signal(number, self._handle) for number in SIGNALS if main}
        signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)  # a child starts with them blocked
        try:
            yield self
        finally:
            self._timer.cancel()
            for number, handler in before.items():
                signal.signal(number, handler)

    def _handle(self, number: int, frame: Any) -> None:
        if self._overdue or (self._asked and self._impatient and number == signal.SIGINT):
            raise KeyboardInterrupt
        if not self._asked:
            self._asked = True
            self._timer.start()

    def _expire(self) -> None:
        self._overdue = True
        os.kill(os.getpid(), signal.SIGINT)
