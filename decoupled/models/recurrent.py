"""A recurrent SparseNet layer, mixed at every time step of backpropagation through time."""

from functools import cached_property

import torch
from torch import Tensor

from decoupled.kernels import Signal
from decoupled.models.block import BlockContext, Tape
from decoupled.models.sparse import SparseLayer, draw_distinct, rows_of
from decoupled.tensors import Gradients, Tensors, plus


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

    def forward(self, run: Tape, inputs: Tensors, survivors: Tensor | None) -> Tensors:
        below = inputs[0].T
        if run.carry is None:
            run.carry = below.new_zeros(self._size, below.shape[1]), []
        state, survivals = run.carry
        if survivors is not None:
            state = state.index_select(1, survivors)
        survivals.append(survivors)
        run.carry = self._fire(run, torch.cat([state, below])), survivals
        return (run.carry[0].T,)

    def backward(self, run: Tape, received: Gradients, *, own: bool, learn: bool) -> Gradients:
        guess, above = run.guess, received[0] if received else None
        lam = guess.lam if guess else None
        learn = learn and not self.weights.frozen
        if above is None and not (own and lam is not None):
            return ()
        if above is None:
            above = run.values["neurons"].new_zeros(self._size, run.samples).T
        size, ticks, kernel = self._size, len(run.saved), self.context.kernel
        # g starts as what came from above, and gains what each tick sends back to the one before.
        g = self.as_signal(above).clone(memory_format=torch.contiguous_format)
        mixed = g if lam is None else torch.empty_like(g)
        gs, mixes, below = self._by_tick(run, g), self._by_tick(run, mixed), []
        if guess and lam is not None:
            schedule = torch.stack(self.lambda_schedule(lam, ticks))[:, :, None, None].unbind()
            ps = self._by_tick(run, guess.trusted()) if own else None
        for t in reversed(range(ticks)):
            if lam is not None and ps:
                torch.lerp(ps[t], gs[t], schedule[t], out=mixes[t])
            elif lam is not None:
                torch.mul(gs[t], schedule[t], out=mixes[t])
            at_source = kernel.backward(self.wiring, run.values["neurons"], run.saved[t], mixes[t])
            earlier, survivors = at_source[:size].view(gs[t].shape), run.carry[1][t]
            if t and survivors is None:
                gs[t - 1].add_(earlier)
            elif t:
                gs[t - 1].index_add_(2, survivors, earlier)
            below.append(at_source[size:])
        if guess:
            guess.received = plus(guess.received, g)
            if guess.scale is None:  # the paper fits this predictor to the mixed gradient
                guess.mixed = plus(guess.mixed, mixed)
        if learn:
            self._own.add_signal(Signal(run.saved, mixed))
        return (torch.cat(below[::-1], 1).T,) if self.context.passes_down else ()

    def lambda_schedule(self, last: Tensor, ticks: int) -> list[Tensor]:
        """Going back in time, a neuron's λ rises by rho times its children's mean 1 - λ: their
        predictions are already in its gradient."""
        schedule, rho = [last], self.context.config.mixing.rho
        for _ in range(ticks - 1):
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
