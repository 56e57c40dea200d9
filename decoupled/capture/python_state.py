"""What modules keep outside their tensors: extra state, and attributes that `forward` changes.

It is stored as tensors, under `<module>.$state`: one holds JSON that refers to the others.
"""

import json
import pickle
import sys
import zlib
from collections import deque
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from decoupled.capture.generators import get_state, set_state
from decoupled.capture.parts import DEEPEST, PLAIN, attributes
from decoupled.errors import InputError
from decoupled.tensors import Named

MARK = "$state"
_EXTRA = "$extra"
_SEQUENCES: dict[str, Any] = {kind.__name__: kind for kind in (list, tuple, set, frozenset, deque)}
Encoded = dict[str, tuple[Any, list[Tensor]]]  # by attribute: its tree, and the tensors in that


class PythonState:
    """The changes to the attributes of a module and its submodules, which can be saved and undone.

    Reading every attribute is slow, so only `scan` does. The other methods look only at the
    modules in which a scan has found a change.
    """

    def __init__(self, root: nn.Module) -> None:
        self._modules = dict(root.named_modules())
        self._first = {path: _read(module) for path, module in self._modules.items()}
        self._watched: set[str] = set()

    def scan(self) -> None:
        self._watched |= {path for path in self._modules if self._changes(path)}

    def capture(self) -> Named:
        """All that differs from how the modules began."""
        named: Named = {}
        for path in sorted(self._watched):
            key, changes = f"{path}.{MARK}".lstrip("."), self._changes(path)
            trees = {name: [tree, len(tensors)] for name, (tree, tensors) in changes.items()}
            text = bytearray(json.dumps(trees).encode())
            named[key] = torch.frombuffer(text, dtype=torch.uint8).clone()
            tensors = [tensor for _, each in changes.values() for tensor in each]
            named |= {f"{key}.{k}": tensor for k, tensor in enumerate(tensors)}
        return named

    def restore(self, named: Named) -> None:
        saved = _unpack(named)
        self._watched |= saved.keys()
        for path in self._watched:
            wanted = self._first[path] | saved.get(path, {})
            now = _read(module := self._modules[path])
            for name in now.keys() - wanted.keys():
                del vars(module)[name]
            _write(module, {k: v for k, v in wanted.items() if not _same(v, now.get(k))})

    def _changes(self, path: str) -> Encoded:
        first, now = self._first[path], _read(module := self._modules[path])
        changes = {name: value for name, value in now.items() if not _same(value, first.get(name))}
        if _EXTRA in changes and _unknown(changes[_EXTRA][0]) - _unknown(first[_EXTRA][0]):
            raise InputError(
                f"the extra state of {type(module).__name__} holds an object that cannot be saved; "
                "use tensors, arrays, numbers and text, in lists, tuples, sets and dicts"
            )
        return changes


def load_python_state(model: nn.Module, named: Named) -> None:
    for path, encoded in _unpack(named).items():
        _write(model.get_submodule(path), encoded)


def has_same_state(a: object, b: object) -> bool:
    return _same(_encoded(a, strict=True), _encoded(b, strict=True))


def _unpack(named: Named) -> dict[str, Encoded]:
    saved: dict[str, Encoded] = {}
    for key in (key for key in named if key.endswith(MARK)):
        encoded = saved[key.removesuffix(MARK).rstrip(".")] = {}
        start = 0
        for name, (tree, count) in json.loads(named[key].cpu().numpy().tobytes()).items():
            encoded[name] = tree, [named[f"{key}.{k}"] for k in range(start, start + count)]
            start += count
    return saved


def _read(module: nn.Module) -> Encoded:
    encoded = {name: _encoded(value) for name, value in attributes(module).items()}
    if type(module).get_extra_state is not nn.Module.get_extra_state:
        encoded[_EXTRA] = _encoded(module.get_extra_state(), strict=True)
    return encoded


def _write(module: nn.Module, encoded: Encoded) -> None:
    device = next(module.parameters(), None)
    for name, (tree, tensors) in encoded.items():
        if name == _EXTRA:
            module.set_extra_state(_decode(tree, tensors, module.get_extra_state()))
        elif tree != ["other", 0]:
            like = vars(module).get(name)
            vars(module)[name] = _decode(tree, tensors, like, device)


def _encoded(value: Any, strict: bool = False) -> tuple[Any, list[Tensor]]:
    """The value as a tree of JSON, and the tensors that the tree refers to by number.

    An object that cannot be encoded is `other`. With `strict`, it has a checksum of its pickle.
    """
    tensors: list[Tensor] = []
    return _encode(value, tensors, DEEPEST, strict), tensors


def _encode(value: Any, tensors: list[Tensor], depth: int, strict: bool) -> Any:
    def inner(item: Any, cost: int = 1) -> Any:
        return _encode(item, tensors, depth - cost, strict)

    kind = type(value)
    if kind in PLAIN:
        return ["nan", 0] if value != value else value  # NaN would never compare equal
    if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        tensors.append(value.detach().clone())
        return ["tensor", len(tensors) - 1, value.is_cpu]
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc":
        tensors.append(torch.from_numpy(np.frombuffer(value.tobytes(), np.uint8).copy()))
        return ["array", len(tensors) - 1, value.dtype.str, [*value.shape], kind is np.ndarray]
    if (state := get_state(value)) is not None:
        return ["generator", _encode(state, tensors, DEEPEST, strict)]
    if depth > 0 and isinstance(value, dict):
        return ["dict", [[inner(key), inner(item)] for key, item in value.items()]]
    for name, sequence in _SEQUENCES.items() if depth > 0 else ():
        if isinstance(value, sequence):
            return [name, [inner(item) for item in value]]
    if depth > 0 and _is_record(value):
        return ["object", inner(vars(value), 3)]
    with suppress(Exception):
        return ["other", zlib.crc32(pickle.dumps(value)) if strict else 0]
    return ["other", 0]


def _decode(tree: Any, tensors: list[Tensor], like: Any, near: Tensor | None = None) -> Any:
    """`like` is the present value. It supplies the classes, and whatever could not be encoded."""
    if not isinstance(tree, list):
        return tree
    kind, content, *rest = tree
    if kind == "nan":
        return float("nan")
    if kind == "tensor":
        device = like.device if isinstance(like, Tensor) else None if near is None else near.device
        return tensors[content].to("cpu" if rest[0] else device, copy=True)
    if kind == "array":
        array = np.frombuffer(tensors[content].cpu().numpy().tobytes(), rest[0]).reshape(rest[1])
        return array.copy() if rest[2] else array[()]
    if kind == "dict":
        known = like if isinstance(like, dict) else {}
        keys = [_decode(key, tensors, None) for key, _ in content]
        items = {
            key: _decode(item, tensors, known.get(key), near)
            for key, (_, item) in zip(keys, content, strict=True)
        }
        known.clear()
        known.update(items)
        return known
    if kind in _SEQUENCES:
        known_items = list(like) if isinstance(like, list | tuple | deque) else []
        known_items += [None] * (len(content) - len(known_items))
        parts = [_decode(a, tensors, b, near) for a, b in zip(content, known_items, strict=False)]
        if isinstance(like, deque):
            return deque(parts, like.maxlen)
        return like._make(parts) if hasattr(like, "_make") else _SEQUENCES[kind](parts)
    if kind == "generator" and like is not None:
        set_state(like, _decode(content, tensors, None))
    if kind == "object":
        like = SimpleNamespace() if like is None else like
        _decode(content, tensors, vars(like), near)
    return like


def _is_record(value: Any) -> bool:
    """An object of the user's own, such as a schedule, as opposed to a file or a logger."""
    package = type(value).__module__.partition(".")[0]
    foreign = package in sys.stdlib_module_names or package in ("torch", "decoupled")
    if isinstance(value, nn.Module | type) or not hasattr(value, "__dict__"):
        return False
    return isinstance(value, SimpleNamespace) or not foreign


def _same(a: tuple[Any, list[Tensor]], b: tuple[Any, list[Tensor]] | None) -> bool:
    return b is not None and a[0] == b[0] and all(map(_equal, a[1], b[1]))


def _equal(a: Tensor, b: Tensor) -> bool:
    return (a.device, a.dtype) == (b.device, b.dtype) and torch.equal(a.to_dense(), b.to_dense())


def _unknown(tree: Any) -> set[int]:
    """The checksums of the objects that could not be encoded."""
    if not isinstance(tree, list):
        return set()
    return {tree[1]} if tree[:1] == ["other"] else set().union(*map(_unknown, tree))
