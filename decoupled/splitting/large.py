"""Trying a large model: without copying its weights, on few tokens, and showing progress."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode

from decoupled.capture.copying import copy_model
from decoupled.processes import mapping_tensors, return_freed_memory
from decoupled.tensors import Tensors

T = TypeVar("T")
_LARGE = 1_000_000  # parameters
_SHARED_FROM = 4096  # numbers; smaller tensors, such as running statistics, are cheap to copy
TOKENS = 5  # of a shortened example; no width or number of heads is likely to be the same
_shared: ContextVar[frozenset[int]] = ContextVar("shared", default=frozenset())  # storages
_note: ContextVar[Callable[[str], None] | None] = ContextVar("note", default=None)


def is_large(model: nn.Module) -> bool:
    return sum(parameter.numel() for parameter in model.parameters()) >= _LARGE


@contextmanager
def reporting_to(note: Callable[[str], None]) -> Iterator[None]:
    """Meanwhile, `note` is told of each stage in the cutting of a large model."""
    token = _note.set(note)
    try:
        yield
    finally:
        _note.reset(token)


def begin_stage(model: nn.Module, stage: str) -> None:
    """Say what comes next for a large model, and free the copies that the last stage made."""
    if is_large(model):
        if note := _note.get():
            note(f"{type(model).__name__}: {stage}")
        _free_garbage()


def sharing_weights(model: nn.Module, work: Callable[[], T]) -> T:
    """Do the work with trial copies that share a large model's weights. If anything is about to
    write to one of those, the work starts again with true copies."""
    if is_large(model):
        tensors = (*model.parameters(), *model.buffers())
        token = _shared.set(frozenset(_storage(x) for x in tensors if _can_share(x)))
        try:
            with mapping_tensors(), suppress(_WouldWrite), _BeforeWrites(_spare_shared):
                return work()
        finally:
            _shared.reset(token)
            _free_garbage()
    return work()


def sharing_copy(model: nn.Module) -> nn.Module:
    """A copy on the CPU, whose use leaves no mark on the model."""
    return copy_model(model, lambda x: x.to("cpu", copy=not is_shared(x)), isolated=True)


def is_shared(tensor: Tensor) -> bool:
    return _can_share(tensor) and _storage(tensor) in _shared.get()


@contextmanager
def noting_writes(module: nn.Module, names: set[str]) -> Iterator[None]:
    """Meanwhile, the module's frozen parameters that are written to join `names`."""
    # Holding the tensors keeps their storages' addresses from being used again.
    frozen = [(k, p.detach()) for k, p in module.named_parameters() if not p.requires_grad]

    def note(storage: int) -> None:
        names.update(name for name, tensor in frozen if _storage(tensor) == storage)

    with _BeforeWrites(note) if frozen else nullcontext():
        yield


def shortened(example: Tensors) -> Tensors | None:
    """A few tokens from all over each sequence, if the example has sequences of tokens."""
    rows = (x for x in example if x.ndim == 2 and not (x.is_floating_point() or x.is_complex()))
    if (length := max((x.shape[1] for x in rows), default=0)) <= TOKENS:
        return None
    index = torch.linspace(0, length - 1, TOKENS).long()
    return tuple(x[:, index] if x.shape[1:2] == (length,) else x for x in example)


class _WouldWrite(BaseException):
    """It is no `Exception`, so that no handler takes it for a fault of the model's."""


def _spare_shared(storage: int) -> None:
    if storage in _shared.get():
        raise _WouldWrite


class _BeforeWrites(TorchDispatchMode):
    """Calls a function with each storage that an operator is about to change."""

    supports_higher_order_operators = True

    def __init__(self, function: Callable[[int], None]) -> None:
        super().__init__()
        self._function = function

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, schema = kwargs or {}, getattr(func, "_schema", None)
        for k, formal in enumerate(schema.arguments if schema and schema.is_mutable else ()):
            if formal.alias_info and formal.alias_info.is_write:
                written = pytree.tree_leaves(args[k] if k < len(args) else kwargs.get(formal.name))
                for tensor in written:
                    if isinstance(tensor, Tensor):
                        self._function(_storage(tensor))
        return func(*args, **kwargs)


def _free_garbage() -> None:
    gc.collect()
    return_freed_memory()


def _can_share(tensor: Tensor) -> bool:
    is_plain = type(tensor) in (Tensor, nn.Parameter) and tensor.layout is torch.strided
    return is_plain and tensor.is_cpu and tensor.ndim > 1 and tensor.numel() >= _SHARED_FROM


def _storage(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata if tensor.layout is torch.strided else 0
