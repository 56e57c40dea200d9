"""What a user's object is made of: its attributes, items, closures and globals, at any depth."""

import io
import sys
from collections.abc import Iterator
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

from numpy import ndarray
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, Sampler

from decoupled.capture.generators import GENERATORS

PLAIN = (type(None), bool, int, float, str)
DEEPEST, MOST_ITEMS = 8, 100  # anything deeper or longer is taken for constant data
_ALWAYS_OPENED = (nn.Module, DataLoader, Dataset, Sampler, SimpleNamespace)  # even a library's
_BOOKKEEPING = frozenset(vars(nn.Module()))


def attributes(node: object) -> dict[str, Any]:
    """Without those that every `nn.Module` has, such as its parameters and hooks."""
    left_out = _BOOKKEEPING if isinstance(node, nn.Module) else ()
    return {name: value for name, value in vars(node).items() if name not in left_out}


def is_stream(node: object) -> bool:
    """An iterator or a file, whose place cannot be put back."""
    return isinstance(node, Iterator | io.IOBase) and not isinstance(node, Dataset)


def walk(*roots: object, code: bool = True) -> Iterator[tuple[str, Any, Any]]:
    """Each part once, before its own parts: its path, itself, and the dict or list that holds
    its contents, if it has one. With `code`, the variables that functions use count as parts.

    Checkpoints refer to parts by these paths, so neither they nor their order may change.
    """
    seen: set[int] = set()
    paths: set[str] = set()
    waiting = [("", root, 0) for root in reversed(roots)]
    while waiting:
        path, node, depth = waiting.pop()
        if isinstance(node, (*PLAIN, type, ModuleType)) or id(node) in seen:
            continue
        while path in paths:
            path += "'"
        seen.add(id(node))
        paths.add(path)
        is_leaf = isinstance(node, (Tensor, ndarray, *GENERATORS)) or is_stream(node)
        is_leaf |= depth >= DEEPEST and not isinstance(node, nn.Module)
        is_leaf |= isinstance(node, FunctionType | MethodType) and not code
        holder, parts = (None, []) if is_leaf else _open(node, is_root=not depth)
        yield path, node, holder
        prefix = f"{path}." if path.strip("'") and not isinstance(node, FunctionType) else ""
        waiting += [(f"{prefix}{key}", part, depth + 1) for key, part in reversed(parts)]


class Variables:
    """A function's closure, and the globals that it mentions, as a dict."""

    def __init__(self, function: FunctionType) -> None:
        self.names = _names_in(function.__code__)  # of all attributes and globals in its code
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        self._cells = {name: cell for name, cell in cells if cell != CellType()}
        self._globals = function.__globals__
        self._keys = [*self._cells, *sorted(self.names & self._globals.keys() - self._cells.keys())]

    def keys(self) -> list[str]:
        return self._keys

    def __getitem__(self, name: str) -> Any:
        return self._cells[name].cell_contents if name in self._cells else self._globals[name]

    def __setitem__(self, name: str, value: Any) -> None:
        if name in self._cells:
            self._cells[name].cell_contents = value
        else:
            self._globals[name] = value


def _open(node: Any, is_root: bool) -> tuple[Any, list[tuple[Any, Any]]]:
    """Its holder, and its parts by name. A library's functions and objects are left closed."""
    if isinstance(node, partial):
        return None, [("", node.func), *enumerate(node.args), *node.keywords.items()]
    if isinstance(node, MethodType):
        return None, [("", node.__self__), ("", node.__func__)]
    if isinstance(node, dict | list | tuple):
        items = node.items() if isinstance(node, dict) else enumerate(node)
        holder = node if type(node) in (dict, list) else None
        return holder, list(items) if len(node) <= MOST_ITEMS else []
    is_users = _is_users(node if isinstance(node, FunctionType) else type(node))
    if not (
        hasattr(node, "__dict__") and (is_users or is_root or isinstance(node, _ALWAYS_OPENED))
    ):
        return None, []
    if isinstance(node, FunctionType):
        variables, code, defaults = Variables(node), node.__code__, node.__defaults__ or ()
        given = zip(code.co_varnames[: code.co_argcount][::-1], defaults[::-1], strict=False)
        return variables, [*dict(variables).items(), *given, *(node.__kwdefaults__ or {}).items()]
    parts = attributes(node)
    if isinstance(node, nn.Module):
        parts = {**node._parameters, **node._buffers, **node._modules, **parts}
    methods = [f for f in vars(type(node)).values() if is_users and isinstance(f, FunctionType)]
    return vars(node), [*parts.items(), *((f.__name__, f) for f in methods)]


def _names_in(code: CodeType) -> set[str]:
    inner = [_names_in(part) for part in code.co_consts if isinstance(part, CodeType)]
    return set(code.co_names).union(*inner)


def _is_users(definition: object) -> bool:
    module = definition.__module__ or ""
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return module.partition(".")[0] not in sys.stdlib_module_names and "-packages" not in file
