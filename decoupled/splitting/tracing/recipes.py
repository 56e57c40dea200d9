"""Masks and position tables, which a block works out for itself instead of receiving them."""

import math
import operator
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import replace

import torch

from decoupled.splitting.tracing.program import Operation, Program, Value

_LARGEST_TABLE = 1 << 20  # numbers in a buffer that each block may hold for its recipe


class Recipes:
    """Knows the values that follow from sizes, constants, fixed buffers and small tensors alone.

    A small tensor has at most one integer for each token, or one number for each sample. The
    choice does not depend on the sizes, so processes that traced other batches agree on it.
    """

    def __init__(self, program: Program, buffers: Collection[str]) -> None:
        """`buffers` are those that never change."""
        self._program, self._buffers = program, buffers
        self._writers: dict[Value, list[int]] = defaultdict(list)  # by memory
        for position, operation in enumerate(program.operations):
            for value in operation.writes:
                self._writers[program.memory[value]].append(position)
        self._makers: dict[Value, int] = {}
        spoiled: set[Value] = set()  # memory that an operation outside any recipe writes to
        while not (found := self._find(spoiled)) <= spoiled:
            spoiled |= found

    def __contains__(self, value: Value) -> bool:
        return value in self._makers

    def recipe(self, values: Iterable[Value], position: int) -> list[Operation]:
        """The operations that make these values as they are at the position."""
        operations, memory = self._program.operations, self._program.memory
        chosen: set[int] = set()
        waiting = list(values)
        while waiting:
            if (value := waiting.pop()) in self:
                writers = (k for k in self._writers.get(memory[value], ()) if k < position)
                for k in {self._makers[value], *writers} - chosen:
                    chosen.add(k)
                    waiting += operations[k].reads
        return [_without_checkpoints(operations[k]) for k in sorted(chosen)]

    def ingredients(self, values: Collection[Value], position: int) -> set[Value]:
        """What must be at hand for these values to be at hand."""
        reads = (value for operation in self.recipe(values, position) for value in operation.reads)
        return {value for value in (*values, *reads) if value not in self}

    def _find(self, spoiled: set[Value]) -> set[Value]:
        """Fills in the makers, and returns the memory that the other operations write to."""
        memory, written = self._program.memory, set()
        self._makers.clear()
        from_data: set[Value] = set()
        for position, operation in enumerate(self._program.operations):
            result, reads = operation.result, operation.reads
            has_data = any(v in from_data or not (v in self or v.key) for v in reads)
            if (
                _is_repeatable(operation)
                and result not in self._program.differentiable
                and memory[result] not in spoiled
                and all(value in self or self._is_at_hand(value) for value in reads)
                and not (has_data and result.is_tensor and len(result.shape) < 2)  # it is smaller
            ):
                self._makers[result] = position
                from_data |= {result} if has_data else set()
            else:
                written |= {memory[value] for value in operation.writes}
        return written

    def _is_at_hand(self, value: Value) -> bool:
        if value.key:
            return value.key in self._buffers and math.prod(value.shape) <= _LARGEST_TABLE
        is_small = value.is_tensor and len(value.shape) <= (1 if value.is_floating else 2)
        is_constant = self._program.memory[value] not in self._writers
        return is_small and is_constant and value not in self._program.differentiable


def _is_repeatable(operation: Operation) -> bool:
    """Whether it is one of PyTorch's own, neither draws nor reads a number out of a tensor."""
    target = operation.target
    if not isinstance(target, torch._ops.OpOverload):
        return target is operator.getitem
    gives_tensors = operation.result.is_tensor or operation.result.is_floating or operation.writes
    is_random = torch.Tag.nondeterministic_seeded in target.tags
    return target.namespace == "aten" and bool(gives_tensors) and not is_random


def _without_checkpoints(operation: Operation) -> Operation:
    regions = tuple(region for region in operation.regions if region.kind != "checkpoint")
    return operation if regions == operation.regions else replace(operation, regions=regions)
