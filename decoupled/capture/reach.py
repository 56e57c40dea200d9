"""The state that a user's loss or loader keeps, in its attributes, closures and globals.

It is found so that it can be put back after a call that a plain loop would not make, and saved.
"""

import io
import random
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, Sampler

_PLAIN = (type(None), bool, int, float, str)
_GENERATORS = (torch.Generator, random.Random, np.random.Generator, np.random.RandomState)
_OPEN = (nn.Module, DataLoader, Dataset, Sampler, SimpleNamespace)  # even if a library's
_MODULES_OWN = vars(nn.Module()).keys() - {"training"}
_DEPTH, _ITEMS, _NUMBERS = 8, 100, 1 << 16  # anything deeper or larger is taken for constant data

Entry = tuple[str, Any, Any]  # a holder's path, a key in it, and the value


class Reach:
    """What can be reached from some objects, and how it is at this moment."""

    def __init__(self, *roots: object) -> None:
        self.tensors: dict[str, Tensor] = {}
        self.modules: dict[str, nn.Module] = {}
        self.names: set[str] = set()  # of the attributes and globals that its code mentions
        self.has_stream = False  # an iterator or a file, which cannot be put back
        self._holders: dict[str, tuple[Any, Any]] = {}  # each with a copy of its contents
        self._arrays: dict[str, tuple[Any, Any]] = {}
        self._generators: dict[str, tuple[Any, Any]] = {}
        self._seen: set[int] = set()
        self._paths: set[str] = set()
        self._roots = roots
        for root in roots:
            self._visit(root, "", 0)

    def __reduce__(self) -> Any:
        """A spawned process looks afresh: what was found here includes whole modules' globals."""
        return Reach, self._roots

    def put_back(self) -> None:
        for holder, contents in self._holders.values():
            if isinstance(holder, list):
                holder[:] = contents
                continue
            for key in set(holder) - set(contents):
                del holder[key]
            for key, value in contents.items():
                holder[key] = value
        for array, before in self._arrays.values():
            _overwrite(array, before)
        self.put_back_generators()

    def put_back_generators(self) -> None:
        for generator, state in self._generators.values():
            _set_state(generator, state)

    def changes(self, first: "Reach") -> list[Entry]:
        """The numbers, tensors and generators that may differ from `first`'s, as plain data.
        A list that has grown is a log, and a long dict is a cache: both are left out."""
        entries: list[Entry] = [(path, None, s) for path, (_, s) in self._generators.items()]
        for path, (_, now) in self._holders.items():
            before = first._holders.get(path, (None, now))[1]
            if len(now) > _ITEMS or (isinstance(now, list) and len(now) != len(before)):
                continue
            if isinstance(now, list):
                now, before = dict(enumerate(now)), dict(enumerate(before))
            for key, value in now.items():
                if isinstance(key, str | int) and value is not before.get(key, self):
                    value = value.item() if isinstance(value, np.generic) else value
                    if isinstance(value, Tensor):
                        entries.append((path, key, value.detach().clone()))
                    elif isinstance(value, _PLAIN):
                        entries.append((path, key, value))
        for path, (array, now) in self._arrays.items():
            same, before = first._arrays.get(path, (None, None))
            if array is same and not _equal(now, before):
                entries.append((path, None, torch.as_tensor(now)))
        return entries

    def apply(self, entries: Iterable[Entry]) -> None:
        for path, key, value in entries:
            value = value.cpu() if isinstance(value, Tensor) else value
            if key is not None and path in self._holders:
                holder = self._holders[path][0]
                with suppress(LookupError):
                    if isinstance(holder[key], Tensor) and isinstance(value, Tensor):
                        value = value.to(holder[key].device)
                with suppress(IndexError):
                    holder[key] = value
            elif path in self._generators:
                _set_state(self._generators[path][0], value)
            elif path in self._arrays:
                array = self._arrays[path][0]
                _overwrite(array, value if isinstance(array, Tensor) else value.numpy())

    def _visit(self, node: Any, path: str, depth: int) -> None:
        if isinstance(node, (*_PLAIN, type, ModuleType)) or id(node) in self._seen:
            return
        self._seen.add(id(node))
        while path in self._paths:
            path += "'"
        self._paths.add(path)
        if isinstance(node, Tensor | np.ndarray):
            self._note_array(node, path)
        elif isinstance(node, _GENERATORS):
            with suppress(NotImplementedError):  # the system's own has no state
                self._generators[path] = node, _get_state(node)
        elif isinstance(node, Iterator | io.IOBase) and not isinstance(node, Dataset):
            self.has_stream = True
        elif depth < _DEPTH or isinstance(node, nn.Module):
            for key, child in self._children(node, path, depth):
                is_relative = path.strip("'") and not isinstance(node, FunctionType)
                self._visit(child, f"{path}.{key}" if is_relative else str(key), depth + 1)

    def _children(self, node: Any, path: str, depth: int) -> Iterable[tuple[Any, Any]]:
        if isinstance(node, partial):
            return [("", node.func), *enumerate(node.args), *node.keywords.items()]
        if isinstance(node, MethodType):
            return [("", node.__self__), ("", node.__func__)]
        if isinstance(node, FunctionType):
            is_open = not depth or not _is_library(node.__module__)
            return self._variables(node, path) if is_open else ()
        if type(node) in (dict, list):
            self._holders[path] = node, node.copy()
        if isinstance(node, dict | list | tuple):
            items = node.items() if isinstance(node, dict) else enumerate(node)
            return list(items) if len(node) <= _ITEMS else ()
        is_users = not _is_library(type(node).__module__)
        if not hasattr(node, "__dict__") or not (is_users or isinstance(node, _OPEN) or not depth):
            return ()
        children = dict(vars(node))
        self._holders[path] = vars(node), dict(children)
        if isinstance(node, nn.Module):
            self.modules[path] = node
            self._holders[f"{path}:buffers"] = node._buffers, dict(node._buffers)
            children = {k: v for k, v in children.items() if k not in _MODULES_OWN}
            children = {**node._parameters, **node._buffers, **node._modules, **children}
        methods = [f for f in vars(type(node)).values() if is_users and isinstance(f, FunctionType)]
        return [*children.items(), *((f.__name__, f) for f in methods)]

    def _variables(self, function: FunctionType, path: str) -> Iterable[tuple[Any, Any]]:
        names = _names_in(function.__code__)
        self.names |= names
        variables = _Variables(function, names)
        self._holders[path] = variables, dict(variables)
        code, defaults = function.__code__, function.__defaults__ or ()
        given = zip(code.co_varnames[: code.co_argcount][::-1], defaults[::-1], strict=False)
        return [*dict(variables).items(), *given, *(function.__kwdefaults__ or {}).items()]

    def _note_array(self, array: Any, path: str) -> None:
        if isinstance(array, Tensor):
            self.tensors[path] = array
            is_dense = array.layout is torch.strided and not (array.is_meta or array.is_nested)
            if is_dense and not array.requires_grad and array.numel() <= _NUMBERS:
                self._arrays[path] = array, array.clone()
        elif array.size <= _NUMBERS and array.dtype.kind in "bif":
            self._arrays[path] = array, np.array(array)


@contextmanager
def undisturbed(*roots: object) -> Iterator[None]:
    before = Reach(*roots)
    try:
        yield
    finally:
        before.put_back()


class _Variables:
    """A function's closure, and the globals that it mentions, as a dict."""

    def __init__(self, function: FunctionType, names: set[str]) -> None:
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        self._cells = {name: cell for name, cell in cells if cell != CellType()}
        self._globals = function.__globals__
        self._keys = [*self._cells, *sorted(names & self._globals.keys() - self._cells.keys())]

    def keys(self) -> list[str]:
        return self._keys

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __getitem__(self, name: str) -> Any:
        return self._cells[name].cell_contents if name in self._cells else self._globals[name]

    def __setitem__(self, name: str, value: Any) -> None:
        if name in self._cells:
            self._cells[name].cell_contents = value
        else:
            self._globals[name] = value


def _names_in(code: CodeType) -> set[str]:
    inner = [_names_in(part) for part in code.co_consts if isinstance(part, CodeType)]
    return set(code.co_names).union(*inner)


def _is_library(module: str | None) -> bool:
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    return (module or "").partition(".")[0] in sys.stdlib_module_names or "-packages" in file


def _equal(a: Any, b: Any) -> bool:
    return bool(a.shape == b.shape and ((a == b) | ((a != a) & (b != b))).all())


def _overwrite(array: Any, value: Any) -> None:
    value = value.to(array.device) if isinstance(array, Tensor) else value
    if array.shape == value.shape and not _equal(array, value):
        array[...] = value


def _get_state(generator: Any) -> Any:
    if isinstance(generator, torch.Generator):
        return generator.get_state()
    if isinstance(generator, random.Random):
        return generator.getstate()
    if isinstance(generator, np.random.RandomState):
        return _each(np.ndarray.tolist, generator.get_state(legacy=False))
    return _each(np.ndarray.tolist, generator.bit_generator.state)


def _set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, random.Random):
        generator.setstate(state)
    elif isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    else:
        generator.set_state(state)


def _each(function: Callable[[Any], Any], state: Any) -> Any:
    if isinstance(state, dict):
        return {key: _each(function, value) for key, value in state.items()}
    return function(state) if isinstance(state, np.ndarray) else state
