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

from decoupled.errors import InputError
from decoupled.sparsenet.kernels.interface import AdamStep, Kernel, Signal, TimeStep, Trace
from decoupled.sparsenet.kernels.wiring import Wiring

_LANES = {"avx512": 16, "avx2": 8, "portable": 4}
_IN_TIME = (c_void_p,) * 3 + (c_int64, c_void_p)
_ARGUMENTS = {
    "forward": (c_void_p,) * 3,
    "predict": (c_void_p,) * 3 + (c_int64,),
    "backward": (c_void_p,) * 3,
    "forward_in_time": (*_IN_TIME, c_void_p, c_int64, c_int64, c_void_p, c_int64, c_int64),
    "backward_in_time": (*_IN_TIME, *(c_void_p,) * 4),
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
        *((name, c_float) for name in ("rate", "root_correction", "beta", "complement", "scale")),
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
            if not hasattr(_library(), f"{name}_{instructions}"):
                raise InputError("the native kernel is older than its sources; reinstall decoupled")
            self._functions[name] = getattr(_library(), f"{name}_{instructions}")
            self._functions[name].argtypes = arguments
        self._layers: WeakKeyDictionary[Wiring, tuple[_Layer, Tensor]] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return NativeKernel, (self._instructions,)

    def forward(
        self, wiring: Wiring, weights: Tensor, source: Tensor, *, keep: bool = True
    ) -> tuple[Tensor, Trace]:
        source, n = source.contiguous(), source.shape[1]
        saved = source.new_empty(self._saved_size(wiring, n) if keep else 0)
        output = source.new_empty(wiring.outputs, n)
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
        _require(gradient, wiring.neurons, wiring.q, n)
        output = weights.new_empty(wiring.sources, n)
        part = array("q", (*trace.saved[0], gradient.data_ptr(), output.data_ptr(), n, stride))
        own = _address(weights, wiring.size(predictor=False))
        self._call("backward", self._layer(wiring), own, part.buffer_info()[0])
        return output

    def forward_in_time(
        self,
        wiring: Wiring,
        weights: Tensor,
        state: Tensor | None,
        below: Tensor,
        steps: Sequence[TimeStep],
        *,
        keep: bool = True,
    ) -> tuple[Tensor, list[Trace]]:
        counts = [step.samples for step in steps]
        _require(below, wiring.sources - wiring.outputs, total := sum(counts))
        sizes = [self._saved_size(wiring, n) * keep for n in counts]
        saved, sources = below.new_empty(sum(sizes)), below.new_empty(wiring.sources * total)
        traces, kept, source = [], saved.data_ptr(), sources.data_ptr()
        for n, size in zip(counts, sizes, strict=True):
            traces.append(Trace(n, ((source, kept), sources, saved)))
            kept, source = kept + 4 * size, source + 4 * wiring.sources * n
        last = (0, 0, 0)
        if state is not None:
            state = _require(state.contiguous(), wiring.outputs, state.shape[1])
            last = state.data_ptr(), state.shape[1], state.shape[1]
        output = below.new_empty(wiring.outputs, total)
        given = *last, below.data_ptr(), *below.stride()
        self._in_time("forward_in_time", wiring, weights, Signal(traces, output), steps, *given)
        return output, traces

    def backward_in_time(
        self,
        wiring: Wiring,
        weights: Tensor,
        traces: Sequence[Trace],
        steps: Sequence[TimeStep],
        received: Tensor,
        schedule: Sequence[Tensor] = (),
        predicted: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        mixed, size = torch.empty_like(received) if schedule else received, received.numel()
        lams = array("q", (_address(lam, wiring.neurons) for lam in schedule))
        predicted = None if predicted is None else predicted.contiguous()
        below = received.new_empty(wiring.sources - wiring.outputs, received.shape[2])
        if len(steps) != len(traces) or len(lams) not in (0, len(traces)):
            raise ValueError("the traces, the time steps and the schedule differ in length")
        self._in_time(
            *("backward_in_time", wiring, weights, Signal(traces, mixed), steps),
            lams.buffer_info()[0] if lams else None,
            _address(received, size),
            None if predicted is None else _address(predicted, size),
            below.data_ptr(),
        )
        return mixed, below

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

    def _in_time(
        self,
        name: str,
        wiring: Wiring,
        weights: Tensor,
        signal: Signal,
        steps: Sequence[TimeStep],
        *rest: object,
    ) -> None:
        rows = [None if s.survivors is None else s.indices() for s in steps]
        survivors = array("q", (0 if each is None else each.data_ptr() for each in rows))
        own, parts = _address(weights, wiring.size(predictor=False)), _parts(wiring, *signal)
        self._call(name, self._layer(wiring), own, *_span(parts), survivors.buffer_info()[0], *rest)

    def _saved_size(self, wiring: Wiring, n: int) -> int:
        kept = wiring.height(predictor=False) + wiring.q * wiring.residual
        lanes = _LANES[self._instructions]
        return wiring.neurons * kept * -(-n // lanes) * lanes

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
        failure = self._functions[name](*arguments)
        if failure == 2:
            raise ValueError("a time step's samples do not continue those of the one before")
        if failure:
            raise MemoryError(f"the native kernel could not allocate memory for `{name}`")


def _address(tensor: Tensor, size: int) -> int:
    """The C code trusts its pointers, so every tensor from outside is checked here."""
    if not (tensor.dtype is torch.float32 and tensor.is_cpu and tensor.is_contiguous()):
        raise ValueError(f"the native kernel needs contiguous float32 on the CPU: {tensor.type()}")
    if tensor.numel() != size:
        raise ValueError(f"expected {size} numbers, but got a tensor of {list(tensor.shape)}")
    return tensor.data_ptr()


def _require(tensor: Tensor, *shape: int) -> Tensor:
    """For a tensor whose strides the C code is told."""
    if tensor.dtype is not torch.float32 or not tensor.is_cpu or tensor.shape != shape:
        found = f"{tensor.type()} of {list(tensor.shape)}"
        raise ValueError(f"expected float32 of {list(shape)} on the CPU, not {found}")
    return tensor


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
    return _Adam(*(_address(t, size) for t in tensors), *step.factors, scale)
