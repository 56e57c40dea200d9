"""What a kernel does. Tensors are laid out as [neurons, q, samples], with the samples last."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from decoupled.sparsenet.kernels.routines import Routines
from decoupled.sparsenet.kernels.wiring import Wiring
from decoupled.tensors import join


class Trace(NamedTuple):
    """What one forward pass leaves for the other passes."""

    samples: int
    saved: Any  # private to the kernel that made it


class Signal(NamedTuple):
    """A gradient at the output of one or more forward passes, joined along the samples."""

    traces: Sequence[Trace]
    values: Tensor  # [neurons, q, samples]


class TimeStep(NamedTuple):
    """Its place in a batch of sequences."""

    samples: int
    # The sample of the time step before that each continues, or -1 for none. None is all of them.
    survivors: Tensor | None

    def indices(self) -> Tensor:
        """The survivors, as a compiled kernel reads them."""
        assert self.survivors is not None
        return self.survivors.long().contiguous().view(self.samples)


@dataclass(frozen=True)
class AdamStep:
    """One step of Adam with PyTorch's defaults but for `beta`. The moments change in place."""

    value: Tensor
    result: Tensor  # may be `value` itself
    first: Tensor
    second: Tensor
    count: int  # from 1
    lr: float
    beta: float = 0.9  # the decay of the first moment

    @property
    def factors(self) -> tuple[float, float, float, float]:
        """a and b, for a step of a first / (b sqrt(second) + 1e-8); then beta and 1 - beta."""
        rate, root = self.lr / (1 - self.beta**self.count), (1 - 0.999**self.count) ** -0.5
        return rate, root, self.beta, 1 - self.beta


class Kernel(ABC):
    """The arithmetic of a layer of neurons. `Wiring` describes the flat weights."""

    name: str
    routines: Routines = Routines()

    @abstractmethod
    def forward(
        self, wiring: Wiring, weights: Tensor, source: Tensor, *, keep: bool = True
    ) -> tuple[Tensor, Trace]:
        """Turn `source` [sources, samples] into the output [neurons * q, samples]."""

    @abstractmethod
    def predict(self, wiring: Wiring, weights: Tensor, traces: Sequence[Trace]) -> Tensor:
        """The predictor's output, [neurons, q, samples]."""

    @abstractmethod
    def backward(self, wiring: Wiring, weights: Tensor, trace: Trace, gradient: Tensor) -> Tensor:
        """Pull a gradient [neurons, q, samples] back to the source, [sources, samples]."""

    @abstractmethod
    def gradient(self, wiring: Wiring, signals: Sequence[Signal], *, predictor: bool) -> Tensor:
        """The flat gradient of the policy's or the predictor's weights, summed over `signals`."""

    @abstractmethod
    def descend(
        self, wiring: Wiring, signals: Sequence[Signal], step: AdamStep, *, predictor: bool
    ) -> None:
        """`gradient` and `adam` in one."""

    @abstractmethod
    def adam(self, step: AdamStep, gradient: Tensor, scale: Tensor | None = None) -> None:
        """Take the step on `gradient` times `scale`."""

    @abstractmethod
    def moments(
        self, wiring: Wiring, traces: Sequence[Trace], received: Tensor, predicted: Tensor
    ) -> Tensor:
        """Per neuron, [4, neurons]: Σ|e|², Σ<w, e>, |Σe|² and <Σw, Σe> over the samples.

        w and w + e are a sample's parameter gradients from `received` and from `predicted`,
        each scaled to unit length inside the outer tanh.
        """

    def join(self, traces: Sequence[Trace]) -> Sequence[Trace]:
        """The same samples, in traces of the size at which this kernel is fastest."""
        return traces

    def forward_in_time(
        self,
        wiring: Wiring,
        weights: Tensor,
        state: Tensor | None,
        below: Tensor,
        steps: Sequence[TimeStep],
        *,
        keep: bool = True,
    ) -> tuple[Tensor, list[Trace]]:
        """Some time steps of a recurrent layer, joined along the samples, with a trace for each.

        A time step's source is the output of the one before, and under that its samples of
        `below`. `state` is the output before the first; None is zero.
        """
        outputs, traces = [], []
        pieces = below.split_with_sizes([step.samples for step in steps], 1)
        for step, piece in zip(steps, pieces, strict=True):
            state, trace = self._time_step(wiring, weights, state, piece, step, keep)
            outputs.append(state)
            traces.append(trace)
        return join(outputs, 1), traces

    def backward_in_time(
        self,
        wiring: Wiring,
        weights: Tensor,
        traces: Sequence[Trace],
        steps: Sequence[TimeStep],
        received: Tensor,
        schedule: Sequence[Tensor] = (),
        predicted: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Backpropagation through time. Returns the mixed gradient, and the gradient at `below`.

        `received` is contiguous. It starts as what came from above, and gains what each time step
        sends back to the one before. At time t it is mixed with `predicted` (None is zero) by
        `schedule[t]`, [neurons] (with none, by 1).
        """
        counts, size, below = [trace.samples for trace in traces], wiring.outputs, []
        mixed = torch.empty_like(received) if schedule else received
        gs, mixes = received.split_with_sizes(counts, 2), mixed.split_with_sizes(counts, 2)
        ps = () if predicted is None else predicted.split_with_sizes(counts, 2)
        for t in reversed(range(len(traces))):
            if schedule and ps:
                torch.lerp(ps[t], gs[t], schedule[t].view(-1, 1, 1), out=mixes[t])
            elif schedule:
                torch.mul(gs[t], schedule[t].view(-1, 1, 1), out=mixes[t])
            at_source = self.backward(wiring, weights, traces[t], mixes[t])
            earlier, picked = at_source[:size].view(gs[t].shape), steps[t].survivors
            if t and picked is None:
                gs[t - 1].add_(earlier)
            elif t and picked is not None:
                gs[t - 1].index_add_(2, picked.clamp(min=0), earlier.where(picked >= 0, 0))
            below.append(at_source[size:])
        return mixed, torch.cat(below[::-1], 1)

    def schedule(self, last: Tensor, children: Tensor, rho: float, steps: int) -> list[Tensor]:
        """For each time step, λ_t = min(1, λ_t+1 + rho `children` (1 - λ_t+1)), up to `last`."""
        rows = [last]
        for _ in range(steps - 1):
            rows.append(rows[-1].addmv(children, 1 - rows[-1], alpha=rho).clamp_(max=1))
        return rows[::-1]

    def _time_step(
        self,
        wiring: Wiring,
        weights: Tensor,
        state: Tensor | None,
        below: Tensor,
        step: TimeStep,
        keep: bool,
    ) -> tuple[Tensor, Trace]:
        if state is None:
            state = below.new_zeros(wiring.outputs, step.samples)
        elif step.survivors is not None:
            state = state.index_select(1, step.survivors.clamp(min=0)).where(step.survivors >= 0, 0)
        return self.forward(wiring, weights, torch.cat([state, below]), keep=keep)
