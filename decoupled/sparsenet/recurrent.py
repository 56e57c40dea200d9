"""A recurrent SparseNet layer, mixed at every time step of backpropagation through time."""

from functools import cached_property

import torch
from torch import Tensor

from decoupled.batch import Packing, time_steps
from decoupled.blocks.block import BlockContext, Tape
from decoupled.sparsenet.kernels import Signal, TimeStep
from decoupled.sparsenet.layer import SparseLayer, draw_distinct, rows_of
from decoupled.tensors import Gradients, Named, Tensors, plus


class RecurrentLayer(SparseLayer):
    """A layer whose neurons read its own last output, and the output of the block below."""

    EPSILON = 1e-12
    rho = 0.0  # `mixing.rho`, which the rule that gives it a predictor sets

    @classmethod
    def on_embedding(cls, context: BlockContext) -> "RecurrentLayer":
        """Only the first neurons see the embedding. The others hold no weights for it."""
        model, own = context.model, _parent_rows(context, "wiring")
        size, seeing = model.width * model.neuron_dim, model.input_neurons
        embedding = torch.arange(size, size + model.embedding).expand(seeing, -1)
        banks = [torch.cat([own[:seeing], embedding], 1), own[seeing:]]
        return cls(context, [bank for bank in banks if len(bank)], size + model.embedding, False)

    @classmethod
    def on_layer(cls, context: BlockContext) -> "RecurrentLayer":
        size = context.model.width * context.model.neuron_dim
        rows = [_parent_rows(context, "wiring"), size + _parent_rows(context, "wiring below")]
        return cls(context, [torch.cat(rows, 1)], 2 * size, False)

    def forward(self, tape: Tape, inputs: Tensors, packing: Packing | None) -> Tensors:
        carry, below = tape.carry, inputs[0]
        if packing and self.name in packing.memory:
            carry.state = packing.memory[self.name]["state"].T
        before = None if carry.state is None else carry.state.shape[1]
        steps = [TimeStep(x.shape[0], rows) for x, rows in time_steps(below, packing, before)]
        output, traces = self.kernel.forward_in_time(
            self.wiring, tape.values["neurons"], carry.state, below.T, steps, keep=tape.training
        )
        carry.state = output[:, -steps[-1].samples :] if steps[1:] else output
        if tape.training:
            tape.saved += traces
            carry.steps += steps
        return (output.T,)

    def memory(self, tape: Tape) -> Named:
        return {"state": tape.carry.state.T}

    def backward(self, tape: Tape, received: Gradients, *, own: bool, learn: bool) -> Gradients:
        prediction, above = tape.prediction, received[0] if received else None
        weights, schedule, predicted = tape.values["neurons"], [], None
        if prediction and prediction.lam is not None and (own or above is not None):
            schedule = self.lambda_schedule(prediction.lam, len(tape.saved))
            predicted = prediction.trusted() if own else None
        if above is not None:
            g = self.as_signal(above).clone(memory_format=torch.contiguous_format)
        elif predicted is not None:
            g = predicted.new_zeros(predicted.shape)
        else:
            return ()
        mixed, below = self.kernel.backward_in_time(
            self.wiring, weights, tape.saved, tape.carry.steps, g, schedule, predicted
        )
        if prediction:
            prediction.received = plus(prediction.received, g)
            if prediction.scale is None:  # the paper fits this predictor to the mixed gradient
                prediction.mixed = plus(prediction.mixed, mixed)
        if learn and not self.weights.frozen:
            self._neurons.add_signal(Signal(self.view(tape), mixed))
        return (below.T,) if self.context.passes_down else ()

    def lambda_schedule(self, last: Tensor, length: int) -> list[Tensor]:
        """Going back in time, a neuron's λ rises by rho times its children's mean 1 - λ: their
        predictions are already in its gradient."""
        return self.kernel.schedule(last, self._children, self.rho, length)

    @cached_property
    def _children(self) -> Tensor:
        """[neuron, child]: a row is the mean over that neuron's children, or zero."""
        q, width = self.wiring.q, self.wiring.neurons
        count = self.context.model.parents * q
        parents = torch.cat([bank[:, :count:q] for bank in self.wiring.banks]) // q
        reads = self.weights.values["neurons"].new_zeros(width, width).scatter_(1, parents, 1.0)
        return reads.T / reads.sum(0).clamp(min=1)[:, None]


def _parent_rows(context: BlockContext, purpose: str) -> Tensor:
    model = context.model
    parents = draw_distinct(context.draws(purpose), model.width, model.width, model.parents)
    return rows_of(parents, model.neuron_dim)
