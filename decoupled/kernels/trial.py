"""What `runtime.kernel = "auto"` becomes: on a GPU, Triton must prove itself right and faster."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from decoupled.kernels.batched import BatchedKernel
from decoupled.kernels.choice import choose_kernel
from decoupled.kernels.interface import AdamStep, Kernel, Signal
from decoupled.kernels.wiring import Wiring

TOLERANCE = 5e-5  # of a result's largest element; TF32 would miss it tenfold
_MOST_NEURONS, _MOST_SAMPLES = 512, 256  # so that the trial fits wherever the run does


@dataclass(frozen=True)
class Sizes:
    """As in the settings `model.*` and `task.batch`. A feed-forward network has no embedding."""

    width: int
    neuron_dim: int
    slots: int
    parents: int
    batch: int
    embedding: int = 0
    input_neurons: int = 0


def resolve_auto(device: torch.device, dtype: torch.dtype, sizes: Sizes) -> tuple[str, str]:
    """A value for `runtime.kernel`, and a sentence that says why.

    Timings vary and kernels differ in their last bits, so a run asks once, for all its processes.
    """
    if device.type == "cpu":
        name = choose_kernel("auto", device, dtype).name.partition("-")[0]
        return name, f"took the {name} kernel: the fastest here for {dtype} on the CPU"
    if dtype is not torch.float32:
        return "torch", f"took the torch kernel: the Triton kernel does not run {dtype}"
    return try_triton(device, sizes)


def try_triton(device: torch.device, sizes: Sizes) -> tuple[str, str]:
    plain, trial = BatchedKernel(), Trial(sizes, device, torch.float32)
    expected = Trial(sizes, device, torch.float64).results(plain)
    try:
        triton = choose_kernel("triton", device, torch.float32)
        for name, found in trial.results(triton).items():
            miss = float((found - expected[name]).abs().max())
            if not miss <= TOLERANCE * float(expected[name].abs().max()) + 1e-7:
                return "torch", f"took the torch kernel: Triton's {name} is off by {miss:.2g}"
        ours, theirs = (_milliseconds(partial(trial.results, k), device) for k in (triton, plain))
    except Exception as error:  # Triton, its compilers and the driver each have their own
        reason = " ".join(str(error).split())[-300:]
        return "torch", f"took the torch kernel: Triton failed ({type(error).__name__}: {reason})"
    name = "triton" if ours < theirs else "torch"
    times = f"a trial takes {ours:.2f} ms with Triton and {theirs:.2f} ms with torch"
    return name, f"took the {name} kernel: the two agree, and {times}"


class Trial:
    """All that a kernel does, on a layer of these sizes. The numbers do not depend on the dtype."""

    def __init__(self, sizes: Sizes, device: torch.device, dtype: torch.dtype) -> None:
        self._draws = torch.Generator().manual_seed(0)
        self._device, self._dtype = device, dtype
        width, n = min(sizes.width, _MOST_NEURONS), min(sizes.batch, _MOST_SAMPLES)
        wiring = self._wiring = self._wire(sizes, width)
        self._weights = self._normal(wiring.size(predictor=False)) * wiring.scale
        self._predictor = self._normal(wiring.size(predictor=True)) * wiring.scale
        # A recurrent layer gets three time steps, and loses half of its episodes before the last.
        self._survivors = [None, None, torch.arange(0, n, 2, device=device)]
        counts = [n] if wiring.residual else [n, n, (n + 1) // 2]
        self._inputs = [self._normal(sizes.embedding or wiring.sources, k) for k in counts]
        self._gradient = self._normal(width, wiring.q, sum(counts))
        self._lam = self._normal(width).sigmoid()
        self._children = self._normal(width, width).softmax(1)

    def results(self, kernel: Kernel) -> dict[str, Tensor]:
        wiring, weights, g = self._wiring, self._weights, self._gradient.clone()
        if wiring.residual:
            output, trace = kernel.forward(wiring, weights, self._inputs[0])
            traces, mixed = [trace], g
            p = kernel.predict(wiring, self._predictor, traces)
            below = kernel.backward(wiring, weights, trace, g)
        else:
            traces, state = [], None
            for tick in zip(self._survivors, self._inputs, strict=True):
                output, trace = kernel.forward_in_time(wiring, weights, state, *tick)
                traces, state = [*traces, trace], output
            p = kernel.predict(wiring, self._predictor, traces)
            schedule = kernel.schedule(self._lam, self._children, 0.1, len(traces))
            mixed, below = kernel.backward_in_time(
                wiring, weights, traces, self._survivors, g, schedule, p
            )
        traces = list(kernel.join(traces))
        fused, apart = _first_step(weights), _first_step(self._predictor)
        kernel.descend(wiring, [Signal(traces, mixed), Signal(traces, p)], fused, predictor=False)
        fit = kernel.gradient(wiring, [Signal(traces, g)], predictor=True)
        kernel.adam(apart, fit, self._lam[0])
        return {
            "output": output,
            "prediction": p,
            "input gradient": below,
            "weight gradient": fused.first,
            "step": fused.result,
            "predictor gradient": fit,
            "predictor step": apart.result,
            "sum for λ": kernel.moments(wiring, traces, g, p),
        }

    def _wire(self, sizes: Sizes, width: int) -> Wiring:
        q, outputs = sizes.neuron_dim, width * sizes.neuron_dim
        parents = torch.rand(width, width, generator=self._draws).argsort(1)[:, : sizes.parents]
        rows = (parents[:, :, None] * q + torch.arange(q)).flatten(1)
        seeing = min(sizes.input_neurons, width)
        embedding = torch.arange(outputs, outputs + sizes.embedding).expand(seeing, -1)
        banks = torch.cat([rows[:seeing], embedding], 1), rows[seeing:]
        placed = tuple(bank.to(self._device) for bank in banks if len(bank))
        return Wiring(placed, outputs + sizes.embedding, q, sizes.slots, not sizes.embedding)

    def _normal(self, *shape: int) -> Tensor:
        drawn = torch.randn(shape, generator=self._draws, dtype=torch.float32)
        return drawn.to(self._device, self._dtype)


def _first_step(value: Tensor) -> AdamStep:
    """From a second moment of zero, a step would be the sign of a gradient's rounding error."""
    moments = torch.zeros_like(value), torch.ones_like(value)
    return AdamStep(value, torch.empty_like(value), *moments, count=1, lr=0.1)


def _milliseconds(function: Callable[[], object], device: torch.device) -> float:
    """The best of a few turns, of which the first warms up."""
    turns = []
    for _ in range(5):
        start = time.perf_counter()
        function()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        turns.append(time.perf_counter() - start)
    return 1000 * min(turns)
