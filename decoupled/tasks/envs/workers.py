"""Batches of environments, spread over worker processes. Episode k goes to worker k mod N."""

import multiprocessing
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from itertools import zip_longest
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import numpy as np
import psutil

from decoupled.errors import DecoupledError, RunError
from decoupled.tasks.envs.statistics import Statistics
from decoupled.tasks.envs.vector import LocalEnvironments, Stepped
from decoupled.tasks.forks import adopting_workers, become_worker, signals_held

_SECONDS_TO_CLOSE, _POLL_SECONDS = 2, 0.2


class WorkerError(Exception):
    """The traceback of an error in a worker, with its causes."""


class _Failure(NamedTuple):
    """A worker's answer in place of a result."""

    kind: type[DecoupledError]
    message: str
    trace: str


class WorkerEnvironments:
    """The methods of `LocalEnvironments`, passed on to one of those in each worker."""

    def __init__(self, local: Callable[[], LocalEnvironments], count: int, timeout: float) -> None:
        self._timeout = timeout
        self._pipes: list[Connection] = []
        self._processes = []
        context = multiprocessing.get_context("fork")
        for _ in range(count):
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(local, theirs), daemon=True)
            with adopting_workers(), signals_held():
                process.start()
            self._processes.append(process)
            self._pipes.append(ours)
            theirs.close()

    def reset(self, batch: int, seeds: np.ndarray, *statistics: Any) -> np.ndarray:
        owners = np.arange(len(seeds)) % len(self._pipes)
        answers = self._ask(owners, lambda own: ("reset", batch, seeds[own], *statistics))
        return np.concatenate(answers)[_order(owners)]

    def step(self, batch: int, live: np.ndarray, sampled: np.ndarray) -> Stepped:
        places, owners = np.divmod(live, len(self._pipes))
        answers = self._ask(owners, lambda own: ("step", batch, places[own], sampled[own]))
        order = _order(owners)
        return Stepped(*(np.concatenate(field)[order] for field in zip(*answers, strict=True)))

    def restart(
        self, batch: int, which: np.ndarray, seeds: np.ndarray, statistics: Statistics
    ) -> np.ndarray:
        places, owners = np.divmod(which, len(self._pipes))
        answers = self._ask(
            owners, lambda own: ("restart", batch, places[own], seeds[own], statistics)
        )
        return np.concatenate(answers)[_order(owners)]

    def release(self, batch: int) -> list[Statistics]:
        return self._of_each_environment("release", batch)

    def collect(self, batch: int) -> list[list[Statistics]]:
        return self._of_each_environment("collect", batch)

    def close(self) -> None:
        """A worker gets a moment to close its environments."""
        for pipe in self._pipes:
            with suppress(OSError):
                pipe.send(("close",))
        deadline = time.monotonic() + _SECONDS_TO_CLOSE
        for process in self._processes:
            process.join(max(deadline - time.monotonic(), 0))
            process.kill()
            process.join()

    def _of_each_environment(self, method: str, batch: int) -> list[Any]:
        answers = self._ask(np.arange(len(self._pipes)), lambda own: (method, batch))
        return [seen for row in zip_longest(*answers) for seen in row if seen is not None]

    def _ask(
        self, owners: np.ndarray, request: Callable[[np.ndarray], tuple[Any, ...]]
    ) -> list[Any]:
        """Ask each worker about its own rows. They all work at once."""
        workers, answers = sorted(set(owners.tolist())), []
        try:
            for worker in workers:
                self._pipes[worker].send(request(owners == worker))
            for worker in workers:
                answers.append(self._answer(worker))
        except (EOFError, OSError, psutil.Error):
            raise RunError(f"environment worker {worker} died") from None
        return answers

    def _answer(self, worker: int) -> Any:
        stopped = 0.0  # counted in polls, so that a suspension of the whole job does not count
        while not self._pipes[worker].poll(_POLL_SECONDS):
            status = psutil.Process(self._processes[worker].pid).status()
            stopped = stopped + _POLL_SECONDS if status == psutil.STATUS_STOPPED else 0.0
            if stopped > self._timeout:
                raise RunError(f"environment worker {worker} is frozen")
        answer = self._pipes[worker].recv()
        if isinstance(answer, _Failure):
            cause = WorkerError(f"in environment worker {worker}:\n{answer.trace}")
            raise answer.kind(f"environment worker {worker}: {answer.message}") from cause
        return answer


def _order(owners: np.ndarray) -> np.ndarray:
    """Puts rows that come worker by worker back in the episodes' order."""
    return np.argsort(np.argsort(owners, kind="stable"))


def _serve(local: Callable[[], LocalEnvironments], pipe: Connection) -> None:
    become_worker()
    environments, method = local(), ""
    while method != "close":
        method, *arguments = pipe.recv()
        try:
            pipe.send(getattr(environments, method)(*arguments))
        except DecoupledError as error:
            pipe.send(_Failure(type(error), str(error), traceback.format_exc()))
