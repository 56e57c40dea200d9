"""From the setting `runtime.kernel` to a kernel."""

import torch

from decoupled.errors import InputError
from decoupled.sparsenet.kernels.batched import BatchedKernel
from decoupled.sparsenet.kernels.interface import Kernel
from decoupled.sparsenet.kernels.native import NativeKernel, instruction_sets

NOT_COMPILED = "the native kernel was not compiled; reinstall decoupled with g++ or clang++ at hand"


def choose_kernel(wanted: str, device: torch.device, dtype: torch.dtype) -> Kernel:
    """On a GPU, an `auto` that `resolve_auto` has not replaced is the PyTorch kernel."""
    if wanted == "triton":
        return _triton(device, dtype)
    fits = device.type == "cpu" and dtype is torch.float32
    if wanted == "native" and not fits:
        raise InputError(
            f"runtime.kernel = 'native' runs float32 on the CPU, not {dtype} on {device}; "
            "set runtime.kernel=torch"
        )
    if wanted == "native" and not instruction_sets():
        raise InputError(f"{NOT_COMPILED}, or set runtime.kernel=torch")
    if wanted != "torch" and fits and instruction_sets():
        return NativeKernel(instruction_sets()[0])
    return BatchedKernel()


def _triton(device: torch.device, dtype: torch.dtype) -> Kernel:
    try:
        from decoupled.sparsenet.kernels.triton.kernel import TritonKernel
        from decoupled.sparsenet.kernels.triton.tiles import is_interpreted
    except ImportError as error:
        raise InputError(
            f"runtime.kernel = 'triton' needs Triton ({error}); set runtime.kernel=torch"
        ) from None
    if dtype is not torch.float32 or not (device.type == "cuda" or is_interpreted()):
        raise InputError(
            f"runtime.kernel = 'triton' runs float32 on a GPU, not {dtype} on {device}; "
            "set runtime.kernel=auto"
        )
    return TritonKernel()
