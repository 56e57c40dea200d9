"""The caller's own functions, which are shown each row of the metrics in the caller's process."""

import json
import socket
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
import torch

Observer = Callable[[dict[str, Any]], object]


class Verdict(IntEnum):
    GO_ON = 0
    FINISH = 1
    INTERRUPT = 2


Judge = Callable[[str], Verdict]  # of a row, as JSON


class Observers:
    """A restart repeats rows. They get the verdicts that they got before, and are not shown."""

    def __init__(self, functions: Sequence[Observer], shown: int = 0) -> None:
        self.functions, self.shown = tuple(functions), shown
        self.error: BaseException | None = None
        self._last_step: int | None = None

    def __call__(self, text: str) -> Verdict:
        step = json.loads(text)["step"]
        if step > self.shown and self.error is None:
            self.shown = step
            try:
                wishes = [_is_true(function(json.loads(text))) for function in self.functions]
                self._last_step = self._last_step or (step if any(wishes) else None)
            except BaseException as error:
                self.error = error
        if self.error is not None:
            return Verdict.INTERRUPT
        return Verdict.FINISH if self._last_step and step >= self._last_step else Verdict.GO_ON


class _Remote:
    """The coordinator waits for each verdict, so that it does not depend on the caller's speed."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._connection: Connection | None = None

    def __call__(self, text: str) -> Verdict:
        self._connection = self._connection or Connection(self._descriptor)
        self._connection.send_bytes(text.encode())
        return Verdict(self._connection.recv_bytes()[0])


@contextmanager
def relayed(judge: Judge | None) -> Iterator[tuple[Judge | None, Callable[[float], None]]]:
    """A stand-in for `judge` in a child process, and a `sleep` that serves it meanwhile."""
    if judge is None:
        yield None, time.sleep
        return
    ours, theirs = socket.socketpair()
    theirs.set_inheritable(True)
    with Connection(ours.detach()) as connection, theirs:

        def serve(seconds: float) -> None:
            deadline = time.monotonic() + seconds
            while (left := deadline - time.monotonic()) > 0 and connection.poll(left):
                connection.send_bytes(bytes([judge(connection.recv_bytes().decode())]))

        yield _Remote(theirs.fileno()), serve


def _is_true(answer: object) -> bool:
    """A count or a handle that a logging call happens to return must not end the run."""
    if isinstance(answer, torch.Tensor | np.generic | np.ndarray) and answer.ndim == 0:
        answer = answer.item()
    return answer is True
