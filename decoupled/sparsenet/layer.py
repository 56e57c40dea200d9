"""A feed-forward SparseNet layer."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from decoupled.batch import Packing
from decoupled.blocks.block import Block, BlockContext, Tape
from decoupled.mixing.mixer import HiddenMixer
from decoupled.mixing.predictors import NeuronPredictor
from decoupled.sparsenet.kernels import Signal, TimeStep, Trace, Wiring
from decoupled.sparsenet.weights import NeuronWeights
from decoupled.tensors import Gradients, Named, Tensors, join


def draw_distinct(draws: np.random.Generator, neurons: int, among: int, count: int) -> Tensor:
    picks = [draws.choice(among, count, replace=False) for _ in range(neurons)]
    return torch.from_numpy(np.stack(picks))


def rows_of(parents: Tensor, q: int) -> Tensor:
    """[neurons, P] parents as the [neurons, P q] rows that hold their outputs."""
    return (parents[:, :, None] * q + torch.arange(q)).flatten(1)


@dataclasses.dataclass
class Carry:
    """What a layer keeps of a batch, besides a trace for each chunk or time step."""

    joined: Sequence[Trace] = ()  # those traces, joined once the batch is complete
    state: Tensor | None = None  # a recurrent layer's last output
    steps: list[TimeStep] = dataclasses.field(default_factory=list)


class SparseLayer(Block):
    EPSILON = 1e-6

    def __init__(
        self, context: BlockContext, banks: Sequence[Tensor], sources: int, residual: bool
    ) -> None:
        model = context.config.model
        placed = tuple(bank.to(context.device) for bank in banks)
        self.wiring = Wiring(placed, sources, model.neuron_dim, model.slots, residual)
        flat = self._draw(context, predictor=False)
        self._neurons = NeuronWeights(
            flat, context.optimiser(), context.kernel, self.wiring, predictor=False
        )
        super().__init__(
            context, self._neurons, {f"wiring{k}": bank for k, bank in enumerate(placed)}
        )
        self._attach_predictor()

    @classmethod
    def first(cls, context: BlockContext, inputs: int) -> "SparseLayer":
        model = context.config.model
        count = model.neuron_dim * model.parents
        rows = draw_distinct(context.draws("wiring"), model.width, inputs, count)
        return cls(context, [rows], inputs, residual=False)

    @classmethod
    def later(cls, context: BlockContext) -> "SparseLayer":
        model = context.config.model
        parents = draw_distinct(context.draws("wiring"), model.width, model.width, model.parents)
        q = model.neuron_dim
        return cls(context, [rows_of(parents, q)], model.width * q, residual=True)

    def begin(self, step: int, *, training: bool = True) -> Tape:
        tape = super().begin(step, training=training)
        tape.carry = Carry()
        return tape

    def forward(self, tape: Tape, inputs: Tensors, packing: Packing | None) -> Tensors:
        output, trace = self.context.kernel.forward(
            self.wiring, tape.values["neurons"], inputs[0].flatten(1).T, keep=tape.training
        )
        if tape.training:
            tape.saved.append(trace)
        return (output.T,)

    def pull_back(self, tape: Tape, gradients: Gradients, *, learn: bool) -> Gradients:
        assert gradients[0] is not None
        signal, traces = self.as_signal(gradients[0]), self.view(tape)
        if learn:
            self._neurons.add_signal(Signal(traces, signal))
        if not self.context.passes_down:
            return ()
        kernel, weights = self.context.kernel, tape.values["neurons"]
        pieces = zip(traces, signal.split_with_sizes([t.samples for t in traces], 2), strict=True)
        below = join([kernel.backward(self.wiring, weights, *piece) for piece in pieces], 1).T
        return (below.unflatten(1, tape.inputs[0][0].shape[1:]),)

    def view(self, tape: Tape) -> Sequence[Trace]:
        tape.carry.joined = tape.carry.joined or self.context.kernel.join(tape.saved)
        return tape.carry.joined

    def as_signal(self, output: Tensor) -> Tensor:
        return output.T.unflatten(0, (-1, self.wiring.q))

    def load_buffers(self, buffers: Named) -> None:
        """Stored wiring wins over drawn wiring, so that stored weights never depend on NumPy."""
        self.buffers = buffers
        banks = tuple(buffers[f"wiring{k}"] for k in range(len(buffers)))
        self.wiring = self._neurons.wiring = dataclasses.replace(self.wiring, banks=banks)
        if self.context.mixes:
            self._predicting.wiring = self.wiring

    def _random_predictor(self) -> bool:
        return self.context.config.mixing.controller in ("paper", "fixed")

    def _attach_predictor(self) -> None:
        context, wiring = self.context, self.wiring
        if context.mixes:
            if self._random_predictor():
                flat = self._draw(context, predictor=True)
            else:
                flat = context.place(torch.zeros(wiring.size(predictor=True)))
            optimiser = context.predictor_optimiser()
            self._predicting = NeuronWeights(
                flat, optimiser, context.kernel, wiring, predictor=True
            )
            predictor = NeuronPredictor(self._predicting, self.EPSILON)
            self.mixer = HiddenMixer(predictor, wiring.neurons, flat, context.config.mixing)
            self.mixer.controller.routines = context.kernel.routines

    def _draw(self, context: BlockContext, *, predictor: bool) -> Tensor:
        """Normal(0, 1 / d)."""
        draws = context.draws("predictor" if predictor else "weights")
        size = self.wiring.size(predictor=predictor)
        flat = torch.from_numpy(draws.standard_normal(size, np.float32) * self.wiring.scale)
        if not predictor:
            for matrix in self.wiring.matrices(flat):
                matrix[:, : self.wiring.slots, -1] = 0
        return context.place(flat)
