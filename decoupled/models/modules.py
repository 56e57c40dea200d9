"""Any `nn.Module` as a block."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from decoupled.batch import Packing, time_steps
from decoupled.config import import_factory
from decoupled.mixing.mixer import HiddenMixer
from decoupled.mixing.predictors import FeaturePredictor, linear_predictor
from decoupled.models.block import Block, BlockContext, BlockState, Tape
from decoupled.optimisation.weights import Weights
from decoupled.seeds import seeded_torch
from decoupled.tensors import Gradients, Named, Tensors, as_tensors, call_argument, join


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Evaluation mode, and afterwards each submodule's own mode again."""
    modes = {part: part.training for part in module.modules()}
    module.eval()
    try:
        yield
    finally:
        for part, mode in modes.items():
            part.training = mode


@dataclass
class _Graph:
    """What autograd differentiates against, and what the module changes, during one batch."""

    parameters: Named
    buffers: Named
    state: Tensors = ()


class ModuleBlock(Block):
    """Autograd runs on the stashed weights, so a late backward pass never sees newer ones."""

    def __init__(self, context: BlockContext, module: nn.Module) -> None:
        self._module = module.to(context.device, context.dtype)
        values = {k: v.detach() for k, v in module.named_parameters()}
        self._trained = [k for k, v in module.named_parameters() if v.requires_grad and context.lr]
        optimiser = context.optimiser(from_torch=True) if self._trained else None
        super().__init__(context, Weights(values, optimiser), dict(module.named_buffers()))

    def forward(self, tape: Tape, inputs: Tensors, packing: Packing | None) -> Tensors:
        if tape.carry is None:
            values = {
                k: v.detach().requires_grad_(k in self._trained) for k, v in tape.values.items()
            }
            tape.carry = _Graph(values, {k: v.clone() for k, v in tape.buffers.items()})
        wanted = tape.training and self.context.passes_down
        leaves = [x.detach().requires_grad_(wanted and x.is_floating_point()) for x in inputs]
        draws = self.context.draws("forward", tape.step, len(tape.saved))
        with torch.set_grad_enabled(tape.training), seeded_torch(draws, self.context.device):
            copies = tuple(x.clone() for x in leaves)  # the module may work in place
            if tape.training:
                outputs = self._call(tape.carry, copies, packing)
            else:
                with evaluating(self._module):
                    outputs = self._call(tape.carry, copies, packing)
        tape.saved.append((leaves, outputs))
        return tuple(output.detach() for output in outputs)

    def close(self, tape: Tape) -> None:
        self.buffers = {name: buffer.detach() for name, buffer in tape.carry.buffers.items()}
        if self.mixer is None and tape.outputs[0][0].is_floating_point():
            self._attach_predictor(len(self.as_signal(tape.outputs[0][0])))
        super().close(tape)

    def pull_back(self, tape: Tape, gradients: Gradients, *, learn: bool) -> Gradients:
        roots: list[Tensor] = []
        seeds: list[Tensor] = []
        for k, gradient in enumerate(gradients):
            chunks = [outputs[k] for _, outputs in tape.saved]
            if gradient is not None and chunks[0].requires_grad:
                roots += chunks
                seeds += gradient.split([len(t) for t in chunks]) if chunks[1:] else [gradient]
        inputs = [leaf for leaves, _ in tape.saved for leaf in leaves if leaf.requires_grad]
        trained = {name: tape.carry.parameters[name] for name in self._trained if learn}
        if not roots or not (inputs or trained):
            return ()
        leaves = [*inputs, *trained.values()]
        found = torch.autograd.grad(roots, leaves, seeds, retain_graph=True, allow_unused=True)
        gradient_of = dict(zip(leaves, found, strict=True))
        for name, leaf in trained.items():
            if (gradient := gradient_of[leaf]) is not None:
                self.weights.add(name, gradient)
        by_input = zip(*(map(gradient_of.get, leaves) for leaves, _ in tape.saved), strict=True)
        return tuple(None if chunks[0] is None else join(chunks) for chunks in by_input)

    def view(self, tape: Tape) -> Any:
        return (
            super().view(tape)
            if self.context.is_head
            else self.as_signal(tape.joined(tape.outputs))
        )

    def as_signal(self, output: Tensor) -> Tensor:
        moved = _features_first(output)
        return moved.reshape(len(moved), -1, moved.shape[-1])

    def from_signal(self, tape: Tape, signal: Tensor) -> Tensor:
        like = tape.outputs[0][0]
        gradient = signal.new_empty(signal.shape[-1], *like.shape[1:])
        moved = _features_first(gradient)
        moved.copy_(signal.reshape(moved.shape))
        return gradient

    def restore(self, state: BlockState) -> None:
        if state.mixer and self.mixer is None:
            self._attach_predictor(len(state.mixer["controller"]["lambda"]))
        super().restore(state)

    def _call(self, graph: _Graph, inputs: Tensors, packing: Packing | None) -> Tensors:
        return as_tensors(self._apply(graph, call_argument(inputs)), f"block {self.name}")

    def _apply(self, graph: _Graph, *arguments: object) -> Any:
        tensors = graph.parameters | graph.buffers
        output = functional_call(self._module, tensors, arguments)
        graph.buffers = {name: tensors[name] for name in graph.buffers}  # they may be reassigned
        return output

    def _attach_predictor(self, features: int) -> None:
        context, name = self.context, self.context.config.mixing.predictor
        if context.mixes and context.ends_group:
            make = (
                linear_predictor if name == "linear" else import_factory(name, "mixing.predictor")
            )
            with seeded_torch(context.draws("predictor")):
                module = make(features).to(context.device, context.dtype)
            predictor = FeaturePredictor(module, context.predictor_optimiser())
            like = context.place(torch.zeros(()))
            self.mixer = HiddenMixer(predictor, features, like, context.config.mixing)


class CellBlock(ModuleBlock):
    """A GRU or LSTM cell, whose state goes from time step to time step."""

    def _call(self, graph: _Graph, inputs: Tensors, packing: Packing | None) -> Tensors:
        outputs = []
        for x, rows in time_steps(inputs[0], packing, len(graph.state[0]) if graph.state else None):
            state = graph.state if rows is None else tuple(s[rows] for s in graph.state)
            output = self._apply(graph, x, call_argument(state) if state else None)
            graph.state = as_tensors(output, self.name)
            outputs.append(graph.state[0])
        return (join(outputs),)


def _features_first(output: Tensor) -> Tensor:
    """A view as [features, ..., samples]. The features are an image's channels, else the last
    dimension."""
    output = output[:, None] if output.ndim == 1 else output
    return output.movedim((1 if output.ndim > 3 else -1, 0), (0, -1))
