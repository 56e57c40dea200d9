"""The state that a user's object keeps, in its attributes, closures and globals.

It is found so that it can be put back after a call that a plain loop would not make, and saved.
"""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from decoupled.capture.generators import get_state, set_state
from decoupled.capture.parts import MOST_ITEMS, PLAIN, Variables, walk

T = TypeVar("T")
_MOST_NUMBERS = 1 << 16  # a larger array is taken for constant data

# A holder's path, a key in it and the value; or an array's or generator's path, None and its state.
Entry = tuple[str, Any, Any]


class Reach:
    """A snapshot of all that can be reached from some objects."""

    def __init__(self, *roots: object) -> None:
        self.parts: dict[str, Any] = {}
        self.names: set[str] = set()  # of the attributes and globals that their code mentions
        self._roots = roots
        self._restored: set[tuple[str, Any]] = set()  # the places that `apply` has written to
        # By path, each with a copy of its contents.
        self._holders: dict[str, tuple[Any, Any]] = {}
        self._arrays: dict[str, tuple[Any, Any]] = {}
        self._generators: dict[str, tuple[Any, Any]] = {}
        for path, node, holder in walk(*roots):
            self.parts[path] = node
            self.names |= holder.names if isinstance(holder, Variables) else set()
            if holder is not None:
                self._holders[path] = holder, holder[:] if type(holder) is list else dict(holder)
            if isinstance(node, nn.Module):
                self._holders[f"{path}:buffers"] = node._buffers, dict(node._buffers)
            elif _is_small_array(node):
                self._arrays[path] = node, node.clone() if torch.is_tensor(node) else np.array(node)
            elif (state := get_state(node)) is not None:
                self._generators[path] = node, state

    def __reduce__(self) -> Any:
        """A spawned process looks afresh: what was found here includes whole modules' globals."""
        return Reach, self._roots

    def parts_of(self, kind: type[T]) -> dict[str, T]:
        return {path: part for path, part in self.parts.items() if isinstance(part, kind)}

    def put_back(self) -> None:
        for holder, contents in self._holders.values():
            if isinstance(holder, list):
                holder[:] = contents
                continue
            for key in holder.keys() - contents.keys():
                del holder[key]
            for key, value in contents.items():
                holder[key] = value
        for array, before in self._arrays.values():
            _overwrite(array, before)
        self.put_back_generators()

    def put_back_generators(self) -> None:
        for generator, state in self._generators.values():
            set_state(generator, state)

    def changes(self) -> list[Entry]:
        """The numbers, tensors and generators that may have changed since, as plain data.
        A list that has grown is a log, and a long dict is a cache: both are left out."""
        now = Reach(*self._roots)
        entries: list[Entry] = [(path, None, s) for path, (_, s) in now._generators.items()]
        for path, (_, items) in now._holders.items():
            before = self._holders.get(path, (None, items))[1]
            if len(items) > MOST_ITEMS or (isinstance(items, list) and len(items) != len(before)):
                continue
            if isinstance(items, list):
                items, before = dict(enumerate(items)), dict(enumerate(before))
            restored = [key for key in items if (path, key) in self._restored]
            entries += [(path, *item) for item in changed_items(items, before, restored).items()]
        for path, (array, values) in now._arrays.items():
            same, before = self._arrays.get(path, (None, None))
            if (path, None) in self._restored or (array is same and not _equal(values, before)):
                entries.append((path, None, torch.as_tensor(values)))
        return entries

    def apply(self, entries: Iterable[Entry]) -> None:
        """Give the objects the state that `changes` found, perhaps in another process."""
        now = Reach(*self._roots)
        for path, key, value in entries:
            self._restored.add((path, key))
            value = value.cpu() if isinstance(value, Tensor) else value
            if key is not None and path in now._holders:
                holder, contents = now._holders[path]
                with suppress(LookupError):
                    if isinstance(contents[key], Tensor) and isinstance(value, Tensor):
                        value = value.to(contents[key].device)
                with suppress(IndexError):
                    holder[key] = value
            elif path in now._generators:
                set_state(now.parts[path], value)
            elif path in now._arrays:
                array = now.parts[path]
                _overwrite(array, value if isinstance(array, Tensor) else value.numpy())


@contextmanager
def undisturbed(*roots: object) -> Iterator[None]:
    """Whatever is changed in these objects meanwhile is put back."""
    before = Reach(*roots)
    try:
        yield
    finally:
        before.put_back()


def changed_items(now: dict[Any, Any], before: Any, always: Collection[Any]) -> dict[Any, Any]:
    """The tensors and plain values that are not as `before`, or whose keys are `always` wanted."""
    changed = {}
    for key, value in now.items():
        old = ... if key in always else before.get(key, ...)
        if isinstance(key, str | int) and value is not old:
            is_equal = _is_plain(value) and _is_plain(old) and repr(value) == repr(old)
            value = value.item() if isinstance(value, np.generic) else value
            if isinstance(value, Tensor):
                changed[key] = value.detach().clone()
            elif _is_plain(value) and not is_equal:
                changed[key] = value
    return changed


def _is_plain(value: Any) -> bool:
    return all(map(_is_plain, value)) if type(value) is tuple else isinstance(value, PLAIN)


def _is_small_array(node: Any) -> bool:
    if isinstance(node, Tensor):
        is_dense = node.layout is torch.strided and not (node.is_meta or node.is_nested)
        return is_dense and not node.requires_grad and node.numel() <= _MOST_NUMBERS
    return isinstance(node, np.ndarray) and node.size <= _MOST_NUMBERS and node.dtype.kind in "bif"


def _equal(a: Any, b: Any) -> bool:
    return bool(a.shape == b.shape and ((a == b) | ((a != a) & (b != b))).all())


def _overwrite(array: Any, value: Any) -> None:
    value = value.to(array.device) if isinstance(array, Tensor) else value
    if array.shape == value.shape and not _equal(array, value):
        array[...] = value
