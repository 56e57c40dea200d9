"""SparseNet's arithmetic behind one interface: in PyTorch, native for CPUs, and Triton for GPUs."""

from decoupled.kernels.auto import resolve_auto
from decoupled.kernels.choice import NOT_COMPILED, choose_kernel
from decoupled.kernels.interface import AdamStep, Kernel, Signal, TimeStep, Trace
from decoupled.kernels.native import instruction_sets
from decoupled.kernels.trial import Sizes
from decoupled.kernels.wiring import Wiring

__all__ = [
    "NOT_COMPILED",
    "AdamStep",
    "Kernel",
    "Signal",
    "Sizes",
    "TimeStep",
    "Trace",
    "Wiring",
    "choose_kernel",
    "instruction_sets",
    "resolve_auto",
]
