"""The PyTorch kernel: batched matrix products, for any device and dtype.

Keys, maps and biases share one product, and the banks share everything but the products.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional
from torch.optim.adam import adam

from decoupled.sparsenet.kernels.interface import AdamStep, Kernel, Signal, Trace
from decoupled.sparsenet.kernels.wiring import Wiring
from decoupled.tensors import join

_CACHED_SAMPLES = 128  # on a CPU, a pass over more at once would go through main memory
_tanh_backward = torch.ops.aten.tanh_backward
_softmax_backward = torch.ops.aten._softmax_backward_data
_fused_adam = partial(
    adam,
    fused=True,
    beta2=0.999,
    eps=1e-8,
    weight_decay=0,
    amsgrad=False,
    maximize=False,
)


class _Saved(NamedTuple):
    source: Tensor  # [sources + 1, samples]; the last row is the bias's 1
    alpha: Tensor  # [neurons, slots, samples]
    y: Tensor  # [neurons, slots, q, samples]
    outer: Tensor  # [neurons, q, samples]: tanh(hbar); used only in a residual layer


class BatchedKernel(Kernel):
    name = "torch"

    def forward(
        self, wiring: Wiring, weights: Tensor, source: Tensor, *, keep: bool = True
    ) -> tuple[Tensor, Trace]:
        samples, slots = source.shape[1], wiring.slots
        with_one = functional.pad(source, (0, 0, 0, 1), value=1.0)
        z = _products(wiring, weights, with_one)
        alpha = (z[:, :slots] * wiring.scale).softmax(1)
        y = z[:, slots:].tanh().view(-1, slots, wiring.q, samples)
        h = (alpha.unsqueeze(2) * y).sum(1)
        output = h.tanh_().view(-1, samples) + source if wiring.residual else h.view(-1, samples)
        return output, Trace(samples, keep and _Saved(with_one, alpha, y, h))

    def join(self, traces: Sequence[Trace]) -> Sequence[Trace]:
        runs: list[list[Trace]] = [[]]
        for trace in traces:
            if trace.saved.y.is_cpu and sum(t.samples for t in runs[-1]) >= _CACHED_SAMPLES:
                runs.append([])
            runs[-1].append(trace)
        fields = [zip(*(trace.saved for trace in run), strict=True) for run in runs]
        joined = [_Saved(*(join(field, -1) for field in each)) for each in fields]
        return [Trace(saved.y.shape[-1], saved) for saved in joined]

    def predict(self, wiring: Wiring, weights: Tensor, traces: Sequence[Trace]) -> Tensor:
        outputs = []
        for _, saved in traces:
            values = _products(wiring, weights, saved.source).view_as(saved.y)
            outputs.append(values.mul_(saved.alpha.unsqueeze(2)).sum(1))
        return join(outputs, 2)

    def backward(self, wiring: Wiring, weights: Tensor, trace: Trace, gradient: Tensor) -> Tensor:
        delta = _pull_back(wiring, trace.saved, _inward(wiring, trace.saved, gradient))
        sent = delta.new_empty(wiring.columns, trace.samples)
        shares = zip(wiring.matrices(weights), wiring.by_bank(delta), strict=True)
        for (matrix, share), out in zip(shares, wiring.inputs(sent), strict=True):
            torch.bmm(matrix.mT, share, out=out)
        # A gather, since a GPU would scatter with atomic adds, in no fixed order.
        readers, starts = wiring.readers
        total = torch.embedding_bag(sent, readers, starts, include_last_offset=True)[0]
        return total.add_(gradient.flatten(0, 1)) if wiring.residual else total

    def gradient(self, wiring: Wiring, signals: Sequence[Signal], *, predictor: bool) -> Tensor:
        total = signals[0].values.new_empty(wiring.size(predictor=predictor))
        pieces = (piece for signal in signals for piece in _by_trace(*signal))
        for number, (saved, g) in enumerate(pieces):
            if predictor:
                delta = (saved.alpha.unsqueeze(2) * g.unsqueeze(1)).flatten(1, 2)
            else:
                delta = _pull_back(wiring, saved, _inward(wiring, saved, g))
            _add_outer(wiring, total, delta, _gathered(wiring, saved.source), number)
        if not predictor:
            _drop_key_biases(wiring, total)
        return total

    def descend(
        self, wiring: Wiring, signals: Sequence[Signal], step: AdamStep, *, predictor: bool
    ) -> None:
        self.adam(step, self.gradient(wiring, signals, predictor=predictor))

    def adam(self, step: AdamStep, gradient: Tensor, scale: Tensor | None = None) -> None:
        if scale is not None:
            gradient = gradient * scale
        if step.result is not step.value:
            step.result.copy_(step.value)
        done = gradient.new_full((), step.count - 1, dtype=torch.float32)
        moments = [step.first], [step.second]
        _fused_adam(
            [step.result],
            [gradient.contiguous()],
            *moments,
            [],
            [done],
            lr=step.lr,
            beta1=step.beta,
        )

    def moments(
        self, wiring: Wiring, traces: Sequence[Trace], received: Tensor, predicted: Tensor
    ) -> Tensor:
        sums, each = received.new_empty(2, wiring.size(predictor=False)), []
        pairs = _by_trace(traces, torch.stack([predicted, received]))
        for number, (saved, pair) in enumerate(pairs):
            pair = _inward(wiring, saved, pair)
            pair = pair / pair.square().sum(2, keepdim=True).sqrt_().clamp_(min=1e-12)
            pair[0].sub_(pair[1])
            deltas = e, w = _pull_back(wiring, saved, pair)  # [(e, w), neurons, height, samples]
            u = _gathered(wiring, saved.source)
            for total, delta in zip(sums, deltas, strict=True):
                _add_outer(wiring, total, delta, u, number)
            # A sample's gradient is delta u^T, so its inner products factor. Keys have no bias.
            w.mul_(e)
            e.mul_(e)
            uu = join([bank.square_().sum(1) for bank in u])
            each.append((deltas.sum(2) * uu).sum(2) - deltas[:, :, : wiring.slots].sum((2, 3)))
        _drop_key_biases(wiring, sums[0])
        products = sums * sums[0]
        whole = [join([m.sum((1, 2)) for m in wiring.matrices(row)]) for row in products]
        return torch.stack([*sum(each[1:], each[0]), *whole])


def _by_trace(traces: Sequence[Trace], signal: Tensor) -> Iterator[tuple[_Saved, Tensor]]:
    shares = signal.split_with_sizes([trace.samples for trace in traces], -1)
    return zip((trace.saved for trace in traces), shares, strict=True)


def _gathered(wiring: Wiring, source: Tensor) -> list[Tensor]:
    """Each bank's u, [neurons, inputs + 1, samples]."""
    return wiring.inputs(source.index_select(0, wiring.rows))


def _products(wiring: Wiring, weights: Tensor, source: Tensor) -> Tensor:
    """Each neuron's matrix times its u, [neurons, height, samples]."""
    z = source.new_empty(wiring.neurons, len(weights) // wiring.columns, source.shape[1])
    factors = zip(wiring.matrices(weights), _gathered(wiring, source), strict=True)
    for (matrix, u), out in zip(factors, wiring.by_bank(z), strict=True):
        torch.bmm(matrix, u, out=out)
    return z


def _add_outer(wiring: Wiring, total: Tensor, delta: Tensor, u: list[Tensor], terms: int) -> None:
    """Add Σ delta u^T to flat weights that hold that many terms so far."""
    for out, share, own in zip(wiring.matrices(total), wiring.by_bank(delta), u, strict=True):
        out.baddbmm_(share, own.mT, beta=min(terms, 1))


def _drop_key_biases(wiring: Wiring, gradient: Tensor) -> None:
    for matrix in wiring.matrices(gradient):
        matrix[:, : wiring.slots, -1].zero_()


def _inward(wiring: Wiring, saved: _Saved, gradient: Tensor) -> Tensor:
    """From the gradient at the output to the one at hbar."""
    result: Tensor = _tanh_backward(gradient, saved.outer) if wiring.residual else gradient
    return result


def _pull_back(wiring: Wiring, saved: _Saved, gradient: Tensor) -> Tensor:
    """From the gradient at hbar to the one at [K u; A u + b], keeping leading dimensions."""
    slots, spread = wiring.slots, gradient.unsqueeze(-3)
    *leading, q, samples = gradient.shape
    delta = gradient.new_empty(*leading, slots + slots * q, samples)
    at_keys, at_maps = delta[..., :slots, :], delta[..., slots:, :].unflatten(-2, (slots, q))
    along = torch.mul(spread, saved.y, out=at_maps).sum(-2)
    keys = _softmax_backward(along, saved.alpha.expand_as(along), along.ndim - 2, along.dtype)
    torch.mul(keys, wiring.scale, out=at_keys)
    torch.mul(saved.alpha.unsqueeze(2), spread, out=at_maps)
    _tanh_backward(at_maps, saved.y, grad_input=at_maps)
    return delta
