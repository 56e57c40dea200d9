"""Predicted throughput: the real groups and schedule, with stand-in blocks on virtual clocks."""

import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from decoupled.batch import Batch, Nest, Packing
from decoupled.blocks.block import Block, BlockContext, Tape
from decoupled.blocks.signature import Signature
from decoupled.checkpoint.folder import RunFolder
from decoupled.config import Config, changed
from decoupled.errors import InputError
from decoupled.launcher.costs import Cost
from decoupled.launcher.run import Run
from decoupled.losses.loss import Loss, LossSpec
from decoupled.metrics.callbacks import Callback
from decoupled.optimisation.weights import Weights
from decoupled.pipeline import messages as m
from decoupled.pipeline.contexts import context_of
from decoupled.pipeline.group import Group
from decoupled.pipeline.job import Job, Outline
from decoupled.pipeline.topology import COORDINATOR, Topology
from decoupled.tasks.task import Label, Outcome, Play, Predict, Task
from decoupled.tensors import Gradients, Named, Tensors
from decoupled.transport.memory.simulation import VirtualClocks, simulate

_STEADY_STEPS = 40
_TOKEN = torch.zeros(1, 1)


class Links(NamedTuple):
    milliseconds: float
    gigabits: float


class _TimedUpdate(Weights):
    def __init__(self, spend: Callable[[], None]) -> None:
        super().__init__({}, None)
        self._spend = spend

    def step(self, factor: float = 1.0, scale: Tensor | None = None) -> None:
        if self.take_gradients():
            self._spend()

    @property
    def frozen(self) -> bool:
        return False


class _StandIn(Block):
    """A whole group's blocks as one, which spends their measured time and computes nothing."""

    def __init__(
        self, context: BlockContext, costs: Sequence[Cost], spend: Callable[[float], None]
    ) -> None:
        self._cost, self._spend = Cost._make(map(sum, zip(*costs, strict=True))), spend
        super().__init__(context, _TimedUpdate(partial(spend, self._cost.update)))

    def forward(self, tape: Tape, inputs: Tensors, packing: Packing | None) -> Tensors:
        self._spend(self._cost.forward)
        return inputs

    def pull_back(self, tape: Tape, gradients: Gradients, *, learn: bool) -> Gradients:
        self._spend(self._cost.backward)
        self.weights.add("", _TOKEN)
        return gradients


class _GivenGradient(Loss):
    """The targets are the gradient itself, so that the loss takes no time."""

    def forward(self, outputs: Tensors, targets: Any, mask: Tensor | None) -> Named:
        raise NotImplementedError("only the gradient is known here")

    def gradient(self, batch: Batch, step: int) -> tuple[Gradients, Named]:
        assert batch.targets is not None
        return batch.targets.tree(), {}


class _FreeTask(Task):
    loss = LossSpec(f"{__name__}:{_GivenGradient.__name__}")

    def play(self, step: int) -> Play:
        yield Predict(Batch(self.example()), last=True)
        yield Label(Batch(targets=self.example()))
        return Outcome(1)

    def example(self) -> Nest:
        return Nest((_TOKEN,))


def predict_step(config: Config, groups: Sequence[Sequence[Cost]], links: Links) -> float:
    """Seconds for a step in the steady state, with one backward pass for each batch."""
    if (count := len(groups)) < 2:
        raise InputError("a prediction needs two groups or more")
    warm_up = 2 * (config.schedule.lag * count + 1)
    steps = warm_up + max(_STEADY_STEPS, warm_up // 2)
    plain = {"mixing.head": "none", "mixing.controller": "none", "checkpoint.every": 0}
    size = {"steps": steps + warm_up // 2, "task.eval_every": 10**9, "model.layers": count - 1}
    config = changed(config, plain | size | {"model.kind": "dense", "runtime.groups": count})
    # The job only supplies a name for each stand-in.
    job = Job(
        config,
        Outline(Topology((1,) * count), Signature.of(Nest((_TOKEN,)), 1), _FreeTask.loss),
    )

    def transit(sender: int, peer: int, message: m.Message) -> tuple[float, float]:
        carries = isinstance(message, m.Activation) or bool(getattr(message, "gradients", ()))
        between = carries and COORDINATOR not in (sender, peer)
        size = groups[min(sender, peer)][-1].output_bytes if between else 0
        return 8 * size / links.gigabits / 1e9, links.milliseconds / 1000

    clocks = VirtualClocks(transit)

    def blocks(group: int) -> list[Block]:
        context = context_of(config, job.block_names(group)[0], _TOKEN.device, is_head=False)
        return [_StandIn(context, groups[group], partial(clocks.spend, group))]

    with tempfile.TemporaryDirectory() as scratch:
        run = Run(job, _FreeTask(), RunFolder(Path(scratch)), Callback())
        with run.coordinator({}, lambda: False) as coordinator:
            makers = {g: partial(Group, job, g, blocks(g)) for g in range(count)}
            simulate({COORDINATOR: coordinator, **makers}, config, clocks)
        lines = run.folder.metrics()
    return (lines[steps - 1]["seconds"] - lines[warm_up - 1]["seconds"]) / (steps - warm_up)
