"""The worker processes of a task: those of a `DataLoader`, and those that step environments.

A scheduler signals every process of a job, but the coordinator needs its workers until it has saved
a checkpoint. So workers take no notice of such signals, and are ended by others.
"""

import atexit
import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from multiprocessing import active_children

import torch

from decoupled.processes import SIGNALS, follow_parent

_DISMISSAL = signal.SIGVTALRM  # nothing else sends it


def become_worker() -> None:
    """The first thing that a worker does."""
    for number in SIGNALS:  # programs that the worker starts would inherit SIG_IGN
        signal.signal(number, lambda *_: None)
    signal.signal(_DISMISSAL, lambda *_: os._exit(0))
    signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
    torch.set_num_threads(1)  # OpenMP would wait for the parent's threads, which a fork lacks
    follow_parent()


@contextmanager
def signals_held() -> Iterator[None]:
    """A process that starts meanwhile gets no signal before it calls `become_worker`."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def adopting_workers() -> Iterator[None]:
    """A process that starts meanwhile can still be terminated, though it outlives SIGTERM."""
    before = set(active_children())
    try:
        yield
    finally:
        for worker in set(active_children()) - before:
            assert worker.pid
            vars(worker)["terminate"] = partial(os.kill, worker.pid, signal.SIGKILL)
            vars(worker)["dismiss"] = partial(os.kill, worker.pid, _DISMISSAL)


@atexit.register
def _dismiss_workers() -> None:
    """`multiprocessing` is about to send SIGTERM to any that are left, and to wait for them."""
    for worker in active_children():
        if dismiss := vars(worker).get("dismiss"):
            dismiss()
