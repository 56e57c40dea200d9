"""From a model to its blocks."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from decoupled.errors import InputError
from decoupled.seeds import generator, seeded
from decoupled.splitting.example import Caller
from decoupled.splitting.large import begin_stage
from decoupled.splitting.tracing.blocks import TracedBlock
from decoupled.splitting.tracing.cuts import (
    ENOUGH_BLOCKS,
    Fixed,
    Flow,
    choose_cuts,
    is_stack,
    size_of,
)
from decoupled.splitting.tracing.habits import TOSSES, Habit
from decoupled.splitting.tracing.layers import repeated_layers
from decoupled.splitting.tracing.opaque import Method
from decoupled.splitting.tracing.probe import Probe
from decoupled.splitting.tracing.program import Shapes
from decoupled.splitting.tracing.source import definition
from decoupled.splitting.tracing.tables import other_uses, trained_tables
from decoupled.splitting.tracing.tracer import CPU, WAY_OUT, TraceError, Tracer
from decoupled.tensors import Tensors


@dataclass(frozen=True)
class Split:
    """A way to cut a model. It holds no weights, and fits any model that is built alike."""

    tracer: Tracer
    names: list[str]  # of the blocks: the module that starts each
    starts: dict[str, int]  # the block that a module starts, if it starts one
    inputs: int
    obstacle: str = ""  # why some module could not be traced, and so is not cut
    guesses_sizes: bool = False  # of some opaque call's results, from sizes near the example's

    def block(self, model: nn.Module, number: int) -> nn.Module:
        """It shares the model's tensors."""
        return TracedBlock(model, self.tracer, number, self.inputs)

    def tables(self, number: int, inputs: Shapes) -> dict[str, bool]:
        """The block's trained tables, each with whether it only looks up the inputs there."""
        held = self.tracer.keys_of(number) & (self.tracer.fixed or Fixed()).tables
        variants = [self.tracer.variant(mode, inputs, CPU) for mode in (True, False) if held]
        used = {key for v in variants for key in other_uses(v.program, v.pieces[number], held)}
        return {key: key not in used for key in sorted(held)}

    def travellers(self, number: int, inputs: Shapes) -> list[str]:
        """The trained weights that the block hands on with each batch, and what it hands on that
        is trained and is the same for every sample, such as a position bias."""
        variant = self.tracer.variant(True, inputs, CPU)
        program, names = variant.program, []
        makers = {operation.result: operation for operation in program.operations}
        for value in variant.pieces[number].outputs[1:]:
            if value.key:
                names.append(value.key)
            elif value in program.differentiable and not value.per_sample and value in makers:
                names.append(f"a result of {(makers[value].modules or ['the model'])[-1]}")
        return names

    def shapes(self, inputs: Shapes) -> list[list[torch.Size]] | None:
        """Of each block's outputs in evaluation, if the traces hold for such inputs."""
        if self.guesses_sizes or not all(self.tracer.holds_for(m, inputs) for m in (True, False)):
            return None
        variant = self.tracer.variant(False, inputs, CPU)
        formulas = [[value.shape for value in piece.outputs] for piece in variant.pieces]
        try:
            return [[variant.shape(shape) for shape in each] for each in formulas]
        except TypeError:  # a size depends on the data
            return None


def split_model(
    model: nn.Module,
    caller: Caller,
    example: Tensors,
    wanted: Sequence[str] = (),
    *,
    autocast: bool = False,
    lean: bool = True,
) -> Split:
    """Cut finely, and before each of the `wanted` submodules. The model is left as it was.

    Unless it is `lean`, every layer is traced, and all that is needed after a cut crosses it.
    """
    with seeded(generator(0, "trace")):
        probe = Probe(model, caller, example, autocast)
        split = _Splitter(model, caller, example, wanted, autocast, lean, probe).split()
        if probe.depends_on_fast_path():
            warnings.warn(
                "scores may differ from your own evaluation's, in which nn.TransformerEncoder "
                "gives zeros at padded positions; build it with enable_nested_tensor=False",
                stacklevel=1,
            )
        return split


@dataclass(frozen=True)
class _Attempt:
    """What to leave out of a trace."""

    modules: set[str]  # for their habits
    methods: set[Method]  # of modules that are too large to be left out whole
    layers: set[str]
    may_widen: Callable[[str], bool]  # whether a module that cannot be traced may be left out too


@dataclass
class _Splitter:
    """Tries one way after another to split a model, until one passes the check."""

    model: nn.Module
    caller: Caller
    example: Tensors
    wanted: Sequence[str]
    autocast: bool
    lean: bool
    probe: Probe

    def split(self) -> Split:
        begin_stage(self.model, "running it, to see what it does in Python")
        habits = self.probe.habits()
        *first, last = self._attempts(habits)
        for attempt in first:
            with suppress(TraceError):
                return self._try(attempt, habits)
        return self._try(last, habits)

    def _attempts(self, habits: list[Habit]) -> Iterator[_Attempt]:
        """Repeated layers and modules with habits run as plain Python, and the rest is traced.
        If that fails, more is traced, and at last all but what cannot do without Python."""
        needed = [habit for habit in habits if habit.needs_python]
        in_methods = [h for h in needed if self.lean and h.method and not self._is_cheap(h)]
        for habit in needed:
            if not (habit.module or habit in in_methods):
                raise InputError(self._lost(habit))
        methods = {Method(habit.module, habit.method) for habit in in_methods}
        fewest = {habit.module for habit in needed if habit not in in_methods}
        most = fewest | {h.module for h in habits if h not in needed and self._is_cheap(h)}
        layers = self._layers()
        for modules in (most, fewest) if most != fewest else (fewest,):
            may_widen = (lambda name: True) if modules is fewest else self._is_minor
            if layers:
                yield _Attempt(modules, methods, layers, may_widen)
            yield _Attempt(modules, methods, set(), may_widen)
        if methods and all(habit.module for habit in needed):
            yield _Attempt({habit.module for habit in needed}, set(), set(), lambda name: True)

    def _layers(self) -> set[str]:
        names = repeated_layers(self.model) if self.lean else set()
        names = {name for name in names if not any(c.startswith(f"{name}.") for c in self.wanted)}
        return names and names - self.probe.entangled(names)

    def _try(self, attempt: _Attempt, habits: list[Habit]) -> Split:
        """A module that cannot be traced runs as Python too, as do all like it."""
        layers = attempt.layers
        names, first_error = attempt.modules | layers, None
        shapes = tuple(tuple(x.shape) for x in self.example)
        while True:
            spared = f" all but its {len(layers)} layers" if layers else ""
            begin_stage(self.model, f"tracing{spared}")
            tracer, guesses = self._tracer(names, attempt, habits)
            try:
                flows = {mode: tracer.trace(mode, shapes) for mode in (True, False)}
                break
            except TraceError as error:
                first_error = first_error or error
                outside = [name for name in error.modules if not _within(name, names)]
                if not (outside and attempt.may_widen(outside[-1])):
                    raise first_error from first_error.__cause__
                if any(_within(layer, {outside[-1]}) for layer in layers):
                    raise  # a layer may be the cause, and the next attempt traces it
                names |= self._like(outside[-1])
        split = self._cut(tracer, flows)
        if layers and len(split.names) < ENOUGH_BLOCKS:
            raise TraceError("the layers must be cut too")
        begin_stage(self.model, f"checking its {len(split.names)} blocks against it")
        self._check(tracer, flows, [habit for habit in habits if not _within(habit.module, names)])
        return replace(split, obstacle=str(first_error or ""), guesses_sizes=guesses)

    def _tracer(
        self, names: set[str], attempt: _Attempt, habits: list[Habit]
    ) -> tuple[Tracer, bool]:
        """And whether it has to guess the sizes of some call's results."""
        outermost = sorted(name for name in names if not _within(name, names - {name}))
        changed: dict[str, set[str]] = {name: set() for name in outermost}
        for habit in habits:
            if habit.attribute and _within(habit.module, names):
                changed.setdefault(habit.module, set()).add(habit.attribute)
        behaviours, guesses = self.probe.behaviours([*outermost, *attempt.methods]), False
        for known in behaviours.values():
            guesses |= not known.keys() <= attempt.layers
            for layer in attempt.layers & known.keys():
                known[layer] = [call.of_a_layer() for call in known[layer]]
        dtypes, methods = [x.dtype for x in self.example], list(attempt.methods)
        tracer = Tracer(
            self.model, self.caller, dtypes, self.autocast, changed, methods, behaviours
        )
        return tracer, guesses

    def _cut(self, tracer: Tracer, flows: dict[bool, Flow]) -> Split:
        flow = flows[True]
        names = choose_cuts(self.model, list(flows.values()), self.wanted)
        tracer.cuts = names[1:]
        users = [each.first_users(each.positions(tracer.cuts)) for each in flows.values()]
        keys = [key for key, _ in (*self.model.named_parameters(), *self.model.named_buffers())]
        tracer.owners = dict.fromkeys(keys, 0)
        for key in users[0] | users[1]:
            tracer.owners[key] = min(each[key] for each in users if key in each)
        tracer.fixed = self._fixed(flows, tracer.opaque) if self.lean else None
        tracer.begin(flows)
        blocks = {position: k for k, position in enumerate(flow.positions(tracer.cuts), 1)}
        starts = {name: blocks[at] for name, at in flow.starts.items() if at in blocks}
        for name in self.wanted:
            if name not in starts:
                obstacles = [f.obstacle(f.starts[name]) for f in flows.values() if name in f.starts]
                otherwise = (
                    "no parameter is used before it" if obstacles else self._unseen(name, flow)
                )
                reason = next(filter(None, obstacles), otherwise)
                raise InputError(f"runtime.split: no group can start at {name}, since {reason}")
        return Split(tracer, names, starts, len(self.example))

    def _fixed(self, flows: dict[bool, Flow], opaque: Iterable[str]) -> Fixed:
        """An opaque module may change its tensors in any way, even if it is never called."""
        parts = list(map(self.model.get_submodule, opaque))
        held = {x for part in parts for x in (*part.parameters(), *part.buffers())}
        changed = {key for flow in flows.values() for key in flow.changed_keys()}

        def fixed(named: Iterable[tuple[str, Tensor]]) -> frozenset[str]:
            return frozenset({k for k, x in named if not (x.requires_grad or x in held)} - changed)

        tables = trained_tables(self.model, (flow.program for flow in flows.values()))
        return Fixed(
            fixed(self.model.named_parameters()),
            fixed(self.model.named_buffers()),
            frozenset({key for key, table in tables if table not in held} - changed),
        )

    def _check(self, tracer: Tracer, flows: dict[bool, Flow], suspects: list[Habit]) -> None:
        opaque = {name for flow in flows.values() for name in flow.calls}
        differing = self.probe.first_difference(tracer, opaque)
        if differing and suspects:
            raise TraceError(self._lost(min(suspects, key=lambda habit: habit.what == TOSSES)))
        if differing:
            raise TraceError(
                f"{type(self.model).__name__} cannot be split, since {differing} differs once it "
                f"is traced: {definition(self.model)}, or code that it calls, depends on something "
                f"that a trace cannot see, such as a global variable. {WAY_OUT}"
            )

    def _is_cheap(self, habit: Habit) -> bool:
        """Whether to keep the habit's whole module as Python. A stack of layers is worth cutting
        even if it skips them at random, or one of its methods draws."""
        is_by_chance = habit.what == TOSSES or bool(habit.method)
        is_worth_cutting = is_by_chance and is_stack(self.model.get_submodule(habit.module))
        return self._is_minor(habit.module) and not is_worth_cutting

    def _is_minor(self, name: str) -> bool:
        """Whether the module can run as one piece at little cost to the split."""
        module = self.model.get_submodule(name)
        own = set(module.parameters())
        everywhere = self.model.named_parameters(remove_duplicate=False)
        tied = any(p in own and not _within(key, {name}) for key, p in everywhere)
        is_layer = not any(map(size_of, module.children()))
        holds_cut = any(_within(cut, {name}) and cut != name for cut in self.wanted)
        small = is_layer or size_of(module) <= size_of(self.model) / 2
        return bool(name) and small and not (tied or holds_cut)

    def _like(self, name: str) -> set[str]:
        kind = type(self.model.get_submodule(name))
        if kind.__module__.startswith("torch.nn"):
            return {name}
        return {other for other, part in self.model.named_modules() if other and type(part) is kind}

    def _lost(self, habit: Habit) -> str:
        who = f"its {habit.module}" if habit.module else "it"
        return (
            f"{type(self.model).__name__} cannot be split, since {who} {habit.what}, at "
            f"{habit.line}, which a trace would lose. {WAY_OUT}"
        )

    @staticmethod
    def _unseen(name: str, flow: Flow) -> str:
        for outer in flow.calls:
            if _within(name, {outer}):
                return f"it lies in {outer}, which runs as plain Python, in one piece"
        return "it computes nothing in training"


def _within(name: str, others: set[str]) -> bool:
    return any(name == other or name.startswith(f"{other}.") for other in others)
