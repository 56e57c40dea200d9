"""A network as a list of plans, so that a process can build its own blocks and no others."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from decoupled.blocks.block import Block, BlockContext
from decoupled.tensors import Tensors, call_argument

Unflatten = Callable[[Tensors], Any]


class Footprint(NamedTuple):
    """The bytes that a block of a user's model takes, with a batch like the task's example."""

    trained: Mapping[str, int]  # of its weights, by name
    frozen: Mapping[str, int]  # of its other weights and its buffers
    graph: int  # what a forward pass keeps, its outputs included
    output: int
    constant: int  # what a forward pass keeps besides, whatever the batch
    features: int  # of its first output; a count


@dataclass(frozen=True)
class Plan:
    name: str
    build: Callable[[BlockContext], Block]
    parameters: int
    activations: int  # numbers kept for each sample
    operations: float | None = None  # in a forward pass, if they have been counted
    repeats: bool = False  # its outputs have the shapes of its inputs
    # Its trained embedding tables, each with whether it only looks up the model's inputs there.
    tables: Mapping[str, bool] = field(default_factory=dict, kw_only=True)
    outputs: int = field(default=0, kw_only=True)  # numbers for each sample, if it has no footprint
    features: int = field(default=0, kw_only=True)  # of those, if a sample has many positions
    has_neurons: bool = field(default=False, kw_only=True)  # it is a SparseNet layer
    footprint: Footprint | None = field(default=None, kw_only=True)

    @property
    def cost(self) -> float:
        return self.parameters if self.operations is None else self.operations


class Network(NamedTuple):
    plans: list[Plan]
    unflatten: Unflatten = call_argument  # from the last block's tensors to the model's output
