"""What `runtime.kernel = "auto"` becomes: on a GPU, Triton must prove itself right and faster."""

import time
from collections.abc import Callable
from functools import partial

import torch

from decoupled.sparsenet.kernels.batched import BatchedKernel
from decoupled.sparsenet.kernels.choice import choose_kernel
from decoupled.sparsenet.kernels.trial import Sizes, Trial

TOLERANCE = 5e-5  # of a result's largest element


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
        ours, theirs = (_milliseconds(partial(trial.layer, k), device) for k in (triton, plain))
    except Exception as error:  # Triton, its compilers and the driver each have their own
        reason = " ".join(str(error).split())[-300:]
        return "torch", f"took the torch kernel: Triton failed ({type(error).__name__}: {reason})"
    name = "triton" if ours < theirs else "torch"
    times = f"a layer takes {ours:.2f} ms with Triton and {theirs:.2f} ms with torch"
    return name, f"took the {name} kernel: the two agree, and {times}"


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
