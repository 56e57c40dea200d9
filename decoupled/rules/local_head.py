"""A local head: a small model of all that lies downstream of a group, trained at once."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import torch
from msgspec.structs import replace
from torch import nn

from decoupled.batch import Batch, Nest
from decoupled.blocks.block import Block, BlockContext, BlockState
from decoupled.blocks.modes import evaluating, precision
from decoupled.blocks.modules import ModuleBlock
from decoupled.blocks.stash import Stash
from decoupled.config.factories import import_factory
from decoupled.config.sections.mixing import MixingConfig
from decoupled.errors import InputError
from decoupled.losses.loss import LABELS, Loss
from decoupled.networks.reference import ReadOut
from decoupled.optimisation.weights import WeightsState, clipped
from decoupled.seeds import seeded_torch
from decoupled.tensors import Gradients, Tensors, call_argument

# A head that learns faster than its group gives it a better gradient, up to the rate at which
# Adam becomes unsteady.
FASTER, STABLE_RATE = 3, 6e-3


def head_rate(settings: MixingConfig, lr: float, *, is_ppo: bool) -> float:
    if settings.local_lr != "auto":
        return lr * settings.local_lr
    return lr if is_ppo else max(lr, min(FASTER * lr, STABLE_RATE))


def head_context(original: BlockContext, lr: float) -> BlockContext:
    """For a head's copy of a block. It has its original's name, and so its first weights."""
    settings = dataclasses.replace(original.recipe.settings, predict_weights=False)
    recipe = dataclasses.replace(original.recipe, settings=settings, lr=lr, in_place=True)
    recipe = dataclasses.replace(recipe, momentum=1.0, steps_per_update=settings.accumulate)
    return dataclasses.replace(
        original, recipe=recipe, overlaps=False, retains=False, passes_down=True
    )


def users_head(
    name: str, group: int, classes: int, context: BlockContext, example: Tensors
) -> Block:
    """The head that `mixing.local_head` names, for a group whose outputs are like `example`."""
    if name == "linear":
        factory = lambda group, x: ReadOut(x.shape[-1], classes)  # noqa: E731
    else:
        factory = import_factory(name, "mixing.local_head")
    with seeded_torch(context.draws("weights"), context.device):
        module = factory(group, call_argument(tuple(x.clone() for x in example)))
        if not isinstance(module, nn.Module):
            raise InputError(f"mixing.local_head gave {type(module).__name__}, not a module")
        module.to(context.device, context.dtype)
        autocast = precision(context.device.type, context.autocast)
        with torch.no_grad(), evaluating(module), autocast:  # which also sizes any lazy layer
            module(call_argument(tuple(x.clone() for x in example)))
    return ModuleBlock(context, module, autocasts=True)


class LocalHead:
    """Some blocks and a loss, which learn from each batch as soon as it leaves their group."""

    def __init__(
        self,
        blocks: Sequence[Block],
        make: Callable[[Tensors], Block],
        loss: Loss,
        rate: Callable[[int], float],
    ) -> None:
        """With no `blocks`, `make` builds one from the first batch. `rate` gives the factor on
        the learning rate at each batch."""
        self.blocks, self._make, self._loss, self._rate = list(blocks), make, loss, rate
        self._saved: list[BlockState] = []  # restored, for a head that has yet to be made

    def gradient(self, batch: Batch, step: int) -> tuple[Gradients, float]:
        """The local loss's gradient at the group's outputs, and the labels that it counted."""
        if not self.blocks:
            self.blocks = [self._make(batch.inputs.tensors)]
            self._load()
        stash = Stash(self.blocks, step)
        outputs = stash.forward(batch.inputs.tensors, batch.packing)
        stash.close()
        at_output, metrics = self._loss.gradient(replace(batch, inputs=Nest(outputs)), step)
        at_input, labels = stash.backward(at_output), float(metrics.get(LABELS, 0))
        sets = [block.weights for block in self.blocks]
        sets += [self._loss.weights] if self._loss.weights else []
        share = 1 / labels if labels and self._loss.settings.accumulate_by == "labels" else 1
        scale = None if share == 1 else torch.full((), share, device=self._loss.context.device)
        clip = self._loss.context.recipe.settings.clip
        if clip and (norms := [n for w in sets if (n := w.squared_norm()) is not None]):
            scale = clipped(torch.stack(norms), clip, share)
        for weights in sets:
            weights.step(self._rate(step), scale)
        return at_input, labels

    def state(self) -> list[BlockState]:
        states = [block.state() for block in self.blocks] or self._saved
        own = [BlockState(self._loss.weights.state(), {}, None)] if self._loss.weights else []
        return states + own

    def restore(self, state: list[BlockState]) -> None:
        self._saved = list(state)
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
