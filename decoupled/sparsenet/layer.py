"""A feed-forward SparseNet layer."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from decoupled.batch import Packing
from decoupled.blocks.block import Block, BlockContext, Tape
from decoupled.optimisation.optimisers import Optimiser
from decoupled.sparsenet.adam import optimiser_on
from decoupled.sparsenet.block import kernel_of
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
    """Neurons that each read a few rows of their input, and mix affine maps of them."""

    EPSILON = 1e-6  # as `Predictor.epsilon`

    def __init__(
        self, context: BlockContext, banks: Sequence[Tensor], sources: int, residual: bool
    ) -> None:
        model = context.model
        placed = tuple(bank.to(context.device) for bank in banks)
        self.wiring = Wiring(placed, sources, model.neuron_dim, model.slots, residual)
        self.kernel, flat = kernel_of(context), self._draw(context, predictor=False)
        optimiser = optimiser_on(self.kernel, context.recipe)
        self._neurons = NeuronWeights(flat, optimiser, self.kernel, self.wiring, predictor=False)
        self._wired = [self._neurons]
        super().__init__(
            context, self._neurons, {f"wiring{k}": bank for k, bank in enumerate(placed)}
        )

    @classmethod
    def first(cls, context: BlockContext, inputs: int) -> "SparseLayer":
        model = context.model
        count = model.neuron_dim * model.parents
        rows = draw_distinct(context.draws("wiring"), model.width, inputs, count)
        return cls(context, [rows], inputs, residual=False)

    @classmethod
    def later(cls, context: BlockContext) -> "SparseLayer":
        model = context.model
        parents = draw_distinct(context.draws("wiring"), model.width, model.width, model.parents)
        q = model.neuron_dim
        return cls(context, [rows_of(parents, q)], model.width * q, residual=True)

    def begin(self, step: int, *, training: bool = True) -> Tape:
        tape = super().begin(step, training=training)
        tape.carry = Carry()
        return tape

    def forward(self, tape: Tape, inputs: Tensors, packing: Packing | None) -> Tensors:
        output, trace = self.kernel.forward(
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
        kernel, weights = self.kernel, tape.values["neurons"]
        pieces = zip(traces, signal.split_with_sizes([t.samples for t in traces], 2), strict=True)
        below = join([kernel.backward(self.wiring, weights, *piece) for piece in pieces], 1).T
        return (below.unflatten(1, tape.inputs[0][0].shape[1:]),)

    def view(self, tape: Tape) -> Sequence[Trace]:
        tape.carry.joined = tape.carry.joined or self.kernel.join(tape.saved)
        return tape.carry.joined

    def as_signal(self, output: Tensor) -> Tensor:
        return output.T.unflatten(0, (-1, self.wiring.q))

    def load_buffers(self, buffers: Named) -> None:
        """Stored wiring wins over drawn wiring, so that stored weights never depend on NumPy."""
        self.buffers = buffers
        banks = tuple(buffers[f"wiring{k}"] for k in range(len(buffers)))
        self.wiring = dataclasses.replace(self.wiring, banks=banks)
        for weights in self._wired:
            weights.wiring = self.wiring

    def predictor_neurons(self, optimiser: Optimiser, *, random: bool) -> NeuronWeights:
        """Weights for a predictor that is wired as this layer is. Unless `random`, they are 0."""
        if random:
            flat = self._draw(self.context, predictor=True)
        else:
            flat = self.context.place(torch.zeros(self.wiring.size(predictor=True)))
        self._wired.append(NeuronWeights(flat, optimiser, self.kernel, self.wiring, predictor=True))
        return self._wired[-1]

    def _draw(self, context: BlockContext, *, predictor: bool) -> Tensor:
        """Normal(0, 1 / d)."""
        draws = context.draws("predictor" if predictor else "weights")
        size = self.wiring.size(predictor=predictor)
        flat = torch.from_numpy(draws.standard_normal(size, np.float32) * self.wiring.scale)
        if not predictor:
            for matrix in self.wiring.matrices(flat):
                matrix[:, : self.wiring.slots, -1] = 0
        return context.place(flat)
