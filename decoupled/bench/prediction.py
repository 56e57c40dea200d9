"""Predicted throughput: the real groups and schedule, with stand-in blocks on virtual clocks."""

import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from decoupled.config import Config, changed
from decoupled.kernels.batched import BatchedKernel
from decoupled.models.block import Block, Pass, Site
from decoupled.optimisation.weights import Weights
from decoupled.runtime.costs import Cost
from decoupled.runtime.run import Run
from decoupled.runtime.sim import VirtualClocks, simulate
from decoupled.tasks.task import Observation, Outcome, Play, Task
from decoupled.tensors import Gradients, Tensors
from decoupled.training import messages as m
from decoupled.training.folder import RunFolder
from decoupled.training.group import Group
from decoupled.training.job import Job, Outline
from decoupled.training.watchers import Watcher

_STEADY_STEPS = 40
_TOKEN = torch.zeros(1, 1)


class Links(NamedTuple):
    milliseconds: float
    gigabits: float


class _StandIn(Block):
    """A whole group, which spends its blocks' measured time and computes nothing."""

    def __init__(self, site: Site, costs: Sequence[Cost], spend: Callable[[float], None]) -> None:
        super().__init__(site, Weights({}, None))
        self._costs, self._spend = costs, spend

    def forward(self, run: Pass, inputs: Tensors, survivors: Tensor | None) -> Tensors:
        self._spend(sum(cost.forward for cost in self._costs))
        return inputs

    def pull_back(self, run: Pass, gradients: Gradients, *, learn: bool) -> Gradients:
        self._spend(sum(cost.backward for cost in self._costs))
        self.weights.add("", _TOKEN)
        return gradients


class _TimedUpdate(Weights):
    def __init__(self, spend: Callable[[], None]) -> None:
        super().__init__({}, None)
        self._spend = spend

    def step(self, factor: float = 1.0, scale: Tensor | None = None) -> None:
        if self.take_gradients():
            self._spend()


class _FreeTask(Task):
    def play(self, step: int) -> Play:
        yield Observation(self.example())
        return Outcome((_TOKEN,), 1)

    def example(self) -> Tensors:
        return (_TOKEN,)


def predict_step(config: Config, groups: Sequence[Sequence[Cost]], links: Links) -> float:
    """Seconds for a step in the steady state, with one backward pass for each batch."""
    count = len(groups)
    warm_up = 2 * (config.schedule.lag * count + 1)
    steps = warm_up + max(_STEADY_STEPS, warm_up // 2)
    plain = {"mixing.head": "none", "mixing.controller": "none", "checkpoint.every": 0}
    size = {"steps": steps + warm_up // 2, "task.eval_every": 10**9, "model.layers": count}
    config = changed(config, plain | size | {"model.kind": "dense", "runtime.groups": count})
    job = Job(config, Outline(1, 1, False, (1,) * (count - 1) + (2,)))

    def transit(sender: int, peer: int, message: m.Message) -> tuple[float, float]:
        carries = getattr(message, "tensors", ()) or getattr(message, "gradients", ())
        between = carries and m.COORDINATOR not in (sender, peer)
        size = groups[min(sender, peer)][-1].output_bytes if between else 0
        return 8 * size / links.gigabits / 1e9, links.milliseconds / 1000

    clocks = VirtualClocks(transit)

    def blocks(group: int) -> list[Block]:
        spend, made = partial(clocks.spend, group), []
        for k, name in enumerate(job.block_names(group)):
            site, costs = (
                Site(name, config, _TOKEN.device, BatchedKernel()),
                groups[group][: None if k == 0 else 0],
            )
            made.append(block := _StandIn(site, costs, spend))
            block.weights = _TimedUpdate(partial(spend, sum(cost.update for cost in costs)))
        return list(made)

    with tempfile.TemporaryDirectory() as scratch:
        run = Run(job, _FreeTask(config), RunFolder(Path(scratch)), Watcher())
        with run.coordinator({}, lambda: False) as coordinator:
            makers = {g: partial(Group, blocks(g), job.schedule(g)) for g in range(count)}
            simulate({m.COORDINATOR: coordinator, **makers}, config, clocks)
        lines = run.folder.metrics()
    return (lines[steps - 1]["seconds"] - lines[warm_up - 1]["seconds"]) / (steps - warm_up)
