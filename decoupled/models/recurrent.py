"""A recurrent SparseNet layer, mixed at every time step of backpropagation through time."""

from functools import cached_property

import torch
from torch import Tensor

from decoupled.batch import Packing, time_steps
from decoupled.kernels import Signal
from decoupled.models.block import BlockContext, Tape
from decoupled.models.sparse import SparseLayer, draw_distinct, rows_of
from decoupled.tensors import Gradients, Tensors, join, plus


class RecurrentLayer(SparseLayer):
    """Its source is its own last output, and under that the block below."""

    EPSILON = 1e-12

    @classmethod
    def on_embedding(cls, context: BlockContext) -> "RecurrentLayer":
        """Only the first neurons see the embedding. The others hold no weights for it."""
        model, own = context.config.model, _parent_rows(context, "wiring")
        size, seeing = model.width * model.neuron_dim, model.input_neurons
        embedding = torch.arange(size, size + model.embedding).expand(seeing, -1)
        banks = [torch.cat([own[:seeing], embedding], 1), own[seeing:]]
        return cls(context, [bank for bank in banks if len(bank)], size + model.embedding, False)

    @classmethod
    def on_layer(cls, context: BlockContext) -> "RecurrentLayer":
        size = context.config.model.width * context.config.model.neuron_dim
        rows = [_parent_rows(context, "wiring"), size + _parent_rows(context, "wiring below")]
        return cls(context, [torch.cat(rows, 1)], 2 * size, False)

    def forward(self, tape: Tape, inputs: Tensors, packing: Packing | None) -> Tensors:
        if tape.carry is None:
            tape.carry = None, []
        (state, continued), states = tape.carry, []
        for below, rows in time_steps(
            inputs[0], packing, None if state is None else state.shape[1]
        ):
            if state is None:
                state = below.new_zeros(self._size, len(below))
            if rows is not None:
                state = state.index_select(1, rows)
            continued.append(rows)
            states.append(state := self._fire(tape, torch.cat([state, below.T])))
        tape.carry = state, continued
        return (join(states, 1).T,)

    def backward(self, tape: Tape, received: Gradients, *, own: bool, learn: bool) -> Gradients:
        prediction, above = tape.prediction, received[0] if received else None
        lam = prediction.lam if prediction else None
        learn = learn and not self.weights.frozen
        if above is None and not (own and lam is not None):
            return ()
        if above is None:
            above = tape.values["neurons"].new_zeros(self._size, tape.samples).T
        size, length, kernel = self._size, len(tape.saved), self.context.kernel
        # g starts as what came from above, and gains what each time step sends back to the one before.
        g = self.as_signal(above).clone(memory_format=torch.contiguous_format)
        mixed = g if lam is None else torch.empty_like(g)
        gs, mixes, below = self._by_trace(tape, g), self._by_trace(tape, mixed), []
        if prediction and lam is not None:
            schedule = torch.stack(self.lambda_schedule(lam, length))[:, :, None, None].unbind()
            ps = self._by_trace(tape, prediction.trusted()) if own else None
        for t in reversed(range(length)):
            if lam is not None and ps:
                torch.lerp(ps[t], gs[t], schedule[t], out=mixes[t])
            elif lam is not None:
                torch.mul(gs[t], schedule[t], out=mixes[t])
            at_source = kernel.backward(
                self.wiring, tape.values["neurons"], tape.saved[t], mixes[t]
            )
            earlier, rows = at_source[:size].view(gs[t].shape), tape.carry[1][t]
            if t and rows is None:
                gs[t - 1].add_(earlier)
            elif t:
                gs[t - 1].index_add_(2, rows, earlier)
            below.append(at_source[size:])
        if prediction:
            prediction.received = plus(prediction.received, g)
            if prediction.scale is None:  # the paper fits this predictor to the mixed gradient
                prediction.mixed = plus(prediction.mixed, mixed)
        if learn:
            self._neurons.add_signal(Signal(tape.saved, mixed))
        return (torch.cat(below[::-1], 1).T,) if self.context.passes_down else ()

    def lambda_schedule(self, last: Tensor, length: int) -> list[Tensor]:
        """Going back in time, a neuron's λ rises by rho times its children's mean 1 - λ: their
        predictions are already in its gradient."""
        schedule, rho = [last], self.context.config.mixing.rho
        for _ in range(length - 1):
            later = schedule[-1]
            schedule.append(later.addmv(self._children, 1 - later, alpha=rho).clamp_(max=1))
        return schedule[::-1]

    @cached_property
    def _children(self) -> Tensor:
        """[neuron, child]: a row is the mean over that neuron's children, or zero."""
        q, width = self.wiring.q, self.wiring.neurons
        count = self.context.config.model.parents * q
        parents = torch.cat([bank[:, :count:q] for bank in self.wiring.banks]) // q
        reads = self.weights.values["neurons"].new_zeros(width, width).scatter_(1, parents, 1.0)
        return reads.T / reads.sum(0).clamp(min=1)[:, None]

    @property
    def _size(self) -> int:
        return self.wiring.neurons * self.wiring.q

    def _random_predictor(self) -> bool:
        return False


def _parent_rows(context: BlockContext, purpose: str) -> Tensor:
    model = context.config.model
    parents = draw_distinct(context.draws(purpose), model.width, model.width, model.parents)
    return rows_of(parents, model.neuron_dim)
