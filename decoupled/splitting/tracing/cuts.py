"""Where a program can be cut, and what crosses each cut."""

import operator
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from torch import nn

from decoupled.splitting.tracing.program import Operation, Program, Value
from decoupled.splitting.tracing.recipes import Recipes

LISTS = (nn.Sequential, nn.ModuleList, nn.ModuleDict)
ENOUGH_BLOCKS = 4  # with fewer, modules that would stay whole are cut too


@dataclass(frozen=True)
class Piece:
    """One block's share of a program."""

    inputs: tuple[Value, ...]
    operations: Sequence[Operation]
    outputs: tuple[Value, ...]
    constant: frozenset[Value]  # inputs that need no gradient
    changed: frozenset[Value]  # inputs and derived values that are changed in place
    derived: tuple[Value, ...] = ()  # earlier blocks' values that it works out for itself
    recipe: Sequence[Operation] = ()  # for those

    def tensors_used(self) -> set[str]:
        """The keys of the parameters and buffers that it uses, and does not receive."""
        reads = (v for operation in (*self.recipe, *self.operations) for v in operation.reads)
        return {v.key for v in (*reads, *self.outputs) if v.key and v not in self.inputs}


@dataclass(frozen=True)
class Fixed:
    """The tensors of which any block may hold a copy of its own: those that never change in
    training, and the trained `tables`, which change only between batches."""

    weights: frozenset[str] = frozenset()
    buffers: frozenset[str] = frozenset()
    tables: frozenset[str] = frozenset()

    def __contains__(self, key: str) -> bool:
        return key in self.weights or key in self.buffers or key in self.tables


class Flow:
    """The life of each value in a program. A cut at position p falls before operation p."""

    def __init__(self, program: Program) -> None:
        self.program, self.end = program, len(program.operations)
        self.born = {value: -k for k, value in enumerate(program.inputs, 1)}
        self.starts: dict[str, int] = {}  # where a module first runs, or a tensor is first used
        self._last_read: dict[Value, int] = {}
        self._last_write: dict[Value, int] = {}  # by memory
        self.calls: dict[str, list[int]] = {}  # of the opaque modules
        for position, operation in enumerate(program.operations):
            self.born[operation.result] = position
            for value in operation.reads:
                self._read(value, position)
            self._last_write |= {program.memory[value]: position for value in operation.writes}
            for name in operation.modules:
                for enclosing in _lineage(name):
                    self.starts.setdefault(enclosing, position)
            for name in operation.modules_called():
                self.calls.setdefault(name, []).append(position)
        for value in program.outputs:
            self._read(value, self.end)

    def live(self, position: int) -> list[Value]:
        """What is known before the cut and needed after it."""
        return [v for v, last in self._last_read.items() if self.born[v] < position <= last]

    def obstacle(self, position: int) -> str:
        """Why there can be no cut here, if there cannot."""
        live, memory = self.live(position), self.program.memory
        if not all(value.is_tensor for value in live):
            return "a Python value that depends on the data would have to cross"
        for name, calls in self.calls.items():
            if calls[0] < position <= calls[-1]:
                return f"{name} keeps Python state, and runs on both sides"
        for value in self.born:
            if value.key and self.born[value] < position <= self._last_change(value):
                return f"{value.key} is used before it, and changed after it"
        shared = Counter(memory[value] for value in live if self._last_change(value) >= position)
        if max(shared.values(), default=0) > 1:
            return "two views of one tensor would have to cross, and it is changed in place later"
        return ""

    def positions(self, names: Sequence[str]) -> list[int]:
        """Of cuts before these modules. One that does not run here gets an empty block."""
        positions = [self.end]
        for name in reversed(names):
            positions.append(min(self.starts.get(name, self.end), positions[-1]))
        return positions[:0:-1]

    def first_users(self, positions: Sequence[int]) -> dict[str, int]:
        """The first block to use each parameter, buffer and opaque module."""
        firsts = {value.key: born for value, born in self.born.items() if value.key}
        firsts |= {name: calls[0] for name, calls in self.calls.items()}
        return {key: bisect_right(positions, first) for key, first in firsts.items()}

    def changed_keys(self) -> set[str]:
        return {value.key for value in self.born if value.key and self._last_change(value) >= 0}

    def pieces(
        self, names: Sequence[str], owners: Mapping[str, int], fixed: Fixed | None
    ) -> list[Piece]:
        """With no `fixed`, whatever is needed after a cut crosses it, even if it need not."""
        positions = self.positions(names)
        program, bounds = self.program, [0, *positions, self.end]
        recipes = Recipes(program, fixed.buffers) if fixed else None

        def crossing(block: int, also: Collection[Value] = ()) -> tuple[Value, ...]:
            position, order = bounds[block], self._lean_order if recipes else self._order
            live = self.live(position)
            needed = {*(recipes.ingredients(live, position) if recipes else live), *also}
            state = [
                value
                for value, last in self._last_read.items()
                if value.key and owners[value.key] < block and position <= last
                if value.key not in (fixed or ())
            ]
            return (*sorted((value for value in needed if not value.key), key=order), *state)

        tuples = [program.inputs, *map(crossing, range(1, len(bounds) - 1)), program.outputs]
        lists = [name.rpartition(".")[0] for name in names]
        for k in range(2, len(names)):
            # The last of some layers hands on their masks too, so that it is like the others.
            if lists[k - 1] and lists[k - 1] == lists[k - 2] != lists[k]:
                masks = set(tuples[k - 1]) & set(tuples[k]) - program.differentiable
                tuples[k + 1] = crossing(k + 1, masks)
        pieces = []
        for k, (inputs, outputs) in enumerate(pairwise(tuples)):
            operations = program.operations[bounds[k] : bounds[k + 1]]
            used = dict.fromkeys((*(v for op in operations for v in op.reads), *outputs))
            derived = tuple(v for v in used if v in (recipes or ()) and self.born[v] < bounds[k])
            recipe = recipes.recipe(derived, bounds[k]) if recipes else ()
            written = {program.memory[v] for operation in operations for v in operation.writes}
            changed = frozenset(v for v in (*inputs, *derived) if program.memory[v] in written)
            constant = frozenset(inputs) - program.differentiable
            pieces.append(Piece(inputs, operations, outputs, constant, changed, derived, recipe))
        return pieces

    def misplaced(self, positions: Sequence[int], owners: Mapping[str, int]) -> str:
        """A tensor or module that some block needs, and cannot get from its owner."""
        for key, block in self.first_users(positions).items():
            if block < owners[key] or (block > owners[key] and key in self.calls):
                return key
        for value in self.born:
            last = bisect_right(positions, self._last_change(value))
            if value.key and last > owners[value.key]:
                return value.key
        return ""

    def _order(self, value: Value) -> tuple[int, ...]:
        """The main activation comes first, and the newest values before older ones. So a layer
        puts its result in the place of its argument, and all else stays where it was."""
        return value not in self.program.differentiable, not value.per_sample, -self.born[value]

    def _lean_order(self, value: Value) -> tuple[int, ...]:
        """The same, even after frozen layers, and with the results of one call in their order."""
        *kind, age = self._order(value)
        maker = self.program.operations[-age] if age <= 0 else None
        if maker and maker.target is operator.getitem and isinstance(maker.args[1], int):
            return *kind, not value.is_floating, -self.born.get(maker.args[0], -age), maker.args[1]
        return *kind, not value.is_floating, age, 0

    def _read(self, value: Value, position: int) -> None:
        if value.key:
            self.born.setdefault(value, position)
            self.starts.setdefault(value.key, position)
        self._last_read[value] = position

    def _last_change(self, value: Value) -> int:
        return self._last_write.get(self.program.memory[value], -1)


def choose_cuts(model: nn.Module, flows: Sequence[Flow], wanted: Sequence[str] = ()) -> list[str]:
    """The modules that start a block, in order: the first block's, and then one for each cut.

    A repeated layer is one block. A module with no parameters, like the code between two
    modules, goes with the block before it. `wanted` modules start a block if they can.
    """
    flow, starts = flows[0], flows[0].starts
    keys = {key for key, _ in model.named_parameters()}
    operations = enumerate(flow.program.operations)
    uses = [k for k, operation in operations if any(v.key in keys for v in operation.reads)]

    def cuts(names: Iterable[str]) -> list[str]:
        at = {starts[name]: name for name in names if name and name in starts}  # the innermost
        first = max((position for position in at if uses and position <= uses[0]), default=-1)
        chosen, previous = [at.get(first, "start")], first
        for position in sorted(at):
            weighty = bisect_left(uses, previous) < bisect_left(uses, position)
            is_due = weighty or (at[position] in wanted and position > previous)
            if is_due and _can_cut(at[position], flows):
                chosen, previous = [*chosen, at[position]], position
        return chosen

    half = size_of(model) / 2
    names = cuts(_units("", model, flow, lambda part: size_of(part) > half or is_stack(part)))
    names = _without_widenings(model, flow, names)
    if len(names) < ENOUGH_BLOCKS:
        finer = cuts([*_bare_matrices(model), *_units("", model, flow, lambda part: True)])
        names = max(names, finer, key=len)
    taken = {starts.get(name) for name in names}
    return cuts([*names, *(name for name in wanted if starts.get(name) not in taken)])


def _units(
    name: str, module: nn.Module, flow: Flow, opens: Callable[[nn.Module], bool]
) -> Iterator[str]:
    """The module, and if it `opens`, those of its parts that have parameters."""
    yield name
    if not name or (name not in flow.calls and opens(module)):
        for child, part in module.named_children():
            if size_of(part):
                yield from _units(f"{name}.{child}".lstrip("."), part, flow, opens)


def _can_cut(name: str, flows: Sequence[Flow]) -> bool:
    return not any(flow.obstacle(flow.starts[name]) for flow in flows if name in flow.starts)


def _without_widenings(model: nn.Module, flow: Flow, names: list[str]) -> list[str]:
    """No cut between a residual branch's norm and the rest of it, where both would cross."""
    modules = dict(model.named_modules())
    live = [set(flow.live(flow.starts.get(name, 0))) for name in names]

    def widens(k: int) -> bool:
        return not matrices(modules.get(names[k - 1], model)) and live[k] > live[k - 1]

    return [name for k, name in enumerate(names) if k < 2 or not widens(k)]


def is_stack(module: nn.Module) -> bool:
    """Whether it is a list of several layers, or holds a list of repeated ones."""
    return matrices(module) > 1 if isinstance(module, LISTS) else _has_stack(module)


def _has_stack(module: nn.Module) -> bool:
    """Whether it holds a list of two or more layers of one class, each with parts of its own."""
    for part in module.modules():
        if isinstance(part, LISTS):
            layers = [
                type(layer)
                for layer in part.children()
                if not isinstance(layer, nn.Sequential) and any(map(size_of, layer.children()))
            ]
            if len(set(layers)) < len(layers):
                return True
    return False


def _bare_matrices(model: nn.Module) -> Iterator[str]:
    """Those that are in none of PyTorch's own layers."""
    for name, part in model.named_modules():
        is_layer = type(part).__module__.startswith("torch.nn")
        if not is_layer or isinstance(part, nn.ParameterList | nn.ParameterDict):
            yield from (key for key, p in part.named_parameters(name, recurse=False) if p.ndim > 1)


def matrices(module: nn.Module) -> int:
    return sum(parameter.ndim > 1 for parameter in module.parameters())


def size_of(module: nn.Module) -> int:
    return sum(parameter.numel() for parameter in module.parameters())


def _lineage(name: str) -> list[str]:
    parts = name.split(".")
    return [".".join(parts[:count]) for count in range(1, len(parts) + 1)]
