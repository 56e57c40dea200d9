"""The neuron's arithmetic, once in PyTorch and once native, behind one interface."""

import torch

from decoupled.errors import InputError
from decoupled.kernels.batched import BatchedKernel
from decoupled.kernels.interface import AdamStep, Kernel, Signal, Trace
from decoupled.kernels.native import NativeKernel, instruction_sets
from decoupled.kernels.wiring import Wiring

__all__ = ["AdamStep", "Kernel", "Signal", "Trace", "Wiring", "choose_kernel", "instruction_sets"]

NOT_COMPILED = "the native kernel was not compiled; reinstall decoupled with g++ or clang++ at hand"


def choose_kernel(wanted: str, device: torch.device, dtype: torch.dtype) -> Kernel:
    """`wanted` is the setting `runtime.kernel`."""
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
