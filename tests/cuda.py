"""Simulated GPUs: tensors that say they are on `cuda:N`, hold real values, and have autograd.

They raise where CUDA would (mixed devices, `numpy()`, a CPU tensor on NCCL) and where it might
silently go wrong (a read that no event orders after its write, a missing `record_stream`). They
count launches and synchronisations. Autocast, cuDNN, Triton and CUDA's generators are not there.

Inside PyTorch the device is `meta:N`, since autograd asks the driver about a real `cuda` one.
"""

import sys
import threading
from collections import Counter
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache
from types import SimpleNamespace
from unittest.mock import patch

import torch
import torch.distributed as dist
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map

aten = torch.ops.aten
CPU = torch.device("cpu")
COPIES = (aten._to_copy.default, aten.copy_.default)
INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
SYNCHRONISING = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


class GpuTensor(Tensor):
    """What it knows is kept on its storage, which follows an assignment to `data`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner, index):
        layout = inner.shape, inner.stride(), inner.storage_offset()
        device = torch.device("meta", index)
        self = Tensor._make_wrapper_subclass(cls, *layout, dtype=inner.dtype, device=device)
        vars(self.untyped_storage()).update(inner=inner, index_of_gpu=index)
        return self

    inner = property(lambda self: self.untyped_storage().inner)
    index_of_gpu = property(lambda self: self.untyped_storage().index_of_gpu)

    def data_ptr(self):
        return self.inner.data_ptr()

    def record_stream(self, stream):
        _storage(self).streams.add(stream)

    def __repr__(self):
        return f"cuda:{self.index_of_gpu} {self.inner}"

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise RuntimeError("a simulated CUDA tensor was used outside `simulated_gpus`")


class Stream:
    """`seen` has, for each stream, how many of its launches come before this one's next."""

    def __init__(self, gpus, device):
        self.gpus, self.device, self.seen = gpus, torch.device("cuda", device.index), Counter()

    def launch(self):
        self.seen |= self.gpus.host
        self.seen[self] += 1

    def is_capturing(self):
        return False

    def wait_stream(self, other):
        self.seen |= other.seen

    def synchronize(self):
        self.gpus.synchronise(self.seen.copy())


class Event:
    """It is not done until the host has waited for it. A launch takes a millisecond."""

    def __init__(self, gpus):
        self.gpus = gpus

    def record(self, stream):
        self.stream, self.device, self.seen = stream, stream.device, stream.seen.copy()

    def query(self):
        return self.gpus.host[self.stream] >= self.seen[self.stream]

    def synchronize(self):
        self.gpus.synchronise(self.seen, self.gpus.waits)

    def elapsed_time(self, end):
        assert end.query(), "CUDA error: device not ready"
        return end.seen[self.stream] - self.seen[self.stream]


class Gpus:
    """`launches`, `syncs` (which drain a stream) and `waits` (for an event) have an entry each
    time: the package's functions that were running, innermost first."""

    def __init__(self, count):
        self.count, self.host, self.lock = count, Counter(), threading.RLock()
        self.launches, self.syncs, self.waits = [], [], []
        self.defaults = [Stream(self, torch.device("cuda", k)) for k in range(count)]
        self._local = threading.local()

    def current(self, index):
        return vars(self._local).get(str(index), self.defaults[index])

    @contextmanager
    def on(self, stream):
        index = stream.device.index
        before, vars(self._local)[str(index)] = self.current(index), stream
        try:
            yield
        finally:
            vars(self._local)[str(index)] = before

    def synchronise(self, seen, log=None):
        with self.lock:
            self.host |= seen
            (self.syncs if log is None else log).append(_callers())

    def run(self, func, args, kwargs):
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        indices = list(dict.fromkeys(x.index_of_gpu for x in tensors if isinstance(x, GpuTensor)))
        target = indices[0] if indices else None
        if (device := kwargs.get("device")) is not None and (indices or device.index is not None):
            target = (device.index or 0) if device.type == "meta" else None
            kwargs = kwargs | {"device": CPU}
        if func is aten.copy_.default and not isinstance(args[0], GpuTensor):
            target = None
        is_idle = func.is_view or "empty" in func.__name__ or func is aten._unsafe_view.default
        if not indices and target is None:
            self.read(() if is_idle else tensors, self.host)
            return func(*args, **kwargs)

        inner_args, inner_kwargs = tree_map(_inner, (args, kwargs))
        result = func(*inner_args, **inner_kwargs)
        stream = self.current(indices[-1] if indices else target)
        if not is_idle:
            self._launch(func, args, kwargs, tensors, result, stream, target)
        given = {id(_inner(x)): x for x in tensors} if func._schema.is_mutable else {}

        def wrap(x):
            if not isinstance(x, Tensor) or target is None:
                return x
            vars(x.untyped_storage()).setdefault("streams", {self.current(target)})
            return given[id(x)] if id(x) in given else GpuTensor(x, target)

        if torch.Tag.inplace_view in func.tags:
            return return_and_correct_aliasing(func, args, kwargs, args[0])
        return tree_map(wrap, result)

    def read(self, tensors, seen):
        for tensor in tensors:
            stream, launch = vars(_storage(tensor)).get("written", (None, 0))
            if seen[stream] < launch:
                raise RuntimeError("a race: nothing orders this read after the tensor's write")

    def write(self, tensors, stream):
        for tensor in tensors:
            _storage(tensor).written = stream, stream.seen[stream]

    def _launch(self, func, args, kwargs, tensors, result, stream, target):
        on_gpu = [x for x in tensors if isinstance(x, GpuTensor)]
        on_host = [x for x in tensors if not isinstance(x, GpuTensor)]
        indices = {x.index_of_gpu for x in on_gpu}
        if func in COPIES:
            on_host += [result] * (target is None)
            is_async = kwargs.get("non_blocking") or args[2:] == (True,)
            blocks = on_host and not (is_async and all(map(_is_pinned, on_host)))
        elif func.overloadpacket in INDEXING and isinstance(args[0], GpuTensor):
            masks = [x for x in args[1] if x is not None and x.dtype == torch.bool]
            blocks = masks or any(x.ndim for x in on_host)
        elif len(indices) > 1 or any(x.ndim for x in on_host):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {func}")
        else:
            blocks = SYNCHRONISING.intersection(func.tags)
        for tensor in on_gpu:
            if self.current(tensor.index_of_gpu) not in _storage(tensor).streams:
                raise RuntimeError("a race: another stream may reuse this tensor's memory")
        # A copy between two GPUs joins their current streams.
        streams = [stream, *map(self.current, indices | {target} - {None})]
        stream.launch()
        for each in streams:
            stream.wait_stream(each)
        for each in streams:
            each.wait_stream(stream)
        self.read(tensors, stream.seen)
        schema = zip(func._schema.arguments, args, strict=False)
        changed = [x for formal, x in schema if formal.alias_info and formal.alias_info.is_write]
        self.write([x for x in tree_leaves((result, changed)) if isinstance(x, Tensor)], stream)
        self.launches.append(_callers())
        if blocks:
            stream.synchronize()


class _Kernels(TorchDispatchMode):
    def __init__(self, gpus):
        super().__init__()
        self.gpus = gpus

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.namespace == "c10d":
            return func(*args, **kwargs or {})
        with self.gpus.lock:
            return self.gpus.run(func, args, kwargs or {})


class _Names(TorchFunctionMode):
    """Python says `cuda` where PyTorch says `meta`."""

    def __init__(self, gpus):
        super().__init__()
        self.gpus = gpus

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, first = dict(kwargs or {}), args[0] if args else None
        name = func.__self__.__name__ if func.__name__ == "__get__" else func.__name__
        if isinstance(first, GpuTensor):
            facts = {"is_cuda": True, "is_meta": False, "is_cpu": False}
            if name in facts or name == "device":
                return facts.get(name, torch.device("cuda", first.index_of_gpu))
            if name in ("numpy", "__array__"):
                raise TypeError("can't convert a cuda tensor to numpy; use Tensor.cpu() first")
            if name == "tolist":
                return first.cpu().tolist()
            if name == "new_tensor":
                func, name, args = torch.tensor, "tensor", args[1:]
                kwargs = {"device": first.device, "dtype": first.dtype} | kwargs
        elif name in ("numpy", "tolist"):
            self.gpus.read([first], self.gpus.host)
        elif name == "pin_memory":
            return first if _is_pinned(first) else _pinned(first.clone())
        if kwargs.pop("pin_memory", False):
            return _pinned(func(*args, **kwargs))
        if name == "to":
            args = tuple(map(_as_meta, args))
        if kwargs.get("device") is not None:
            device = kwargs["device"] = _as_meta(kwargs["device"])
            if name in ("tensor", "as_tensor") and not isinstance(first, GpuTensor):
                return func(*args, **kwargs | {"device": CPU}).to(device)
        return func(*args, **kwargs)


class _Nccl:
    """Gloo carries the values. Like NCCL, it takes only the tensors of the rank's GPU."""

    def __init__(self, gpus):
        self.gpus, self.groups, self.thread = gpus, [], None
        self.real = {name: getattr(dist, name) for name in ("new_group", "send", "isend", "recv")}

    def new_group(self, ranks=None, timeout=None, backend=None):
        group = self.real["new_group"](ranks, timeout, "gloo")
        self.groups += [group] * (backend == "nccl")
        return group

    def transfer(self, name):
        def call(tensor, peer, group):
            if (group in self.groups) != isinstance(tensor, GpuTensor):
                raise RuntimeError(f"No backend type associated with {tensor.device.type}")
            if not isinstance(tensor, GpuTensor):
                self.gpus.read([tensor], self.gpus.host)
                return self.real[name](tensor, peer, group)
            self.thread = self.thread or threading.current_thread()
            assert self.thread is threading.current_thread(), "NCCL is used from two threads"
            with self.gpus.lock:
                (stream := self.gpus.current(tensor.index_of_gpu)).launch()
                self.gpus.read([tensor], stream.seen)
                self.gpus.write([tensor] * (name == "recv"), stream)
            return self.real[name](tensor.inner, peer, group)

        return call


@contextmanager
def simulated_gpus(count, *, capability=(8, 0)):
    """For this thread, and for the threads and forked processes that start meanwhile."""
    _look_up_operators()
    gpus = Gpus(count)
    nccl, bootstrap = _Nccl(gpus), threading.Thread._bootstrap_inner

    @contextmanager
    def modes():
        with _Kernels(gpus), _Names(gpus):
            yield

    def start_thread(thread):
        with modes():
            bootstrap(thread)

    cuda = {
        "device_count": lambda: count,
        "is_available": lambda: True,
        "get_arch_list": lambda: ["sm_75", "sm_80", "sm_90", "compute_90"],
        "get_device_capability": lambda device: capability,
        "get_device_name": lambda device: "Simulated GPU",
        "get_device_properties": lambda device: SimpleNamespace(total_memory=1 << 34),
        "is_bf16_supported": lambda: True,
        "set_device": lambda device: None,
        "device": nullcontext,
        "Stream": lambda device: Stream(gpus, device),
        "Event": lambda **_: Event(gpus),
        "stream": gpus.on,
        "current_stream": lambda device: gpus.current(device.index),
        "default_stream": lambda device: gpus.defaults[device.index],
        "synchronize": lambda device: gpus.current(device.index).synchronize(),
    }
    transfers = {name: nccl.transfer(name) for name in ("send", "isend", "recv")}
    with ExitStack() as stack:
        stack.enter_context(patch.multiple(torch.cuda, **cuda))
        stack.enter_context(patch("torch.accelerator.current_stream", lambda: gpus.current(0)))
        stack.enter_context(patch.multiple(dist, new_group=nccl.new_group, **transfers))
        stack.enter_context(patch.object(threading.Thread, "_bootstrap_inner", start_thread))
        # Real GPUs rule out a fork, which is the only way for these to reach a child.
        stack.enter_context(patch("decoupled.launcher.launch.can_fork", lambda threads: True))
        # As on CUDA, `Module.to` must keep each parameter's identity.
        stack.enter_context(patch("torch.__future__._swap_module_params_on_conversion", True))
        stack.enter_context(modes())
        yield gpus


@cache
def _look_up_operators():
    """Under a dispatch mode, PyTorch keeps a bare pointer to each operator's Python object. If two
    threads both make that object on first use, one is freed, and a later call crashes."""
    for name in torch._C._dispatch_get_all_op_names():
        namespace, _, rest = name.partition("::")
        if namespace in ("aten", "c10d"):
            packet, _, overload = rest.partition(".")
            getattr(getattr(getattr(torch.ops, namespace), packet), overload or "default")


def _inner(x):
    return x.inner if isinstance(x, GpuTensor) else x


def _storage(tensor):
    return _inner(tensor).untyped_storage() if tensor.layout == torch.strided else SimpleNamespace()


def _is_pinned(tensor):
    return "pinned" in vars(_storage(tensor))


def _pinned(tensor):
    _storage(tensor).pinned = True
    return tensor


def _as_meta(x):
    if isinstance(x, str | torch.device) and torch.device(x).type == "cuda":
        return torch.device("meta", torch.device(x).index or 0)
    return x


def _callers():
    frame, names = sys._getframe(), []
    while frame := frame.f_back:
        if frame.f_globals.get("__name__", "").startswith("decoupled."):
            names.append(frame.f_code.co_qualname)
    return names
