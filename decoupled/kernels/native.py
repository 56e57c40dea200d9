"""The native CPU kernel: float32, through ctypes. The arithmetic is in `csrc/`."""

import ctypes
import sys
from array import array
from collections.abc import Sequence
from ctypes import byref, c_float, c_int64, c_void_p
from functools import cache
from pathlib import Path
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from decoupled.kernels.interface import AdamStep, Kernel, Signal, Trace
from decoupled.kernels.wiring import Wiring

_LANES = {"avx512": 16, "avx2": 8, "portable": 4}
_ARGUMENTS = {
    "forward": (c_void_p,) * 3,
    "predict": (c_void_p,) * 3 + (c_int64,),
    "backward": (c_void_p,) * 3,
    "gradient": (c_void_p, c_void_p, c_int64, c_int64, c_void_p, c_void_p),
    "moments": (c_void_p, c_void_p, c_int64, c_void_p),
    "adam": (c_void_p, c_void_p, c_int64),
}
_PART_FIELDS = 6


class _Layer(ctypes.Structure):
    _counts = ("neurons", "q", "slots", "wide", "wide_fan", "fan", "sources", "residual", "threads")
    _fields_ = (("rows", c_void_p), *((name, c_int64) for name in _counts), ("scale", c_float))


class _Adam(ctypes.Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("value", "result", "first", "second")),
        *((name, c_float) for name in ("rate", "root_correction", "scale")),
    )


@cache
def _library() -> ctypes.CDLL | None:
    # An editable install keeps the library apart from the sources.
    for folder in sys.modules[__package__ or ""].__path__:
        if (path := Path(folder, "libneurons.so")).exists():
            return ctypes.CDLL(str(path))
    return None


def instruction_sets() -> list[str]:
    """Those that this machine can run, the fastest first; none if the kernel was not compiled."""
    library = _library()
    widest = library.widest_lanes() if library else 0
    return [name for name, lanes in _LANES.items() if lanes <= widest]


class NativeKernel(Kernel):
    def __init__(self, instructions: str) -> None:
        self.name = f"native-{instructions}"
        self._instructions = instructions
        self._functions = {}
        for name, arguments in _ARGUMENTS.items():
            self._functions[name] = getattr(_library(), f"{name}_{instructions}")
            self._functions[name].argtypes = arguments
        self._layers: WeakKeyDictionary[Wiring, tuple[_Layer, Tensor]] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return NativeKernel, (self._instructions,)

    def forward(
        self, wiring: Wiring, weights: Tensor, source: Tensor, *, keep: bool = True
    ) -> tuple[Tensor, Trace]:
        source, n, lanes = source.contiguous(), source.shape[1], _LANES[self._instructions]
        kept = wiring.height(predictor=False) + wiring.q * wiring.residual
        saved = source.new_empty(wiring.neurons * kept * -(-n // lanes) * lanes if keep else 0)
        output = source.new_empty(wiring.neurons * wiring.q, n)
        addresses = _address(source, wiring.sources * n), saved.data_ptr()
        part = array("q", (*addresses, output.data_ptr(), 0, n, n))
        own = _address(weights, wiring.size(predictor=False))
        self._call("forward", self._layer(wiring), own, part.buffer_info()[0])
        return output, Trace(n, (addresses, source, saved))

    def predict(self, wiring: Wiring, weights: Tensor, traces: Sequence[Trace]) -> Tensor:
        output = weights.new_empty(wiring.neurons, wiring.q, sum(t.samples for t in traces))
        parts = _parts(wiring, traces, output)
        own = _address(weights, wiring.size(predictor=True))
        self._call("predict", self._layer(wiring), own, *_span(parts))
        return output

    def backward(self, wiring: Wiring, weights: Tensor, trace: Trace, gradient: Tensor) -> Tensor:
        n, stride = trace.samples, gradient.stride(1)
        if gradient.stride() != (wiring.q * stride, stride, 1):  # one tick of a signal is fine
            gradient, stride = gradient.contiguous(), n
        if gradient.shape != (wiring.neurons, wiring.q, n) or gradient.dtype is not torch.float32:
            raise ValueError(f"a {gradient.dtype} gradient of {list(gradient.shape)} does not fit")
        output = weights.new_empty(wiring.sources, n)
        part = array("q", (*trace.saved[0], gradient.data_ptr(), output.data_ptr(), n, stride))
        own = _address(weights, wiring.size(predictor=False))
        self._call("backward", self._layer(wiring), own, part.buffer_info()[0])
        return output

    def gradient(self, wiring: Wiring, signals: Sequence[Signal], *, predictor: bool) -> Tensor:
        output = signals[0].values.new_empty(wiring.size(predictor=predictor))
        self._gradient(wiring, signals, predictor, None, output.data_ptr())
        return output

    def descend(
        self, wiring: Wiring, signals: Sequence[Signal], step: AdamStep, *, predictor: bool
    ) -> None:
        adam = _adam(step, wiring.size(predictor=predictor), 1.0)
        self._gradient(wiring, signals, predictor, byref(adam), None)

    def adam(self, step: AdamStep, gradient: Tensor, scale: Tensor | None = None) -> None:
        gradient, size = gradient.contiguous(), gradient.numel()
        adam = _adam(step, size, 1.0 if scale is None else float(scale))
        self._call("adam", byref(adam), _address(gradient, size), size)

    def moments(
        self, wiring: Wiring, traces: Sequence[Trace], received: Tensor, predicted: Tensor
    ) -> Tensor:
        received, predicted = received.contiguous(), predicted.contiguous()
        output = received.new_empty(4, wiring.neurons)
        parts = _parts(wiring, traces, received, _address(predicted, received.numel()))
        self._call("moments", self._layer(wiring), *_span(parts), output.data_ptr())
        return output

    def _gradient(
        self, wiring: Wiring, signals: Sequence[Signal], predictor: bool, *targets: object
    ) -> None:
        signals = [Signal(traces, values.contiguous()) for traces, values in signals]
        parts = array("q")
        for signal in signals:
            parts += _parts(wiring, *signal)
        self._call("gradient", self._layer(wiring), *_span(parts), predictor, *targets)

    def _layer(self, wiring: Wiring) -> object:
        if wiring not in self._layers:
            wiring.check_rows()
            rows = torch.cat([bank.flatten() for bank in wiring.banks]).int()
            first, last = wiring.banks[0].shape, wiring.banks[-1].shape
            sizes = wiring.neurons, wiring.q, wiring.slots, *first, last[1], wiring.sources
            layer = _Layer(rows.data_ptr(), *sizes, wiring.residual, 1, wiring.scale)
            self._layers[wiring] = layer, rows
        layer = self._layers[wiring][0]
        layer.threads = torch.get_num_threads()
        return byref(layer)

    def _call(self, name: str, *arguments: object) -> None:
        if self._functions[name](*arguments):
            raise MemoryError(f"the native kernel could not allocate memory for `{name}`")


def _address(tensor: Tensor, size: int) -> int:
    """The C code trusts its pointers, so every tensor from outside is checked here."""
    if not (tensor.dtype is torch.float32 and tensor.is_cpu and tensor.is_contiguous()):
        raise ValueError(f"the native kernel needs contiguous float32 on the CPU: {tensor.type()}")
    if tensor.numel() != size:
        raise ValueError(f"expected {size} numbers, but got a tensor of {list(tensor.shape)}")
    return tensor.data_ptr()


def _parts(wiring: Wiring, traces: Sequence[Trace], signal: Tensor, other: int = 0) -> "array[int]":
    """The C struct `Part` for each trace, pointing at that trace's samples."""
    stride = sum(trace.samples for trace in traces)
    start = _address(signal, wiring.neurons * wiring.q * stride)
    parts, offset = array("q"), 0
    for samples, (addresses, _, _) in traces:
        parts.extend((*addresses, start + offset, other + offset, samples, stride))
        offset += 4 * samples
    return parts


def _span(parts: "array[int]") -> tuple[int, int]:
    return parts.buffer_info()[0], len(parts) // _PART_FIELDS


def _adam(step: AdamStep, size: int, scale: float) -> _Adam:
    tensors = step.value, step.result, step.first, step.second
    return _Adam(*(_address(t, size) for t in tensors), *step.corrections, scale)
