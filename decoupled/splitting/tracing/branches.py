"""One program from the traces of a model's random paths, with a `Branch` for each coin.

The fullest path takes the longer side of every branch. Two more paths take the shorter side at
every other coin, the even ones and the odd ones. Each differs from the fullest only just after
those coins, and what differs there becomes the two arms of a branch.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import sympy
import torch
from torch.fx.node import map_aggregate

from decoupled.splitting.tracing.program import Branch, Constant, Operation, Program, Size, Value

Outcome = Callable[[int], bool]  # of the k-th coin
Segment = list[Operation]  # from one toss of a coin up to the next


class TangledError(Exception):
    def __init__(self) -> None:
        super().__init__("it branches on a random number, and the two sides do not join again")


def trace_all_paths(trace: Callable[[Outcome], Program]) -> Program:
    """In the programs that `trace` gives, a toss is an operation whose target is `bool`."""
    heads = trace(lambda _: True)
    if not (count := len(_segments(heads)) - 1):
        return heads

    @cache
    def path(*outcomes: bool) -> Program:
        program = heads if all(outcomes) else trace(lambda k: outcomes[k % count])
        if len(_segments(program)) != count + 1 or program.structure != heads.structure:
            raise TangledError
        return program

    sides = zip(_segments(heads)[1:], _segments(path(*[False] * count))[1:], strict=True)
    longer = [len(a) >= len(b) for a, b in sides]
    fullest = path(*longer)
    segments, guards, memory = _segments(fullest), fullest.guards, dict(fullest.memory)
    branches: dict[int, tuple[int, Segment, list[Value]]] = {}
    for parity in range(min(count, 2)):
        outcomes = [side != (k % 2 == parity) for k, side in enumerate(longer)]
        other = _Alignment(fullest, path(*outcomes))
        branches |= other.arms(range(1 + parity, count + 1, 2))
        guards = replace(guards, conditions=(*guards.conditions, *other.conditions()))
        memory = other.memory() | memory
    operations = segments[0]
    for k, (toss, *rest) in enumerate(segments[1:], 1):
        length, shorter, results = branches[k]
        arms = (shorter, rest[:length]) if longer[k - 1] else (rest[:length], shorter)
        _add_branch(operations, toss, Branch(arms, tuple(results)))
        operations += rest[length:]
    memory = {op.result: op.result for op in operations} | memory
    return replace(fullest, operations=operations, guards=guards, memory=memory)


def _segments(program: Program) -> list[Segment]:
    segments: list[Segment] = [[]]
    for operation in program.operations:
        if operation.target is bool:
            segments.append([])
        segments[-1].append(operation)
    return segments


def _add_branch(operations: Segment, toss: Operation, branch: Branch) -> None:
    """The branch, and the draw before it, count as the start of the module that may be skipped."""
    inside = [operation for arm in branch.arms for operation in arm]
    depth, made = len(toss.modules), {operation.result for operation in inside}
    modules = next((op.modules[: depth + 1] for op in inside if op.modules[depth:]), toss.modules)
    needed, k = set(toss.reads), len(operations) - 1
    while k >= 0 and operations[k].result in needed and operations[k].modules == toss.modules:
        needed |= set(operations[k].reads)
        operations[k], k = replace(operations[k], modules=modules), k - 1
    reads = dict.fromkeys(v for op in (toss, *inside) for v in op.reads if v not in made)
    writes = tuple(value for operation in inside for value in operation.writes)
    whole = replace(toss, target=branch, reads=tuple(reads), writes=writes, modules=modules)
    operations.append(whole)
    for k, value in enumerate(branch.results):
        args, given = (whole.result, k), (whole.result,)
        operations.append(
            Operation(operator.getitem, args, {}, value, given, (), toss.regions, modules)
        )


class _Alignment:
    """Another path, told in the values and symbols of the fullest one."""

    def __init__(self, fullest: Program, other: Program) -> None:
        self._fullest, self._other = fullest, other
        state = {value.key: value for value in fullest.memory if value.key}
        self._values = {value: state[value.key] for value in other.memory if value.key}
        self._values |= zip(other.inputs, fullest.inputs, strict=True)
        dimensions = (sum(program.guards.dimensions, ()) for program in (other, fullest))
        self._dimensions = list(zip(*dimensions, strict=True))
        self._symbols = {theirs: ours for theirs, ours in self._dimensions if theirs.is_Symbol}

    def arms(self, flipped: Sequence[int]) -> dict[int, tuple[int, Segment, list[Value]]]:
        """For each segment that begins with the other outcome: how many of the fullest path's
        operations it leaves out, what it does instead, and the values that both sides give."""
        arms: dict[int, tuple[int, Segment, list[Value]]] = {}
        skipped: dict[Value, int] = {}  # the segment that leaves out each value
        twins: list[tuple[Operation, Operation]] = []
        pairs = zip(_segments(self._fullest), _segments(self._other), strict=True)
        for k, (ours, theirs) in enumerate(pairs):
            start = min(k, 1)  # after the toss
            end = self._common_end(ours[start:], theirs[start:])
            left_out, instead = ours[start : len(ours) - end], theirs[start : len(theirs) - end]
            if k not in flipped and (left_out or instead):
                raise TangledError
            common = [*zip(ours[:start], theirs[:start], strict=True)]
            common += zip(ours[len(ours) - end :], theirs[len(theirs) - end :], strict=True)
            self._values |= {b.result: a.result for a, b in common}
            twins += common
            if k in flipped:
                arms[k] = len(left_out), list(map(self._translated, instead)), []
                skipped |= {operation.result: k for operation in left_out}

        uses = [(self._fullest.outputs, self._other.outputs)]
        uses += [(_arguments(a), _arguments(b)) for a, b in twins]
        stand_ins: dict[Value, Value] = {}
        for ours_used, theirs_used in uses:
            for value, theirs_value in zip(ours_used, theirs_used, strict=True):
                stand_in = self._translate(theirs_value)
                expected = stand_ins.setdefault(value, stand_in) if value in skipped else value
                if stand_in is not expected:
                    raise TangledError
        for value, stand_in in stand_ins.items():
            _, arm, results = arms[skipped[value]]
            arm.append(Operation(torch.clone, (stand_in,), {}, value, (stand_in,), (), (), ()))
            results.append(value)
        return arms

    def conditions(self) -> list[sympy.Basic]:
        sizes = [
            sympy.Eq(theirs.xreplace(self._symbols), ours) for theirs, ours in self._dimensions
        ]
        found = [condition.xreplace(self._symbols) for condition in self._other.guards.conditions]
        return [c for c in (*sizes, *found) if c not in self._fullest.guards.conditions]

    def memory(self) -> dict[Value, Value]:
        shared, translate = self._fullest.memory, self._translate
        roots = {value: translate(root) for value, root in self._other.memory.items()}
        return {value: shared.get(root, root) for value, root in roots.items()}

    def _common_end(self, ours: Segment, theirs: Segment) -> int:
        pairs = zip(reversed(ours), reversed(theirs), strict=False)
        differing = (k for k, (a, b) in enumerate(pairs) if _form(a) != _form(self._translated(b)))
        return next(differing, min(len(ours), len(theirs)))

    def _translated(self, operation: Operation) -> Operation:
        parts: Any = operation.args, operation.kwargs, operation.reads, operation.writes
        args, kwargs, reads, writes = map_aggregate(parts, self._translate)
        return replace(operation, args=args, kwargs=kwargs, reads=reads, writes=writes)

    def _translate(self, argument: Any) -> Any:
        if isinstance(argument, Size):
            return replace(argument, formula=argument.formula.xreplace(self._symbols))
        return self._values.get(argument, argument) if isinstance(argument, Value) else argument


def _form(operation: Operation) -> object:
    """Everything about an operation but which results of other operations it reads."""

    def form(argument: Any) -> Any:
        if isinstance(argument, Constant):
            return repr(argument.tensor)
        if isinstance(argument, Size):
            return argument.kind(argument.formula) if argument.formula.is_number else argument
        return (Value, argument.key) if isinstance(argument, Value) else argument

    regions = [(region.kind, region.arguments) for region in operation.regions]
    arguments = map_aggregate((operation.args, operation.kwargs), form)
    return operation.target, arguments, regions, operation.modules


def _arguments(operation: Operation) -> tuple[Value, ...]:
    found: list[Any] = []
    map_aggregate((operation.args, operation.kwargs), found.append)
    return tuple(leaf for leaf in found if isinstance(leaf, Value))
