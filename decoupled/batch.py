"""The one kind of work that goes through a network."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from msgspec import Struct
from torch import Tensor

from decoupled.tensors import Named, Tensors

Memory = dict[str, Named]  # the recurrent state of each block that has one, as [sequences, ...]


class Nest(Struct, frozen=True):
    """Tuples, lists and dicts of tensors, taken apart so that they can cross a link.

    With no `layout` it is the flat tuple itself.
    """

    tensors: Tensors = ()
    layout: Any = None

    @classmethod
    def of(cls, tree: Any) -> "Nest":
        tensors: list[Tensor] = []

        def describe(node: Any) -> tuple[Any, ...]:
            if isinstance(node, Tensor):
                tensors.append(node)
                return ("tensor",)
            if isinstance(node, Mapping):
                return "dict", tuple(node), *map(describe, node.values())
            if isinstance(node, tuple | list):
                return "tuple" if isinstance(node, tuple) else "list", *map(describe, node)
            return "value", node

        layout = describe(tree)
        return cls(tuple(tensors), layout)

    def tree(self) -> Any:
        tensors = iter(self.tensors)

        def build(node: Any) -> Any:
            kind, *rest = node
            if kind == "dict":
                return dict(zip(rest[0], map(build, rest[1:]), strict=True))
            if kind in ("tuple", "list"):
                return (tuple if kind == "tuple" else list)(map(build, rest))
            return next(tensors) if kind == "tensor" else rest[0]

        return self.tensors if self.layout is None else build(self.layout)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Nest":
        return Nest(tuple(map(function, self.tensors)), self.layout)


class Packing(Struct, frozen=True):
    """How rows make up sequences: time step after time step, as in a `PackedSequence`.

    Attributes:
        sizes: The number of rows in each time step.
        rows: For each time step, which rows of the one before go on. None is the first ones.
        begins: [all rows], true where a new episode begins, and so starts with no memory. Only
            sequences of one length, with no `rows`, have it.
        memory: What the sequences remember before their first time step. A block that is not
            named goes on from its last chunk, or else from nothing.
    """

    sizes: tuple[int, ...]
    rows: tuple[Tensor | None, ...] = ()
    begins: Tensor | None = None
    memory: Memory = {}


def memory_rows(memory: Memory, rows: Tensor) -> Memory:
    """The memory of some of the sequences."""
    return {block: {k: x[rows] for k, x in state.items()} for block, state in memory.items()}


def time_steps(
    x: Tensor, packing: Packing | None, before: int | None
) -> Iterator[tuple[Tensor, Tensor | None]]:
    """Each time step of `x`, and the rows that it continues: -1 is no row, and None is all of them.

    `before` is the size of the time step before these, if there was one.
    """
    sizes, rows = (packing.sizes, packing.rows) if packing else ((len(x),), ())
    if packing and packing.begins is not None:
        begins = packing.begins.view(len(sizes), -1)
        # Most time steps begin no episode. To ask a GPU which do would be to wait for it.
        anew = begins.any(1).tolist() if begins.is_cpu else [True] * len(sizes)
        rows = tuple(
            torch.arange(sizes[0], device=x.device).masked_fill(begins[t], -1) if has_any else None
            for t, has_any in enumerate(anew)
        )
    pieces = x.split_with_sizes(sizes) if sizes[1:] else [x]
    for piece, picked in zip(pieces, rows or [None] * len(sizes), strict=True):
        if picked is None and before is not None and len(piece) < before:
            picked = torch.arange(len(piece), device=x.device)
        yield piece, picked
        before = len(piece)


class Batch(Struct, frozen=True):
    """`inputs` are those of the next block: the task's, and then each group's activations."""

    inputs: Nest = Nest()
    targets: Nest | None = None  # None: they depend on the output, and follow later
    mask: Tensor | None = None  # [samples]: which rows count. None is all
    count: int = 0  # of the rows in `mask`, so that no device has to be asked
    packing: Packing | None = None
