"""SparseNet's arithmetic behind one interface: in PyTorch, native for CPUs, and Triton for GPUs."""

from decoupled.sparsenet.kernels.auto import resolve_auto
from decoupled.sparsenet.kernels.choice import NOT_COMPILED, choose_kernel
from decoupled.sparsenet.kernels.interface import AdamStep, Kernel, Signal, TimeStep, Trace
from decoupled.sparsenet.kernels.native import instruction_sets
from decoupled.sparsenet.kernels.trial import Sizes
from decoupled.sparsenet.kernels.wiring import Wiring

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
