"""A model's output as a flat tuple of tensors, and back."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from decoupled.errors import InputError
from decoupled.tensors import Tensors

_PLAIN = (type(None), bool, int, float, str, torch.dtype)


@dataclass(frozen=True)
class LeftOut:
    """Stands for a part of the output that cannot travel, such as a cache of keys and values."""

    kind: str

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        raise InputError(
            f"the model's output holds a {self.kind}, which cannot reach the loss; "
            "return its tensors, in tuples, lists, dicts or dataclasses"
        )


@dataclass(frozen=True)
class Structure:
    """An output without its tensors. Each leaf is `Tensor`, a constant, or a `_Fields`."""

    tree: pytree.TreeSpec
    leaves: tuple[Any, ...]
    count: int  # of tensors

    def rebuild(self, tensors: Sequence[Tensor]) -> Any:
        return tensors[0] if self is _ONE_TENSOR else self._fill(iter(tensors))

    def _fill(self, tensors: Iterator[Tensor]) -> Any:
        def fill(leaf: Any) -> Any:
            if isinstance(leaf, _Fields):
                return leaf.fill(tensors)
            return next(tensors) if leaf is Tensor else leaf

        return pytree.tree_unflatten([fill(leaf) for leaf in self.leaves], self.tree)


@dataclass(frozen=True)
class _Fields:
    """A dataclass or a subclass of dict, which PyTorch's trees take for a leaf."""

    kind: Any
    fields: Structure

    def fill(self, tensors: Iterator[Tensor]) -> Any:
        fields = self.fields._fill(tensors)
        if issubclass(self.kind, dict):
            return self.kind(fields)
        instance = object.__new__(self.kind)
        for name, value in fields.items():
            object.__setattr__(instance, name, value)
        return instance


_ONE_TENSOR = Structure(pytree.tree_structure(0), (Tensor,), 1)


def flatten_output(output: Any) -> tuple[Tensors, Structure]:
    if type(output) is Tensor:
        return (output,), _ONE_TENSOR
    if type(output) is tuple and all(type(item) is Tensor for item in output):
        return output, _tuple_of(len(output))
    tensors: list[Tensor] = []
    structure = _structure(output, tensors)
    return tuple(tensors), structure


@cache
def _tuple_of(count: int) -> Structure:
    return Structure(pytree.tree_structure((0,) * count), (Tensor,) * count, count)


def _structure(node: Any, tensors: list[Tensor]) -> Structure:
    """Adds the node's tensors to the list."""
    leaves, tree = pytree.tree_flatten(node)
    before, described = len(tensors), tuple(_described(leaf, tensors) for leaf in leaves)
    return Structure(tree, described, len(tensors) - before)


def _described(leaf: Any, tensors: list[Tensor]) -> Any:
    if isinstance(leaf, Tensor):
        tensors.append(leaf)
        return Tensor
    if isinstance(leaf, dict):
        return _Fields(type(leaf), _structure(dict(leaf), tensors))
    if dataclasses.is_dataclass(leaf) and not isinstance(leaf, type):
        fields = {field.name: getattr(leaf, field.name) for field in dataclasses.fields(leaf)}
        return _Fields(type(leaf), _structure(fields, tensors))
    return leaf if isinstance(leaf, _PLAIN) else LeftOut(type(leaf).__name__)
