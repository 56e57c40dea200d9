"""Calls that stay out of a trace, and are made for real on each batch.

They are the repeated layers, the modules with Python habits, and every `autograd.Function`, whose
backward pass a trace would drop. The shapes of their results are learned from real runs at several
sizes.
"""

import enum
import io
import pickle
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial, wraps
from typing import Any
from unittest.mock import patch

import torch
import torch.utils.checkpoint as checkpointing
from torch import Tensor, nn
from torch.autograd import Function
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import _disable_current_modes

from decoupled.splitting.outputs import LeftOut, Structure, flatten_output
from decoupled.splitting.tracing.habits import intercepting

BEGIN_CHECKPOINT, END_CHECKPOINT, TOSS = -1, -2, -3  # placeholders that stand for no call
# The generator that `checkpoint` steps before and after its function, in PyTorch 2.13 and 2.14.
_AROUND = [f"_checkpoint_without_reentrant_generator{end}" for end in ("", "_impl")]
_CONSTANT = (type(None), bool, int, float, str, slice, torch.dtype, torch.device, enum.Enum)


@dataclass(frozen=True)
class Method:
    """A method of a module that is otherwise traced. It may use that module's own tensors and
    attributes, but not its submodules."""

    module: str
    name: str


Callee = str | Method | type[Function]  # a string is a module's name


class Slot(enum.Enum):
    """An argument of a call that changes from batch to batch."""

    TENSOR = enum.auto()
    SIZE = enum.auto()


@dataclass(frozen=True)
class Pickled:
    """An argument that holds only constants, as an empty cache does. Each call gets a copy."""

    data: bytes


@dataclass(frozen=True)
class Result:
    """One tensor that a call returns. A size is a number, or an (argument, dimension) to copy."""

    shape: tuple[int | tuple[int, int], ...]
    dtype: torch.dtype | None  # or that of the first argument
    aliases: tuple[int, ...]  # the arguments that share its memory

    def shape_given(self, tensors: Sequence[Tensor]) -> list[Any]:
        return [n if isinstance(n, int) else tensors[n[0]].shape[n[1]] for n in self.shape]


@dataclass(frozen=True)
class Behaviour:
    """What a call does to tensors, as far as a trace must know."""

    results: tuple[Result, ...]
    structure: Structure
    writes: tuple[int, ...]  # the arguments that it changes in place

    def of_a_layer(self) -> "Behaviour":
        """A repeated layer's first result is like its first argument, on any batch and device."""
        first, *rest = self.results
        shape = tuple((0, d) for d in range(len(first.shape)))
        return replace(self, results=(Result(shape, None, first.aliases), *rest))


@dataclass(frozen=True)
class Call:
    """One opaque call in a program, without its tensors."""

    callee: Callee
    tree: pytree.TreeSpec
    leaves: tuple[Any, ...]  # constants and slots
    behaviour: Behaviour

    def arguments(self, tensors: Sequence[Tensor], sizes: Sequence[int]) -> Any:
        given: dict[Slot, Iterator[Any]] = {Slot.TENSOR: iter(tensors), Slot.SIZE: iter(sizes)}
        leaves = [next(given[leaf]) if isinstance(leaf, Slot) else leaf for leaf in self.leaves]
        leaves = [pickle.loads(x.data) if isinstance(x, Pickled) else x for x in leaves]
        return pytree.tree_unflatten(leaves, self.tree)


Behaviours = dict[Callee, list[Behaviour]]  # for each time that it is called in a forward pass


def learn_behaviours(
    model: nn.Module, names: Sequence[str | Method], runs: Sequence[Callable[[], object]]
) -> Behaviours:
    """The first run is on the example. The others, on other sizes, may fail."""
    seen = _watch(model, names, runs[0])
    others = []
    for run in runs[1:] if seen else ():
        try:
            others.append(_watch(model, names, run))
        except Exception:
            continue
    return {
        callee: [
            call.generalised([o[callee][k] for o in others if len(o.get(callee, ())) > k])
            for k, call in enumerate(calls)
        ]
        for callee, calls in seen.items()
    }


@contextmanager
def leaving_out(
    model: nn.Module, names: Sequence[str | Method], behaviours: Behaviours
) -> Iterator[list[Call]]:
    """While tracing, each opaque call becomes a `placeholder`, with its place in the list."""
    calls: list[Call] = []
    counts: Counter[Callee] = Counter()

    def stand_in(callee: Callee, _: object, /, *args: Any, **kwargs: Any) -> Any:
        leaves, tree = pytree.tree_flatten((args, kwargs))
        known = behaviours.get(callee) or _refuse(callee, "is called for some batches only")
        behaviour = known[min(counts[callee], len(known) - 1)]
        counts[callee] += 1
        for leaf in behaviour.structure.leaves:
            if isinstance(leaf, LeftOut | int | float):
                kind = leaf.kind if isinstance(leaf, LeftOut) else "Python number"
                _refuse(callee, f"returns a {kind}")
        slots = tuple(_slot(callee, leaf) for leaf in leaves)
        calls.append(Call(callee, tree, slots, behaviour))
        tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor)]
        sizes = [leaf for leaf in leaves if isinstance(leaf, torch.SymInt)]
        return behaviour.structure.rebuild(placeholder(tensors, sizes, len(calls) - 1))

    _TRACING.append(calls)
    try:
        with _diverting(model, names, stand_in, partial(placeholder, [], [])):
            yield calls
    finally:
        _TRACING.pop()


def name_of(callee: Callee) -> str:
    if isinstance(callee, Method):
        return f"{callee.module}.{callee.name}".lstrip(".")
    return callee if isinstance(callee, str) else callee.__name__


_TRACING: list[list[Call]] = []


@torch.library.custom_op("decoupled::placeholder", mutates_args=())
def placeholder(tensors: list[Tensor], sizes: list[int], number: int) -> list[Tensor]:
    raise NotImplementedError("a program makes the call that this stands for")


@placeholder.register_fake
def _fake_results(tensors: list[Tensor], sizes: list[int], number: int) -> list[Tensor]:
    results = _TRACING[-1][number].behaviour.results if number >= 0 else ()
    device = tensors[0].device if tensors else None
    return [
        torch.empty(each.shape_given(tensors), dtype=each.dtype or tensors[0].dtype, device=device)
        for each in results
    ]


@dataclass
class _Seen:
    """One real call."""

    shapes: list[torch.Size]
    results: list[Result] = field(default_factory=list)
    structure: Any = None
    writes: tuple[int, ...] = ()

    def generalised(self, others: Sequence["_Seen"]) -> Behaviour:
        """A size that varies is tied to the first argument's dimension that varies with it."""
        alike = [self, *(other for other in others if other._ranks() == self._ranks())]
        dimensions = [(k, d) for k, shape in enumerate(self.shapes) for d in range(len(shape))]
        sources = {tuple(s.shapes[k][d] for s in alike): (k, d) for k, d in dimensions[::-1]}
        results = []
        for k, result in enumerate(self.results):
            sizes: Any = zip(*(seen.results[k].shape for seen in alike), strict=True)
            shape = tuple(n[0] if len(set(n)) == 1 else sources.get(n, n[0]) for n in sizes)
            # Sizes that no run has varied may still vary, as after a convolution with a stride.
            for j in range(len(self.shapes))[::-1]:
                if all(seen.results[k].shape == seen.shapes[j] for seen in alike):
                    shape = tuple((j, d) for d in range(len(shape)))
            results.append(Result(shape, result.dtype, result.aliases))
        return Behaviour(tuple(results), self.structure, self.writes)

    def _ranks(self) -> object:
        return [len(shape) for shape in self.shapes], [len(r.shape) for r in self.results]


def _watch(
    model: nn.Module, names: Sequence[str | Method], run: Callable[[], object]
) -> dict[Callee, list[_Seen]]:
    seen: dict[Callee, list[_Seen]] = {}
    depth = 0

    def watch(callee: Callee, call: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        nonlocal depth
        if depth:
            return call(*args, **kwargs)
        tensors = [x for x in pytree.tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        note, versions = _Seen([x.shape for x in tensors]), [x._version for x in tensors]
        depth += 1
        try:
            output = call(*args, **kwargs)
        finally:
            depth -= 1
        results, note.structure = flatten_output(output)
        note.writes = tuple(k for k, x in enumerate(tensors) if x._version != versions[k])
        for y in results:
            aliases = tuple(k for k, x in enumerate(tensors) if _storage(x) == _storage(y))
            note.results.append(Result(tuple(y.shape), y.dtype, aliases))
        seen.setdefault(callee, []).append(note)
        return output

    with _diverting(model, names, watch, id):
        run()
    return seen


@contextmanager
def _diverting(
    model: nn.Module,
    names: Sequence[str | Method],
    handler: Callable[..., Any],
    mark: Callable[[int], object],
) -> Iterator[None]:
    """Send the opaque calls to `handler`, and `mark` each end of a checkpointed function.

    The patches lie below `Function.apply` and `checkpoint`, which users bind when they import.
    """

    def divert(kind: Any, forward: Callable[..., Any]) -> Any:
        has_context = kind.setup_context is Function.setup_context

        def diverted(*args: Any, **kwargs: Any) -> Any:
            call = partial(forward, *args[:has_context])
            return handler(kind, call, *args[has_context:], **kwargs)

        return patch.object(kind, "forward", staticmethod(wraps(forward)(diverted)))

    def around(*_: Any, **__: Any) -> Iterator[None]:
        mark(BEGIN_CHECKPOINT)
        yield
        mark(END_CHECKPOINT)

    def reentrant(function: Callable[..., Any], _: bool, *args: Any) -> Any:
        with contextmanager(around)():
            return function(*args)

    with ExitStack() as stack:
        modules = {name: model.get_submodule(name) for name in names if isinstance(name, str)}
        stack.enter_context(intercepting(modules, handler))
        for method in (name for name in names if isinstance(name, Method)):
            module = model.get_submodule(method.module)
            diverted = partial(handler, method, getattr(module, method.name))
            stack.enter_context(patch.object(module, method.name, diverted))
        stack.enter_context(patch.object(checkpointing.CheckpointFunction, "apply", reentrant))
        for name in _AROUND:
            stack.enter_context(patch.object(checkpointing, name, around, create=True))
        for kind, forward in {kind: kind.forward for kind in _functions(Function)}.items():
            stack.enter_context(divert(kind, forward))
        yield


def _functions(base: type[Function]) -> Iterator[type[Function]]:
    """All but PyTorch's own machinery."""
    for kind in base.__subclasses__():
        if not kind.forward.__module__.startswith(("torch._", "torch.autograd", "torch.utils")):
            yield kind
        yield from _functions(kind)


def _storage(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata if tensor.layout is torch.strided else id(tensor)


def _slot(callee: Callee, leaf: Any) -> Any:
    if isinstance(leaf, Tensor | torch.SymInt):
        return Slot.TENSOR if isinstance(leaf, Tensor) else Slot.SIZE
    if isinstance(leaf, torch.SymFloat | torch.SymBool):  # fixed, under a guard on the shapes
        return float(leaf) if isinstance(leaf, torch.SymFloat) else bool(leaf)
    if isinstance(leaf, _CONSTANT):
        return leaf
    try:
        _ConstantPickler(file := io.BytesIO()).dump(leaf)
    except Exception:
        _refuse(callee, f"takes a {type(leaf).__name__}")
    return Pickled(file.getvalue())


class _ConstantPickler(pickle.Pickler):
    """Refuses a tensor, unless it was made from a number, as a cache's window is."""

    def reducer_override(self, obj: Any) -> Any:
        if not isinstance(obj, Tensor | torch.SymInt):
            return NotImplemented
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            return partial(torch.tensor, dtype=obj.dtype), (obj.constant.item(),)  # type: ignore[union-attr]


def _refuse(callee: Callee, reason: str) -> Any:
    raise TypeError(f"{name_of(callee)} must be called outside the trace, but {reason}")
