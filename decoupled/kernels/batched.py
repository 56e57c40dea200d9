"""The PyTorch kernel: batched matrix products, for any device and dtype.

At this size a GPU's speed is set by the number of launches, so keys, maps and biases share one
product, and the passes over a whole batch of episodes are joined into one.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional
from torch.optim.adam import adam

from decoupled.kernels.interface import AdamStep, Kernel, Signal, Trace
from decoupled.kernels.wiring import Wiring
from decoupled.tensors import join

_tanh_backward = torch.ops.aten.tanh_backward
_softmax_backward = torch.ops.aten._softmax_backward_data
_fused_adam = partial(
    adam,
    fused=True,
    beta1=0.9,
    beta2=0.999,
    eps=1e-8,
    weight_decay=0,
    amsgrad=False,
    maximize=False,
)


class _Bank(NamedTuple):
    u: Tensor  # [neurons, inputs + 1, samples]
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
        banks = []
        for matrix, rows in zip(wiring.matrices(weights), wiring.with_bias, strict=True):
            u = with_one.index_select(0, rows).view(len(matrix), -1, samples)
            z = torch.bmm(matrix, u)
            alpha = (z[:, :slots] * wiring.scale).softmax(1)
            y = z[:, slots:].tanh().unflatten(1, (slots, wiring.q))
            hbar = (alpha.unsqueeze(2) * y).sum(1)
            banks.append(_Bank(u, alpha, y, hbar.tanh_() if wiring.residual else hbar))
        output = join([bank.outer for bank in banks], 0).view(-1, samples)
        return output + source if wiring.residual else output, Trace(samples, keep and banks)

    def predict(self, wiring: Wiring, weights: Tensor, traces: Sequence[Trace]) -> Tensor:
        outputs = []
        for k, matrix in enumerate(wiring.matrices(weights)):
            u = join([trace.saved[k].u for trace in traces], -1)
            alpha = join([trace.saved[k].alpha for trace in traces], -1)
            values = torch.bmm(matrix, u).unflatten(1, (wiring.slots, wiring.q))
            outputs.append(values.mul_(alpha.unsqueeze(2)).sum(1))
        return join(outputs, 0)

    def backward(self, wiring: Wiring, weights: Tensor, trace: Trace, gradient: Tensor) -> Tensor:
        flat = gradient.flatten(0, 1)
        if wiring.residual:
            total = functional.pad(flat, (0, 0, 0, 1))
        else:
            total = flat.new_zeros(wiring.sources + 1, trace.samples)
        for (bank, g), matrix, rows in zip(
            _banks(wiring, [trace], gradient),
            wiring.matrices(weights),
            wiring.with_bias,
            strict=True,
        ):
            delta = _pull_back(wiring, bank, _inward(wiring, bank, g))
            at_inputs = torch.bmm(matrix.mT, delta).flatten(0, 1)
            if total.is_cuda:  # index_add_ would sum with atomics there, in no fixed order
                total.index_put_((rows,), at_inputs, accumulate=True)
            else:
                total.index_add_(0, rows, at_inputs)
        return total[:-1]

    def gradient(self, wiring: Wiring, signals: Sequence[Signal], *, predictor: bool) -> Tensor:
        total = signals[0].values.new_empty(wiring.size(predictor=predictor))
        for number, signal in enumerate(signals):
            for (bank, g), out in zip(_banks(wiring, *signal), wiring.matrices(total), strict=True):
                if predictor:
                    delta = (bank.alpha.unsqueeze(2) * g.unsqueeze(1)).flatten(1, 2)
                else:
                    delta = _pull_back(wiring, bank, _inward(wiring, bank, g))
                out.baddbmm_(delta, bank.u.mT, beta=min(number, 1))
        if not predictor:
            for out in wiring.matrices(total):
                out[:, : wiring.slots, -1].zero_()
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
        _fused_adam([step.result], [gradient.contiguous()], *moments, [], [done], lr=step.lr)

    def moments(
        self, wiring: Wiring, traces: Sequence[Trace], received: Tensor, predicted: Tensor
    ) -> Tensor:
        results, slots = [], wiring.slots
        for bank, pair in _banks(wiring, traces, torch.stack([received, predicted])):
            pair = _inward(wiring, bank, pair)
            pair /= pair.square().sum(2, keepdim=True).sqrt_().clamp_(min=1e-12)
            pair[1] -= pair[0]
            deltas = _pull_back(wiring, bank, pair)  # [(w, e), neurons, height, samples]
            sums = deltas.new_empty(*deltas.shape[:3], bank.u.shape[1])
            for delta, out in zip(deltas, sums, strict=True):
                torch.bmm(delta, bank.u.mT, out=out)
            sums[1, :, :slots, -1].zero_()
            # A sample's gradient is delta u^T, so its inner products factor. Keys have no bias.
            products = _times_last(deltas)
            each = (products.sum(2) * bank.u.square().sum(1)).sum(2)
            each -= products[:, :, :slots].sum((2, 3))
            whole = _times_last(sums).sum((2, 3))
            results.append(torch.stack([each[1], each[0], whole[1], whole[0]]))
        return join(results, 1)


def _banks(
    wiring: Wiring, traces: Sequence[Trace], signal: Tensor
) -> Iterator[tuple[_Bank, Tensor]]:
    """Each bank, joined over the traces, with its neurons' share of `signal`."""
    shares = signal.split_with_sizes([len(bank) for bank in wiring.banks], -3)
    for k, share in enumerate(shares):
        fields = zip(*(trace.saved[k] for trace in traces), strict=True)
        yield _Bank(*(join(field, -1) for field in fields)), share


def _times_last(pair: Tensor) -> Tensor:
    """(w, e) becomes (w e, e e), in place."""
    w, e = pair
    w.mul_(e)
    e.mul_(e)
    return pair


def _inward(wiring: Wiring, bank: _Bank, gradient: Tensor) -> Tensor:
    """From the gradient at the output to the one at hbar."""
    result: Tensor = _tanh_backward(gradient, bank.outer) if wiring.residual else gradient
    return result


def _pull_back(wiring: Wiring, bank: _Bank, gradient: Tensor) -> Tensor:
    """From the gradient at hbar to the one at [K u; A u + b], keeping leading dimensions."""
    slots, spread = wiring.slots, gradient.unsqueeze(-3)
    *leading, q, samples = gradient.shape
    delta = gradient.new_empty(*leading, slots + slots * q, samples)
    at_keys, at_maps = delta[..., :slots, :], delta[..., slots:, :].unflatten(-2, (slots, q))
    along = torch.mul(spread, bank.y, out=at_maps).sum(-2)
    keys = _softmax_backward(along, bank.alpha.expand_as(along), along.ndim - 2, along.dtype)
    torch.mul(keys, wiring.scale, out=at_keys)
    torch.mul(bank.alpha.unsqueeze(2), spread, out=at_maps)
    _tanh_backward(at_maps, bank.y, grad_input=at_maps)
    return delta
