"""Timing each block's passes, to balance groups and to predict a cluster."""

import statistics
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch

from decoupled.blocks.block import Block
from decoupled.blocks.stash import Stash
from decoupled.launcher.devices import (
    determinism,
    device_of,
    gpu_count,
    prepare_process,
    release_gpus,
)
from decoupled.launcher.offline import play_through
from decoupled.pipeline.job import Job
from decoupled.pipeline.readback import read_statistics
from decoupled.tasks.task import Task

_WARM_UP, _BATCHES = 2, 9
_FIRST_STEP = 1001  # well into a run, where a predictor that has earned nothing is asleep


class Cost(NamedTuple):
    """Seconds for one batch, and the size of the output."""

    forward: float
    backward: float
    update: float
    output_bytes: int

    @property
    def total(self) -> float:
        return self.forward + self.backward + self.update


def measure_blocks(job: Job, task: Task) -> list[Cost]:
    """The medians over a few batches of the task, on blocks that are then thrown away."""
    runtime = job.config.runtime
    with determinism(runtime, on_gpu=gpu_count(runtime) > 0):
        costs = _measure(job, task)
    release_gpus()
    return costs


def _measure(job: Job, task: Task) -> list[Cost]:
    device, threads = device_of(job.config.runtime, 0), torch.get_num_threads()
    blocks, loss = job.build(None, device), job.loss(device)
    times: dict[tuple[Block, str], list[float]] = defaultdict(lambda: [0.0] * _BATCHES)

    @contextmanager
    def timed(stash: Stash, part: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times[stash.blocks[0], part][stash.step - _FIRST_STEP] += time.perf_counter() - start

    prepare_process(job.config.runtime.threads)
    for step in range(_FIRST_STEP, _FIRST_STEP + _BATCHES):
        stashes = [Stash([block], step) for block in blocks]
        play_through(task.play(step), stashes, lambda stash: timed(stash, "forward"))
        if not stashes[-1].ended:  # a task that learns from its steps only later
            continue
        with timed(stashes[-1], "backward"):
            gradients, _ = loss.gradient(stashes[-1].output(), step)
        for stash in reversed(stashes):
            with timed(stash, "backward"):
                stash.close()
                gradients = stash.backward(gradients, own=True)
            with timed(stash, "update"):
                stash.observe()
                stash.fit()
                (block,) = stash.blocks
                for weights in filter(None, [block.weights, block.predictor_weights]):
                    weights.step()
                read_statistics([block], [stash])
    task.close()
    task.restore({})
    torch.set_num_threads(threads)
    return [
        Cost._make(
            [
                *(statistics.median(times[block, part][_WARM_UP:]) for part in Cost._fields[:3]),
                sum(tensor.nbytes for chunk in stash.tapes[0].outputs for tensor in chunk),
            ]
        )
        for block, stash in zip(blocks, stashes, strict=True)
    ]
