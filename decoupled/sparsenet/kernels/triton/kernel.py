"""The host's side of the Triton kernel: it checks tensors, and launches the programs."""

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from decoupled.sparsenet.kernels.interface import AdamStep, Kernel, Signal, TimeStep, Trace
from decoupled.sparsenet.kernels.triton import passes, sums
from decoupled.sparsenet.kernels.triton.routines import TritonRoutines
from decoupled.sparsenet.kernels.triton.tables import Tables, make_tables
from decoupled.sparsenet.kernels.triton.tiles import contiguous, launch, require, tiles
from decoupled.sparsenet.kernels.wiring import Wiring
from decoupled.tensors import join


class TritonKernel(Kernel):
    """A trace holds one tensor, [rows, samples], as `neuron.Neuron` describes it.

    Where a program has no use for a pointer, it is given any tensor of the right dtype.
    """

    name = "triton"
    routines = TritonRoutines()

    def __init__(self) -> None:
        self._known: WeakKeyDictionary[Wiring, Tables] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return TritonKernel, ()

    def forward(
        self, wiring: Wiring, weights: Tensor, source: Tensor, *, keep: bool = True
    ) -> tuple[Tensor, Trace]:
        step = TimeStep(source.shape[1], None)
        return self._forward(wiring, weights, source.new_empty(0, 0), source, step, keep)

    def join(self, traces: Sequence[Trace]) -> Sequence[Trace]:
        return [_joined(traces)]

    def predict(self, wiring: Wiring, weights: Tensor, traces: Sequence[Trace]) -> Tensor:
        trace, own = _joined(traces), contiguous(weights, wiring.size(predictor=True))
        output = own.new_empty(wiring.neurons, wiring.q, trace.samples)
        grid = wiring.neurons, tiles(trace.samples, passes.SAMPLES)
        launch(passes.predict, grid, *self._layer(wiring, trace), own, output)
        return output

    def backward(self, wiring: Wiring, weights: Tensor, trace: Trace, gradient: Tensor) -> Tensor:
        n, step = trace.samples, gradient.stride(1)
        if gradient.stride() != (wiring.q * step, step, 1):  # one time step of a signal is fine
            gradient, step = gradient.contiguous(), n
        require(gradient, wiring.neurons, wiring.q, n)
        output = gradient.new_empty(wiring.sources, n)
        rest = wiring.residual, output, wiring.sources
        self._gather(passes.backward, wiring, weights, trace, gradient, step, *rest)
        return output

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
        counts = [trace.samples for trace in traces]
        mixed = _in_place(received, wiring.neurons, wiring.q, offset := sum(counts))
        if schedule:
            each = zip(schedule, counts, strict=True)
            lam = join([contiguous(row, wiring.neurons).expand(n, 1, -1) for row, n in each])
            lam = lam.permute(2, 1, 0)
            mixed = torch.empty_like(received)
            if predicted is None:
                torch.mul(received, lam, out=mixed)
            else:
                torch.lerp(predicted, received, lam, out=mixed)
        below = received.new_empty(wiring.sources - wiring.outputs, offset)
        for t in reversed(range(len(traces))):
            offset -= counts[t]
            self._gather(
                *(passes.backward_in_time, wiring, weights, traces[t], mixed, received.shape[2]),
                *(received, wiring.outputs, below, len(below), offset, counts[t - 1] if t else 0),
                *self._thinning(wiring, steps[t]),
                *((schedule[t - 1], True) if schedule else (received, False)),
            )
        return mixed, below

    def schedule(self, last: Tensor, children: Tensor, rho: float, steps: int) -> list[Tensor]:
        width = len(last)
        given = contiguous(last, width), contiguous(children, width, width)
        result = last.new_empty(steps, width)
        launch(passes.schedule, (1,), result, *given, width, steps, float(rho))
        return list(result.unbind())

    def gradient(self, wiring: Wiring, signals: Sequence[Signal], *, predictor: bool) -> Tensor:
        return self._sum(wiring, signals, predictor, None)

    def descend(
        self, wiring: Wiring, signals: Sequence[Signal], step: AdamStep, *, predictor: bool
    ) -> None:
        self._sum(wiring, signals, predictor, step)

    def adam(self, step: AdamStep, gradient: Tensor, scale: Tensor | None = None) -> None:
        shape, size = step.value.shape, gradient.numel()
        gradient = contiguous(gradient, *shape)
        factor = gradient.new_empty(1, dtype=torch.float64) if scale is None else scale.double()
        grid = (tiles(size, sums.ELEMENTS),)
        launch(sums.adam, grid, *_adam(step, *shape), gradient, size, factor, scale is not None)

    def moments(
        self, wiring: Wiring, traces: Sequence[Trace], received: Tensor, predicted: Tensor
    ) -> Tensor:
        trace, output = _joined(traces), received.new_empty(4, wiring.neurons)
        pair = (_signal(wiring, trace, values) for values in (received, predicted))
        launch(sums.moments, (wiring.neurons,), *self._layer(wiring, trace), *pair, output)
        return output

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
            state = below.new_empty(wiring.outputs, 0)
        elif step.survivors is None:
            require(state, wiring.outputs, step.samples)
        return self._forward(wiring, weights, state, below, step, keep)

    def _forward(
        self,
        wiring: Wiring,
        weights: Tensor,
        state: Tensor,
        below: Tensor,
        step: TimeStep,
        keep: bool,
    ) -> tuple[Tensor, Trace]:
        n = below.shape[1]
        require(below, wiring.sources - len(state), n)
        kept = wiring.height(predictor=False) + wiring.slots + 2 * wiring.q
        trace = Trace(n, below.new_empty(wiring.columns + wiring.neurons * kept, n))
        output = below.new_empty(wiring.outputs, n)
        launch(
            passes.forward,
            (wiring.neurons, tiles(n, passes.SAMPLES)),
            *self._layer(wiring, trace),
            *(
                contiguous(weights, wiring.size(predictor=False)),
                wiring.rows,
                wiring.residual,
                output,
            ),
            *(contiguous(state, *state.shape), *state.shape, *self._thinning(wiring, step)),
            *(below, len(below), *below.stride()),
        )
        return output, trace if keep else Trace(n, None)

    def _gather(
        self,
        program: Any,
        wiring: Wiring,
        weights: Tensor,
        trace: Trace,
        signal: Tensor,
        step: int,
        *rest: object,
    ) -> None:
        _, bands, readers, band = self._tables(wiring)
        grid = len(bands) - 1, tiles(trace.samples, passes.SAMPLES)
        given = (
            contiguous(weights, wiring.size(predictor=False)),
            signal,
            step,
            bands,
            readers,
            band,
        )
        launch(program, grid, *self._layer(wiring, trace), *given, *rest)

    def _sum(
        self, wiring: Wiring, signals: Sequence[Signal], predictor: bool, step: AdamStep | None
    ) -> Tensor:
        """One launch for every two signals. The last one takes the `step`, if there is one."""
        total = signals[0].values.new_empty(wiring.size(predictor=predictor))
        adam = _adam(step or AdamStep(total, total, total, total, 1, 0.0), len(total))
        widest = max(bank.shape[1] for bank in wiring.banks) + 1
        height = wiring.height(predictor=predictor)
        grid = wiring.neurons, tiles(height, sums.ROWS), tiles(widest, sums.COLUMNS)
        traces = [_joined(signal.traces) for signal in signals]
        values = [_signal(wiring, t, s.values) for t, s in zip(traces, signals, strict=True)]
        for k in range(0, len(signals), 2):
            other = total, 0, total
            if k + 1 < len(signals):
                other = traces[k + 1].saved, traces[k + 1].samples, values[k + 1]
            descends = step is not None and k + 2 >= len(signals)
            given = values[k], *other, predictor, total, k > 0, descends
            launch(sums.gradient, grid, *self._layer(wiring, traces[k]), *given, *adam)
        return total

    def _layer(self, wiring: Wiring, trace: Trace) -> tuple[Any, ...]:
        """The arguments with which every program over a layer begins."""
        starts = self._tables(wiring).starts
        return trace.saved, trace.samples, starts, wiring.q, wiring.slots, wiring.scale

    def _thinning(self, wiring: Wiring, step: TimeStep) -> tuple[Tensor, bool]:
        return (wiring.rows, False) if step.survivors is None else (step.indices(), True)

    def _tables(self, wiring: Wiring) -> Tables:
        if wiring not in self._known:
            # With bands of q rows, a band's readers are one neuron's children.
            self._known[wiring] = make_tables(wiring, min(wiring.q, passes.BAND.value))
        return self._known[wiring]


def _in_place(tensor: Tensor, *shape: int) -> Tensor:
    """For a program to write, so a copy would not do."""
    if not tensor.is_contiguous():
        raise ValueError(f"the Triton kernel needs a contiguous tensor, not {tensor.stride()}")
    return require(tensor, *shape)


def _signal(wiring: Wiring, trace: Trace, values: Tensor) -> Tensor:
    return contiguous(values, wiring.neurons, wiring.q, trace.samples)


def _joined(traces: Sequence[Trace]) -> Trace:
    return Trace(sum(t.samples for t in traces), join([t.saved for t in traces], 1))


def _adam(step: AdamStep, *shape: int) -> tuple[Any, ...]:
    tensors = step.value, step.result, step.first, step.second
    return *(_in_place(tensor, *shape) for tensor in tensors), *step.factors
