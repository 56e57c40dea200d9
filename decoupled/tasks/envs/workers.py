"""Batches of environments, spread over worker processes. Episode k goes to worker k mod N."""

import multiprocessing
import signal
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
import psutil

from decoupled.errors import DecoupledError, RunError
from decoupled.processes import follow_parent
from decoupled.tasks.envs.vector import LocalEnvironments, Stepped


class WorkerEnvironments:
    def __init__(self, local: Callable[[], LocalEnvironments], count: int, timeout: float) -> None:
        self._timeout = timeout
        self._pipes: list[Connection] = []
        self._processes = []
        context = multiprocessing.get_context("fork")
        for _ in range(count):
            ours, theirs = context.Pipe()
            self._processes.append(
                context.Process(target=_serve, args=(local, theirs), daemon=True)
            )
            self._processes[-1].start()
            self._pipes.append(ours)
            theirs.close()

    def reset(self, batch: int, seeds: np.ndarray) -> np.ndarray:
        owners = np.arange(len(seeds)) % len(self._pipes)
        return self._spread(owners, lambda own: ("reset", batch, seeds[own]))[0]

    def step(self, batch: int, live: np.ndarray, sampled: np.ndarray) -> Stepped:
        places, owners = np.divmod(live, len(self._pipes))
        return Stepped(
            *self._spread(owners, lambda own: ("step", batch, places[own], sampled[own]))
        )

    def release(self, batch: int) -> None:
        self._spread(np.arange(len(self._pipes)), lambda own: ("release", batch))

    def close(self) -> None:
        for process in self._processes:
            process.kill()
            process.join()

    def _spread(
        self, owners: np.ndarray, request: Callable[[np.ndarray], tuple[Any, ...]]
    ) -> list[np.ndarray]:
        """Ask each worker about its own rows, and put the answers back in the rows' order."""
        workers, answers = np.unique(owners).tolist(), []
        try:
            for worker in workers:
                self._pipes[worker].send(request(owners == worker))
            for worker in workers:
                answers.append(self._answer(worker))
        except (EOFError, OSError, psutil.Error):
            raise RunError(f"environment worker {worker} died") from None
        order = np.argsort(np.argsort(owners, kind="stable"))
        return [np.concatenate(field)[order] for field in zip(*answers, strict=True)]

    def _answer(self, worker: int) -> tuple[np.ndarray, ...]:
        awake = time.monotonic()
        while not self._pipes[worker].poll(0.2):
            if psutil.Process(self._processes[worker].pid).status() != psutil.STATUS_STOPPED:
                awake = time.monotonic()
            elif time.monotonic() - awake > self._timeout:
                raise RunError(f"environment worker {worker} is frozen")
        answer = self._pipes[worker].recv()
        if isinstance(answer, str):
            raise RunError(f"environment worker {worker}: {answer}")
        return answer


def _serve(local: Callable[[], LocalEnvironments], pipe: Connection) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):  # the coordinator still needs it to finish
        signal.signal(number, signal.SIG_IGN)
    follow_parent()
    environments = local()
    while True:
        method, *arguments = pipe.recv()
        try:
            answer = getattr(environments, method)(*arguments)
            pipe.send((answer,) if isinstance(answer, np.ndarray) else tuple(answer or ()))
        except DecoupledError as error:
            pipe.send(str(error))
