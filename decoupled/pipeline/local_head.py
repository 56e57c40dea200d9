"""A local head: a small model of all that lies downstream of a group, trained at once."""

import dataclasses
from collections.abc import Mapping, Sequence

import torch
from msgspec.structs import replace
from torch import nn

from decoupled.batch import Batch, Nest
from decoupled.blocks.block import Block, BlockContext, BlockState
from decoupled.blocks.modes import evaluating
from decoupled.blocks.modules import ModuleBlock
from decoupled.config import Config, changed, import_factory
from decoupled.errors import InputError
from decoupled.networks.reference import ReadOut
from decoupled.optimisation.weights import WeightsState
from decoupled.pipeline.job import Job
from decoupled.pipeline.stash import Stash
from decoupled.seeds import seeded_torch
from decoupled.tensors import Gradients, Tensors, call_argument

FASTER, STABLE_RATE = 3, 6e-3


def head_rate(config: Config, lr: float) -> float:
    """A head that learns faster than its group gives it a better gradient, up to the rate at
    which Adam becomes unsteady."""
    if config.mixing.local_lr != "auto":
        return lr * config.mixing.local_lr
    return lr if config.loss.kind == "ppo" else max(lr, min(FASTER * lr, STABLE_RATE))


class LocalHead:
    def __init__(self, job: Job, group: int, device: torch.device) -> None:
        self._job, self._group, self._device = job, group, device
        self._loss = job.loss(device).for_local_head()
        self._saved: list[BlockState] = []  # of a user's head, which is made from the first batch
        numbers = job.local_heads[group]
        self.blocks: list[Block] = [job.network.plans[n].build(self._context(n)) for n in numbers]

    def gradient(self, batch: Batch, step: int, factor: float) -> Gradients:
        """The local loss's gradient at the group's output. The head takes a step
        too, at `factor` times its rate."""
        if not self.blocks:
            self._make_users(batch.inputs.tensors)
        stash = Stash(self.blocks, step)
        outputs = stash.forward(batch.inputs.tensors, batch.packing)
        stash.close()
        seed, _ = self._loss.gradient(replace(batch, inputs=Nest(outputs)), step)
        at_input = stash.backward(seed, own=False)
        sets = [block.weights for block in self.blocks]
        sets += [self._loss.weights] if self._loss.weights else []
        scale, clip = None, self._job.config.optimiser.clip
        if clip and (norms := [n for w in sets if (n := w.squared_norm()) is not None]):
            scale = (clip / (torch.stack(norms).sum().sqrt() + 1e-6)).clamp(max=1)
        for weights in sets:
            weights.step(factor, scale)
        return at_input

    def state(self) -> list[BlockState]:
        states = [block.state() for block in self.blocks] or self._saved
        own = [BlockState(self._loss.weights.state(), {}, None)] if self._loss.weights else []
        return states + own

    def restore(self, states: Sequence[BlockState]) -> None:
        self._saved = list(states)
        if self._loss.weights:
            self._loss.weights.restore(self._saved.pop().weights)
        self._load()

    def start_from(self, states: Mapping[str, BlockState]) -> None:
        """Copy the originals as they are now, for a run that goes on under another split."""
        for block in self.blocks:
            if block.name in states:
                weights = WeightsState(states[block.name].weights.values, {})
                block.restore(replace(states[block.name], weights=weights, mixer=None))

    def _load(self) -> None:
        if self.blocks and self._saved:
            for block, state in zip(self.blocks, self._saved, strict=True):
                block.restore(state)
            self._saved = []

    def _context(self, number: int) -> BlockContext:
        """A copy has its original's name, and so starts with its weights."""
        context = self._job.context(number, self._device)
        config = context.config
        settings = {"schedule.lag": 0, "schedule.policy_lag": 0, "optimiser.predict_weights": False}
        rate = {"optimiser.lr": head_rate(config, context.lr), "optimiser.head_lr": "same"}
        own = changed(config, settings | rate)
        return dataclasses.replace(context, config=own, passes_down=True)

    def _make_users(self, example: Tensors) -> None:
        last = self._job.topology.blocks()[-1]
        context = dataclasses.replace(self._context(last), name=f"local head {self._group}")
        name, classes = context.config.mixing.local_head, self._job.outline.signature.outputs
        if name == "linear":
            factory = lambda group, x: ReadOut(x.shape[-1], classes)  # noqa: E731
        else:
            factory = import_factory(name, "mixing.local_head")
        with seeded_torch(context.draws("weights"), self._device):
            module = factory(self._group, call_argument(tuple(x.clone() for x in example)))
            if not isinstance(module, nn.Module):
                raise InputError(f"mixing.local_head gave {type(module).__name__}, not a module")
            module.to(context.device, context.dtype)
            with torch.no_grad(), evaluating(module):  # which also sizes any lazy layer
                module(call_argument(tuple(x.clone() for x in example)))
        self.blocks = [ModuleBlock(context, module)]
        self._load()
