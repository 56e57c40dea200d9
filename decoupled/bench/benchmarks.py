"""The things that get timed. Each turn gives `ms`, and perhaps other figures."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch._functorch.config
import torch.distributed as dist

from decoupled.bench.pipelining import run_stage
from decoupled.bench.plain import PlainTrainer
from decoupled.checkpoint.folder import RunFolder
from decoupled.config import Config, changed
from decoupled.errors import InputError, RunError
from decoupled.launcher.children import can_fork
from decoupled.launcher.devices import device_of, prepare_process
from decoupled.launcher.launch import launch, torchrun_rendezvous
from decoupled.launcher.supervisor import supervise
from decoupled.metrics.callbacks import Callback
from decoupled.pipeline.job import make_job
from decoupled.pipeline.topology import COORDINATOR, name_of
from decoupled.processes import is_leader
from decoupled.tasks.bandit import Bandit
from decoupled.tasks.factory import make_task
from decoupled.transport.distributed.rendezvous import Rendezvous

Figures = dict[str, float]


@dataclass(frozen=True)
class Benchmark:
    turn: Callable[[], Figures]
    on_all_ranks: bool = False  # under torchrun; the others run on rank 0 alone


def ours(config: Config, warm_up: int, *, fresh: bool = False) -> Benchmark:
    """A real run, from whose metrics the steps after the warm-up are timed.

    A forked process inherits this one's memory. A `fresh` one is slower to start, but does not.
    """
    fork = not fresh and can_fork(config.runtime.threads)

    def turn() -> Figures:
        with tempfile.TemporaryDirectory() as scratch:
            run = partial(launch, config, Path(scratch))
            if config.runtime.kind == "sim":  # in a process of its own, for its peak memory
                supervise({"run": run}, bool, fork=fork, timeout=60)
            else:
                run()
            return _figures(RunFolder(Path(scratch)), warm_up) if is_leader() else {}

    return Benchmark(turn, config.runtime.kind == "torch")


def plain(config: Config, warm_up: int, *, compiled: bool) -> Benchmark:
    """It keeps its state between turns, so that it is compiled only once."""
    steps, device = count(), device_of(config.runtime, 0)

    @cache
    def trainer() -> PlainTrainer:
        task = make_task(config)
        made = PlainTrainer(config, task, device, compiled=compiled)
        for _ in range(warm_up):
            made.step(next(steps))
        return made

    def turn() -> Figures:
        prepare_process(config.runtime.threads)
        with torch._functorch.config.patch(donated_buffer=False):  # graphs are used twice
            trainer().step(next(steps))
            return {
                "ms": _timed(lambda: trainer().step(next(steps)), config.steps - warm_up, device)
            }

    return Benchmark(turn)


def pipelined(config: Config, warm_up: int, kind: tuple[str, int, bool]) -> Benchmark:
    def turn() -> Figures:
        task = make_task(config)
        if not isinstance(task, Bandit):
            raise InputError("the pipelining rival is written for the bandit")
        stage = partial(
            run_stage, job=make_job(config, task), task=task, kind=kind, warm_up=warm_up
        )
        if dist.is_torchelastic_launched():
            return {"ms": 1000 * stage(int(os.environ["RANK"]) - 1, torchrun_rendezvous(config))}
        with tempfile.TemporaryDirectory() as scratch:

            def rank(node: int) -> None:
                seconds = stage(node, Rendezvous(dist.FileStore(f"{scratch}/store"), node, config))
                Path(scratch, name_of(node)).write_text(json.dumps(seconds))

            ranks = {
                name_of(n): partial(rank, n) for n in range(COORDINATOR, config.runtime.groups)
            }
            supervise(ranks, bool, fork=can_fork(config.runtime.threads), timeout=60)
            return {"ms": 1000 * json.loads(Path(scratch, "coordinator").read_text())}

    return Benchmark(turn, on_all_ranks=True)


class _StopAt(Callback):
    def __init__(self, score: float) -> None:
        self._score = score

    def show(self, line: dict[str, Any]) -> None:
        if line.get("score", -np.inf) >= self._score:
            self._score = np.inf
            os.kill(os.getpid(), signal.SIGTERM)


def time_to(config: Config, score: float) -> Benchmark:
    """Training time until an evaluation reaches the score. Each turn has the next seed."""
    seeds = count()

    def turn() -> Figures:
        with tempfile.TemporaryDirectory() as scratch:
            with suppress(KeyboardInterrupt):
                launch(
                    changed(config, {"seed": next(seeds)}), Path(scratch), callback=_StopAt(score)
                )
            folder = RunFolder(Path(scratch))
            lines = [line for line in folder.metrics() if line.get("score", -np.inf) >= score]
            if not lines and folder.summary()["status"] == "interrupted":
                raise KeyboardInterrupt
        return (
            {"ms": 1000 * lines[0]["seconds"], "steps": lines[0]["step"]}
            if lines
            else {"ms": np.inf}
        )

    return Benchmark(turn)


def start_up(arguments: list[str], sign: str) -> Callable[[], float]:
    """Milliseconds from starting Python with these arguments to a line that starts with `sign`."""

    def turn() -> float:
        environment = {k: v for k, v in os.environ.items() if k != "TORCHELASTIC_RUN_ID"}
        with tempfile.TemporaryDirectory() as scratch:
            start, pipe = time.perf_counter(), subprocess.PIPE
            with subprocess.Popen(
                [sys.executable, *arguments],
                stdout=pipe,
                stderr=subprocess.STDOUT,
                text=True,
                cwd=scratch,
                env=environment,
            ) as process:
                seen = [
                    time.perf_counter() for line in process.stdout or () if line.startswith(sign)
                ]
        if not seen:
            raise RunError(f"python {' '.join(arguments)} failed")
        return 1000 * (seen[0] - start if len(seen) == 1 else seen[1] - seen[0])

    return turn


def _timed(function: Callable[[], object], times: int, device: torch.device) -> float:
    start = time.perf_counter()
    for _ in range(times):
        function()
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return 1000 * (time.perf_counter() - start) / times


def _figures(folder: RunFolder, warm_up: int) -> Figures:
    lines, summary = folder.metrics(), folder.summary()
    seconds = summary["seconds"] / len(lines)
    if warm_up:
        seconds = (lines[-1]["seconds"] - lines[warm_up - 1]["seconds"]) / (len(lines) - warm_up)
    usage = summary["usage"]
    figures = {
        "ms": 1000 * seconds,
        "peak MB": max(own["peak_bytes"] for own in usage.values()) / 1e6,
    }
    if folder.config().runtime.kind == "sim":
        own = usage["coordinator"]
        return figures | {"MB above start": (own["peak_bytes"] - own["start_bytes"]) / 1e6}
    groups = [name for name in usage if name != "coordinator"]
    figures |= {
        f"{name} busy %": 100 * usage[name]["busy_seconds"] / summary["seconds"] for name in groups
    }
    for sender in groups:
        for peer in groups:
            if sent := usage[sender].get(f"bytes_to_{peer}"):
                figures[f"kB {sender}>{peer}"] = sent / len(lines) / 1000
    return figures
