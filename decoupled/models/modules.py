"""Any `nn.Module` as a block."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from decoupled.config import import_factory
from decoupled.mixing.mixer import HiddenMixer
from decoupled.mixing.predictors import FeaturePredictor, linear_predictor
from decoupled.models.block import Block, BlockContext, Tape
from decoupled.optimisation.optimisers import Named
from decoupled.optimisation.weights import Weights
from decoupled.seeds import seeded_torch
from decoupled.tensors import Gradients, State, Tensors, as_tensors, call_argument, join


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

    def forward(self, run: Tape, inputs: Tensors, survivors: Tensor | None) -> Tensors:
        if run.carry is None:
            values = {
                k: v.detach().requires_grad_(k in self._trained) for k, v in run.values.items()
            }
            run.carry = _Graph(values, {k: v.clone() for k, v in run.buffers.items()})
        wanted = run.training and self.context.passes_down
        leaves = [x.detach().requires_grad_(wanted and x.is_floating_point()) for x in inputs]
        draws = self.context.draws("forward", run.step, len(run.saved))
        with torch.set_grad_enabled(run.training), seeded_torch(draws, self.context.device):
            copies = tuple(x.clone() for x in leaves)  # the module may work in place
            if run.training:
                outputs = self._call(run.carry, copies, survivors)
            else:
                with evaluating(self._module):
                    outputs = self._call(run.carry, copies, survivors)
        run.saved.append((leaves, outputs))
        return tuple(output.detach() for output in outputs)

    def close(self, run: Tape) -> None:
        self.buffers = {name: buffer.detach() for name, buffer in run.carry.buffers.items()}
        if self.mixer is None and run.outputs[0][0].is_floating_point():
            self._attach_predictor(len(self.as_signal(run.outputs[0][0])))
        super().close(run)

    def pull_back(self, run: Tape, gradients: Gradients, *, learn: bool) -> Gradients:
        roots: list[Tensor] = []
        seeds: list[Tensor] = []
        for k, gradient in enumerate(gradients):
            ticks = [outputs[k] for _, outputs in run.saved]
            if gradient is not None and ticks[0].requires_grad:
                roots += ticks
                seeds += gradient.split([len(t) for t in ticks]) if ticks[1:] else [gradient]
        inputs = [leaf for leaves, _ in run.saved for leaf in leaves if leaf.requires_grad]
        trained = {name: run.carry.parameters[name] for name in self._trained if learn}
        if not roots or not (inputs or trained):
            return ()
        leaves = [*inputs, *trained.values()]
        found = torch.autograd.grad(roots, leaves, seeds, retain_graph=True, allow_unused=True)
        gradient_of = dict(zip(leaves, found, strict=True))
        for name, leaf in trained.items():
            if (gradient := gradient_of[leaf]) is not None:
                self.weights.add(name, gradient)
        by_input = zip(*(map(gradient_of.get, leaves) for leaves, _ in run.saved), strict=True)
        return tuple(None if ticks[0] is None else join(ticks) for ticks in by_input)

    def view(self, run: Tape) -> Any:
        return (
            super().view(run) if self.context.is_head else self.as_signal(run.joined(run.outputs))
        )

    def as_signal(self, output: Tensor) -> Tensor:
        moved = _features_first(output)
        return moved.reshape(len(moved), -1, moved.shape[-1])

    def from_signal(self, run: Tape, signal: Tensor) -> Tensor:
        like = run.outputs[0][0]
        gradient = signal.new_empty(signal.shape[-1], *like.shape[1:])
        moved = _features_first(gradient)
        moved.copy_(signal.reshape(moved.shape))
        return gradient

    def restore(self, state: State) -> None:
        if state["mixer"] and self.mixer is None:
            self._attach_predictor(len(state["mixer"]["controller"]["lambda"]))
        super().restore(state)

    def _call(self, graph: _Graph, inputs: Tensors, survivors: Tensor | None) -> Tensors:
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
    """A GRU or LSTM cell, whose state goes from tick to tick."""

    def _call(self, graph: _Graph, inputs: Tensors, survivors: Tensor | None) -> Tensors:
        state = graph.state if survivors is None else tuple(s[survivors] for s in graph.state)
        output = self._apply(graph, inputs[0], call_argument(state) if state else None)
        graph.state = as_tensors(output, self.name)
        return graph.state[:1]


def _features_first(output: Tensor) -> Tensor:
    """A view as [features, ..., samples]. The features are an image's channels, else the last
    dimension."""
    output = output[:, None] if output.ndim == 1 else output
    return output.movedim((1 if output.ndim > 3 else -1, 0), (0, -1))
