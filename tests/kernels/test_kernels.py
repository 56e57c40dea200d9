"""Both kernels against plain autograd in float64."""

import numpy as np
import pytest
import torch

from decoupled.kernels import AdamStep, Signal, Wiring, instruction_sets
from decoupled.kernels.batched import BatchedKernel
from decoupled.kernels.native import NativeKernel

KERNELS = ["torch", *instruction_sets()]
# neurons, q, slots, inputs of each bank, samples of each tick, residual
ODD = [
    (1, 1, 1, [1], [1], False),
    (5, 3, 1, [3], [19], True),
    (4, 2, 3, [2], [1], True),
    (6, 10, 5, [50], [64], True),
    (3, 4, 2, [7], [131], False),
    (7, 3, 2, [40, 6], [20, 20, 17, 9, 5, 2, 1], False),
]


def random_sizes(seed):
    draw = np.random.default_rng(seed).integers
    banks, ticks = draw(1, 30, draw(1, 3)).tolist(), draw(1, 70, draw(1, 4)).tolist()
    return (
        int(draw(2, 9)),
        int(draw(1, 7)),
        int(draw(1, 6)),
        sorted(banks)[::-1],
        ticks,
        bool(draw(2)),
    )


def make_case(neurons, q, slots, fans, ticks, residual):
    torch.manual_seed(0)
    sources = neurons * q if residual else max(fans) + 3
    counts = [neurons] if len(fans) == 1 else [neurons // 2, neurons - neurons // 2]
    banks = tuple(torch.randint(sources, shape) for shape in zip(counts, fans, strict=True))
    wiring = Wiring(banks, sources, q, slots, residual)
    weights, predictor = (
        torch.randn(wiring.size(predictor=p)).double() * 0.3 for p in (False, True)
    )
    for matrix in wiring.matrices(weights):
        matrix[:, :slots, -1] = 0
    g, p = torch.randn(2, neurons, q, sum(ticks)).double()
    return wiring, weights, predictor, torch.randn(sources, sum(ticks)).double(), g, p


def plain_layer(wiring, weights, predictor, source):
    """One neuron at a time, as the paper writes it. Returns h, hbar and p."""
    hbars, ps, slots = [], [], wiring.slots
    matrices = [torch.unbind(m) for m in wiring.matrices(weights)]
    others = [torch.unbind(m) for m in wiring.matrices(predictor)]
    for rows, own, other in zip(
        *(sum(x, ()) for x in (map(torch.unbind, wiring.banks), matrices, others)), strict=True
    ):
        u = source[rows]
        alpha = torch.softmax(own[:slots, :-1] @ u * wiring.scale, 0)[:, None]
        y = torch.tanh(own[slots:, :-1] @ u + own[slots:, -1:]).unflatten(0, (slots, -1))
        guess = (other[:, :-1] @ u.detach() + other[:, -1:]).unflatten(0, (slots, -1))
        hbars.append((alpha * y).sum(0))
        ps.append((alpha.detach() * guess).sum(0))
    hbar = torch.stack(hbars)
    return hbar.tanh() + source.view_as(hbar) if wiring.residual else hbar, hbar, torch.stack(ps)


def plain_moments(wiring, weights, predictor, source, g, p):
    """From every sample's whole parameter gradient."""
    weights, per_sample = weights.clone().requires_grad_(), []
    for i in range(source.shape[1]):
        hbar = plain_layer(wiring, weights, predictor, source[:, i : i + 1])[1]
        slope = 1 - hbar.detach().tanh() ** 2 if wiring.residual else 1
        units = [torch.nn.functional.normalize(x[..., i : i + 1] * slope, dim=1) for x in (g, p)]
        per_sample.append(
            [torch.autograd.grad(hbar, weights, u, retain_graph=True)[0] for u in units]
        )
    w, z = (torch.stack(column) for column in zip(*per_sample, strict=True))
    e = z - w
    sums = [(e * e).sum(0), (w * e).sum(0), e.sum(0) ** 2, w.sum(0) * e.sum(0)]
    return torch.stack([torch.cat([m.sum((1, 2)) for m in wiring.matrices(s)]) for s in sums])


def all_results(name, case, ticks):
    kernel = BatchedKernel() if name == "torch" else NativeKernel(name)
    wiring, *tensors = case
    weights, predictor, source, g, p = (t if name == "torch" else t.float() for t in tensors)
    outputs, traces = zip(
        *(kernel.forward(wiring, weights, x) for x in source.split(ticks, 1)), strict=True
    )
    back = [
        kernel.backward(wiring, weights, *tick)
        for tick in zip(traces, g.split(ticks, 2), strict=True)
    ]
    step = AdamStep(weights, *(torch.zeros_like(weights) + 0.01 for _ in range(3)), 3, 0.01)
    kernel.descend(wiring, [Signal(traces, g)], step, predictor=False)
    return {
        "output": torch.cat(outputs, 1),
        "unsaved": kernel.forward(wiring, weights, source, keep=False)[0],
        "prediction": kernel.predict(wiring, predictor, traces),
        "source": torch.cat(back, 1),
        "weights": kernel.gradient(
            wiring, [Signal(traces, g - p), Signal(traces, p)], predictor=False
        ),
        "predictor": kernel.gradient(wiring, [Signal(traces, p)], predictor=True),
        "moments": kernel.moments(wiring, traces, g, p),
        "descended": step.result,
    }


@pytest.mark.parametrize("sizes", ODD + [random_sizes(seed) for seed in range(8)], ids=str)
def test_kernels_match_autograd(sizes):
    case = wiring, weights, predictor, source, g, p = make_case(*sizes)
    leaves = [tensor.clone().requires_grad_() for tensor in (weights, predictor, source)]
    h, _, prediction = plain_layer(wiring, *leaves)
    ((h * g).sum() + (prediction * p).sum()).backward()
    expected = {"output": h.flatten(0, 1), "unsaved": h.flatten(0, 1), "prediction": prediction}
    expected |= {k: x.grad for k, x in zip(("weights", "predictor", "source"), leaves, strict=True)}
    expected["moments"] = plain_moments(*case)
    adam, start = torch.optim.Adam(leaves[:1], 0.01), torch.full_like(weights, 0.01)
    adam.state[leaves[0]] = {
        "step": torch.tensor(2.0),
        "exp_avg": start,
        "exp_avg_sq": start.clone(),
    }
    adam.step()
    expected["descended"] = leaves[0]
    for name in KERNELS:
        for key, ours in all_results(name, case, sizes[4]).items():
            error = (ours - expected[key]).abs().max() / (1 + expected[key].abs().max())
            assert error < (1e-12 if name == "torch" else 3e-6), (name, key)


@pytest.mark.parametrize("name", instruction_sets())
@pytest.mark.parametrize("sizes", ODD, ids=str)
def test_native_bits_do_not_depend_on_threads(name, sizes):
    case, results = make_case(*sizes), []
    for threads in (1, 2, 5):
        torch.set_num_threads(threads)
        results.append(all_results(name, case, sizes[4]))
    assert all(torch.equal(other[key], results[0][key]) for other in results for key in other)


@pytest.mark.parametrize("name", instruction_sets())
def test_native_saturates_and_passes_nan_on(name):
    wiring, weights, _, source, _, _ = make_case(*ODD[4])
    source = source * 1e6
    source[:, 0] = torch.nan
    ours = NativeKernel(name).forward(wiring, weights.float(), source.float())[0]
    theirs = BatchedKernel().forward(wiring, weights, source)[0]
    torch.testing.assert_close(ours.double(), theirs, atol=1e-5, rtol=0, equal_nan=True)


def test_native_kernel_is_built_and_checks_its_pointers():
    wiring, weights, _, source, _, _ = make_case(*ODD[1])
    kernel = NativeKernel(instruction_sets()[0])
    with pytest.raises(ValueError, match="float32"):
        kernel.forward(wiring, weights, source)
    with pytest.raises(ValueError, match="expected"):
        kernel.forward(wiring, weights.float(), source[1:].float())
