"""From a model to its blocks."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor, nn

from decoupled.blocks.modes import evaluating, precision
from decoupled.errors import InputError
from decoupled.seeds import generator, seeded
from decoupled.splitting.example import Caller
from decoupled.splitting.large import begin_stage, sharing_copy
from decoupled.splitting.outputs import flatten_output
from decoupled.splitting.tracing.blocks import TracedBlock
from decoupled.splitting.tracing.chance import Forcing
from decoupled.splitting.tracing.check import Pass, difference, passes, summarise
from decoupled.splitting.tracing.cuts import (
    ENOUGH_BLOCKS,
    Fixed,
    Flow,
    choose_cuts,
    is_stack,
    size_of,
)
from decoupled.splitting.tracing.habits import (
    TOSSES,
    Habit,
    find_habits,
    find_switching_habits,
    intercepting,
)
from decoupled.splitting.tracing.layers import entangled_layers, repeated_layers
from decoupled.splitting.tracing.opaque import Behaviours, learn_behaviours
from decoupled.splitting.tracing.program import Shapes
from decoupled.splitting.tracing.source import definition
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
        return _Splitter(model, caller, example, wanted, autocast, lean).split()


@dataclass
class _Splitter:
    """Tries one way after another to split a model, until one passes the check."""

    model: nn.Module
    caller: Caller
    example: Tensors
    wanted: Sequence[str]
    autocast: bool
    lean: bool
    _tosses: bool = False  # whether the model reads random numbers

    def split(self) -> Split:
        """Repeated layers and modules with habits run as plain Python, and the rest is traced.
        If that fails, more is traced, and at last all but what cannot do without Python."""
        begin_stage(self.model, "running it, to see what it does in Python")
        habits = self._habits()
        needed = [habit for habit in habits if habit.needs_python]
        for habit in needed:
            if not habit.module:
                raise InputError(self._lost(habit))
        small = [habit for habit in habits if habit.needs_python or self._is_cheap(habit)]
        attempts: list[tuple[list[Habit], Callable[[str], bool]]] = [(needed, lambda name: True)]
        if {habit.module for habit in small} != {habit.module for habit in needed}:
            attempts.insert(0, (small, self._is_minor))
        layers = self._layers() if self.lean else set()
        tries = [(*each, known) for each in attempts for known in [layers] * bool(layers) + [set()]]
        for chosen, may_widen, known in tries[:-1]:
            with suppress(TraceError):
                return self._attempt(chosen, habits, may_widen, known)
        return self._attempt(needed, habits, lambda name: True, set())

    def _layers(self) -> set[str]:
        names = repeated_layers(self.model)
        names = {name for name in names if not any(c.startswith(f"{name}.") for c in self.wanted)}
        if not names:
            return names
        copy = sharing_copy(self.model)
        with evaluating(copy), torch.no_grad():
            entangled = entangled_layers(copy, names, partial(self._run, copy, self.example))
        entangled |= entangled_layers(copy, names, partial(self._run, copy, self.example))
        for side in (True, False) if self._tosses else ():
            with suppress(Exception):
                run = partial(self._run_forced, copy, self.example, side)
                entangled |= entangled_layers(copy, names, run)
        return names - entangled

    def _habits(self) -> list[Habit]:
        copy = sharing_copy(self.model)

        def in_both_modes(run: Callable[[], object]) -> list[Habit]:
            found = find_habits(copy, run)
            with evaluating(copy), torch.no_grad():
                return found + find_habits(copy, run)

        def every_path() -> None:
            for side in (True, False):
                with suppress(Exception):  # the side may be one that chance never takes
                    self._run_forced(copy, self.example, side)

        habits = in_both_modes(partial(self._run, copy, self.example))
        self._tosses = any(habit.what == TOSSES for habit in habits)
        habits += in_both_modes(every_path) if self._tosses else []
        return habits + find_switching_habits(copy)

    def _attempt(
        self,
        chosen: list[Habit],
        habits: list[Habit],
        may_widen: Callable[[str], bool],
        layers: set[str],
    ) -> Split:
        """A module that cannot be traced runs as Python too, as do all like it."""
        names, first_error = {habit.module for habit in chosen} | layers, None
        shapes = tuple(tuple(x.shape) for x in self.example)
        while True:
            begin_stage(
                self.model, f"tracing all but its {len(layers)} layers" if layers else "tracing"
            )
            tracer, guesses = self._tracer(names, habits, layers)
            try:
                flows = {mode: tracer.trace(mode, shapes) for mode in (True, False)}
                break
            except TraceError as error:
                first_error = first_error or error
                outside = [name for name in error.modules if not _within(name, names)]
                if not (outside and may_widen(outside[-1])):
                    raise first_error from first_error.__cause__
                if any(_within(layer, {outside[-1]}) for layer in layers):
                    raise  # it may be for the sake of a layer, which can be traced after all
                names |= self._like(outside[-1])
        split = self._cut(tracer, flows)
        if layers and len(split.names) < ENOUGH_BLOCKS:
            raise TraceError("the layers must be cut too")
        begin_stage(self.model, f"checking its {len(split.names)} blocks against it")
        self._check(split, flows, [habit for habit in habits if not _within(habit.module, names)])
        return replace(split, obstacle=str(first_error or ""), guesses_sizes=guesses)

    def _tracer(
        self, names: set[str], habits: list[Habit], layers: set[str]
    ) -> tuple[Tracer, bool]:
        """And whether it has to guess the sizes of some call's results."""
        outermost = sorted(name for name in names if not _within(name, names - {name}))
        changed: dict[str, set[str]] = {name: set() for name in outermost}
        for habit in habits:
            if habit.attribute and _within(habit.module, names):
                changed.setdefault(habit.module, set()).add(habit.attribute)
        copy = sharing_copy(self.model)
        behaviours = {True: self._behaviours(copy, outermost)}
        with evaluating(copy), torch.no_grad():
            behaviours[False] = self._behaviours(copy, outermost)
        dtypes = [x.dtype for x in self.example]
        guesses = False
        for known in behaviours.values():
            for callee, calls in known.items():
                known[callee] = [call.of_a_layer() if callee in layers else call for call in calls]
                guesses |= callee not in layers
        return Tracer(self.model, self.caller, dtypes, self.autocast, changed, behaviours), guesses

    def _behaviours(self, copy: nn.Module, names: list[str]) -> Behaviours:
        sizes = _resized(self.example)
        found = learn_behaviours(copy, names, [partial(self._run, copy, x) for x in sizes])
        for side in (True, False) if self._tosses else ():
            with suppress(Exception):
                runs = [partial(self._run_forced, copy, inputs, side) for inputs in sizes]
                forced = learn_behaviours(copy, names, runs)
                found |= {k: v for k, v in forced.items() if len(v) >= len(found.get(k, ()))}
        return found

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

        return Fixed(fixed(self.model.named_parameters()), fixed(self.model.named_buffers()))

    def _check(self, split: Split, flows: dict[bool, Flow], suspects: list[Habit]) -> None:
        differing = self._compare(split, flows)
        if differing and suspects:
            raise TraceError(self._lost(suspects[0]))
        if differing:
            raise TraceError(
                f"{type(self.model).__name__} cannot be split, since {differing} differs once it "
                f"is traced: {definition(self.model)}, or code that it calls, depends on something "
                f"that a trace cannot see, such as a global variable. {WAY_OUT}"
            )

    def _compare(self, split: Split, flows: dict[bool, Flow]) -> str:
        """The first thing in which the blocks differ from the model."""
        whole, parted = sharing_copy(self.model), sharing_copy(self.model)
        blocks = [split.block(parted, number) for number in range(len(split.names))]
        opaque = {name for flow in flows.values() for name in flow.calls}

        def through_blocks(_: nn.Module, tensors: Tensors) -> Tensors:
            for block in blocks:
                tensors = block(*tensors)
            return tensors

        def run(caller: Caller, model: nn.Module, each: Pass) -> Tensors:
            coins = Forcing(each.outcome)
            with (
                intercepting({name: model.get_submodule(name) for name in opaque}, coins.unforced),
                coins.following(model),
            ):
                return self._run(model, each.inputs, caller)

        def needs_no_new_trace(inputs: Tensors) -> bool:
            return split.tracer.holds_for(True, tuple((*x.shape,) for x in inputs))

        other_size = next(filter(needs_no_new_trace, _resized(self.example)[1:2]), self.example)
        coarse = self.autocast or any(p.itemsize < 4 for p in self.model.parameters())
        for each in passes(self.example, other_size):
            try:
                expected = summarise(whole, [whole], partial(run, self.caller, whole), each)
            except Exception:
                if each.inputs is self.example:
                    raise
                break  # the model itself does not take such inputs
            try:
                found = summarise(parted, blocks, partial(run, through_blocks, parted), each)
            except Exception as error:
                return f"the outcome {each.words} ({error})"
            if differing := difference(found, expected, coarse=coarse):
                return differing
        return ""

    def _run(self, model: nn.Module, inputs: Tensors, caller: Caller | None = None) -> Tensors:
        with precision("cpu", self.autocast):
            output = (caller or self.caller)(model, tuple(x.clone() for x in inputs))
        return flatten_output(output)[0]

    def _run_forced(self, model: nn.Module, inputs: Tensors, side: bool) -> Tensors:
        with Forcing(lambda _: side).following(model):
            return self._run(model, inputs)

    def _is_cheap(self, habit: Habit) -> bool:
        """Whether to keep the habit as Python. A stack that skips layers is worth cutting."""
        skips_layers = habit.what == TOSSES and is_stack(self.model.get_submodule(habit.module))
        return self._is_minor(habit.module) and not skips_layers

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


def _resized(example: Tensors) -> list[Tensors]:
    """The example, and then versions of it that are one longer or shorter in some dimension."""
    versions = [example]
    for d, size in sorted({pair for x in example for pair in enumerate(x.shape)}):
        for length in (size + 1, size - 1) if d else (size + 1,):
            index = torch.arange(length) % max(size, 1)
            versions.append(
                tuple(
                    x.index_select(d, index) if x.shape[d : d + 1] == (size,) else x
                    for x in example
                )
            )
    return versions
