"""What any kernel must compute, by plain autograd in float64."""

from functools import partial
from itertools import pairwise

import torch

from decoupled.sparsenet.kernels import AdamStep, Signal, TimeStep, Wiring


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


def in_dtype_of(kernel, tensors):
    return [t if kernel.name == "torch" else t.float() for t in tensors]


def assert_match(kernel, found, expected):
    assert found.keys() == expected.keys()
    for key, ours in found.items():
        assert ours.shape == expected[key].shape, (kernel.name, key)
        error = (ours - expected[key]).abs().max() / (1 + expected[key].abs().max())
        assert error < (1e-12 if kernel.name == "torch" else 3e-6), (kernel.name, key)


def all_results(kernel, case, ticks):
    wiring, *tensors = case
    weights, predictor, source, g, p = in_dtype_of(kernel, tensors)
    outputs, traces = zip(
        *(kernel.forward(wiring, weights, x) for x in source.split(ticks, 1)), strict=True
    )
    back = [
        kernel.backward(wiring, weights, *tick)
        for tick in zip(traces, g.split(ticks, 2), strict=True)
    ]
    apart, traces = traces, kernel.join(traces)
    early, late = g.split([ticks[0], sum(ticks[1:])], 2)
    parts = [Signal(apart[:1], early), Signal(apart[1:], late)]
    if not ticks[1:]:
        parts = [Signal(apart, g - p), Signal(traces, p)]
    step = AdamStep(weights, *(torch.zeros_like(weights) + 0.01 for _ in range(3)), 3, 0.01)
    kernel.descend(wiring, [Signal(traces, g)], step, predictor=False)
    return {
        "output": torch.cat(outputs, 1),
        "unsaved": kernel.forward(wiring, weights, source, keep=False)[0],
        "prediction": kernel.predict(wiring, predictor, traces),
        "source": torch.cat(back, 1),
        "weights": kernel.gradient(wiring, parts, predictor=False),
        "predictor": kernel.gradient(wiring, [Signal(traces, p)], predictor=True),
        "moments": kernel.moments(wiring, traces, g, p),
        "descended": step.result,
    }


def check_layer(kernels, sizes):
    """`sizes`: neurons, q, slots, inputs of each bank, samples of each time step, residual."""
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
    for kernel in kernels:
        assert_match(kernel, all_results(kernel, case, sizes[4]), expected)


def check_recurrence(kernels, sizes, mixing, in_place=False):
    """`mixing` is how many of the schedule and the prediction are given. With `in_place`, a sample
    keeps its place or begins anew."""
    neurons, q, slots, fans, counts = sizes
    torch.manual_seed(0)
    size, shares = neurons * q, [neurons // 2, neurons - neurons // 2]
    banks = tuple(torch.randint(size + 3, shape) for shape in zip(shares, fans, strict=True))
    wiring = Wiring(banks, size + 3, q, slots, False)
    weights = torch.randn(wiring.size(predictor=False)).double() * 0.5
    for matrix in wiring.matrices(weights):
        matrix[:, :slots, -1] = 0
    survivors = [None] + [
        None if now == before else torch.randperm(before)[:now] - 1
        for before, now in pairwise(counts)
    ]
    if in_place:
        survivors[1:] = [torch.arange(n).where(torch.rand(n) < 0.7, -1) for n in counts[1:]]
    below = torch.randn(sum(counts), 3).double().T.requires_grad_()
    g, p = torch.randn(2, neurons, q, sum(counts)).double()
    lam = torch.rand(len(counts), neurons).double()
    given = [lam, p][:mixing]

    outputs, received, mixed = [], {}, {}

    def mix(t, gradient):
        weight = lam[t, :, None, None] if mixing else 1
        received[t] = gradient
        mixed[t] = weight * gradient + (1 - weight) * p.split(counts, 2)[t] * (mixing == 2)
        return mixed[t]

    state, unused = torch.zeros(size, counts[0]).double(), torch.zeros(wiring.size(predictor=True))
    for t, (picked, x) in enumerate(zip(survivors, below.split(counts, 1), strict=True)):
        source = torch.cat([state if picked is None else state[:, picked] * (picked >= 0), x])
        outputs.append(plain_layer(wiring, weights, unused.double(), source)[0])
        outputs[-1].register_hook(partial(mix, t))
        state = outputs[-1].flatten(0, 1)
    torch.cat(outputs, 2).backward(g)
    expected = {"output": torch.cat(outputs, 2).flatten(0, 1), "below": below.grad}
    for name, parts in {"received": received, "mixed": mixed}.items():
        expected[name] = torch.cat([parts[t] for t in range(len(counts))], 2)

    for kernel in kernels:
        own, x, total, *rest = in_dtype_of(kernel, [weights, below.detach(), g.clone(), *given])
        steps, schedule = list(map(TimeStep, counts, survivors)), map(list, rest[:1])
        outputs, traces = kernel.forward_in_time(wiring, own, None, x[:, : counts[0]], steps[:1])
        if steps[1:]:  # a second chunk goes on from the first
            later, more = kernel.forward_in_time(wiring, own, outputs, x[:, counts[0] :], steps[1:])
            outputs, traces = torch.cat([outputs, later], 1), traces + more
        found = {"output": outputs, "received": total}
        found["mixed"], found["below"] = kernel.backward_in_time(
            wiring, own, traces, steps, total, *schedule, *rest[1:]
        )
        assert_match(kernel, found, expected)
