"""A traced forward pass, as a flat list of operations."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import sympy
import torch
from torch import Tensor

from decoupled.splitting.outputs import Structure
from decoupled.splitting.tracing.opaque import Call

Shapes = tuple[tuple[int, ...], ...]  # of the model's inputs


@dataclass(frozen=True, eq=False)
class Value:
    """An input of the model, a parameter or buffer (with its `key`), or an operation's result."""

    key: str = ""
    is_tensor: bool = True
    is_floating: bool = False
    per_sample: bool = False  # its first dimension is the batch
    shape: tuple[sympy.Basic, ...] = ()


@dataclass(frozen=True)
class Size:
    """A number that follows from the shapes of the model's inputs, so that it need not travel."""

    formula: sympy.Basic
    kind: type


@dataclass(frozen=True, eq=False)
class Constant:
    tensor: Tensor
    _copies: dict[torch.device, Tensor] = field(default_factory=dict)

    def on(self, device: torch.device) -> Tensor:
        if device not in self._copies:
            self._copies[device] = self.tensor.to(device)
        return self._copies[device]


@dataclass(frozen=True, eq=False)
class Region:
    """A `with` statement around operations: autocast, grad mode or activation checkpointing."""

    kind: str
    arguments: tuple[Any, ...] = ()


@dataclass(frozen=True, eq=False)
class Branch:
    """An `if` on its one argument. Either arm gives all of the results."""

    arms: tuple[Sequence["Operation"], Sequence["Operation"]]  # for false, and for true
    results: tuple[Value, ...]


@dataclass(frozen=True)
class Operation:
    target: Callable[..., Any] | Call | Branch
    args: Any
    kwargs: Any
    result: Value
    reads: tuple[Value, ...]
    writes: tuple[Value, ...]  # changed in place
    regions: tuple[Region, ...]  # outermost first
    modules: tuple[str, ...]  # the modules that were running, outermost first

    def modules_called(self) -> Iterator[str]:
        """The opaque modules that it may call."""
        if isinstance(self.target, Call) and isinstance(self.target.callee, str):
            yield self.target.callee
        for arm in self.target.arms if isinstance(self.target, Branch) else ():
            for operation in arm:
                yield from operation.modules_called()


@dataclass(frozen=True)
class Guards:
    """The shapes for which a trace holds."""

    dimensions: tuple[tuple[sympy.Basic, ...], ...]  # of each input
    conditions: tuple[sympy.Basic, ...]
    shapes: Shapes  # as traced
    symbols: dict[sympy.Basic, sympy.Basic]  # their values for those shapes

    def bind(self, shapes: Shapes) -> dict[sympy.Basic, sympy.Basic] | None:
        """The symbols' values, or None if the trace does not hold for these shapes."""
        if shapes == self.shapes:
            return self.symbols
        if list(map(len, shapes)) != list(map(len, self.shapes)):
            return None
        pairs = list(zip(sum(self.dimensions, ()), sum(shapes, ()), strict=True))
        values = {formula: sympy.Integer(n) for formula, n in pairs if formula.is_Symbol}
        fits = all(formula.xreplace(values) == n for formula, n in pairs)
        holds = fits and all(c.xreplace(values) is sympy.true for c in self.conditions)
        return values if holds else None


@dataclass(frozen=True)
class Program:
    inputs: tuple[Value, ...]
    operations: Sequence[Operation]
    outputs: tuple[Value, ...]
    structure: Structure
    guards: Guards
    memory: dict[Value, Value]  # values that may share memory map to the same one of them
    differentiable: frozenset[Value]
