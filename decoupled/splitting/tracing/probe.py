"""All that is learned about a model by running it for real."""

import warnings
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import partial
from unittest.mock import patch

import torch
from torch import nn

from decoupled.blocks.modes import evaluating, precision
from decoupled.splitting.example import Caller
from decoupled.splitting.large import sharing_copy
from decoupled.splitting.outputs import flatten_output
from decoupled.splitting.tracing.blocks import TracedBlock
from decoupled.splitting.tracing.chance import Forcing
from decoupled.splitting.tracing.check import Pass, difference, passes, summarise
from decoupled.splitting.tracing.habits import (
    TOSSES,
    Habit,
    find_habits,
    find_switching_habits,
    intercepting,
)
from decoupled.splitting.tracing.layers import entangled_layers
from decoupled.splitting.tracing.opaque import Behaviours, Method, learn_behaviours
from decoupled.splitting.tracing.tracer import Tracer
from decoupled.tensors import Tensors


class Probe:
    """Runs copies of a model on an example, in both modes and on both sides of its random
    branches. The model itself is left as it was."""

    def __init__(self, model: nn.Module, caller: Caller, example: Tensors, autocast: bool) -> None:
        self._model, self._caller, self._example, self._autocast = model, caller, example, autocast
        self._sides: tuple[bool, ...] = ()  # to force, once the model is known to toss coins

    def habits(self) -> list[Habit]:
        copy = sharing_copy(self._model)

        def in_both_modes(run: Callable[[], object]) -> list[Habit]:
            found = find_habits(copy, run)
            with evaluating(copy), torch.no_grad():
                return found + find_habits(copy, run)

        def on_each_side() -> None:
            for side in self._sides:
                with suppress(Exception):  # the side may be one that chance never takes
                    self._run_forced(copy, self._example, side)

        habits = in_both_modes(partial(self._run, copy, self._example))
        if any(habit.what == TOSSES for habit in habits):
            self._sides = True, False
            habits += in_both_modes(on_each_side)
        return habits + find_switching_habits(copy)

    def entangled(self, layers: set[str]) -> set[str]:
        """Those of the repeated layers that cannot be left out of the trace."""
        copy = sharing_copy(self._model)
        survey = partial(entangled_layers, copy, layers)
        found = survey(partial(self._run, copy, self._example))
        for side in self._sides:
            with suppress(Exception):
                found |= survey(partial(self._run_forced, copy, self._example, side))
        with evaluating(copy), torch.no_grad():
            return found | survey(partial(self._run, copy, self._example))

    def behaviours(self, callees: Sequence[str | Method]) -> dict[bool, Behaviours]:
        """Of the opaque calls, by `training`."""
        copy, sizes = sharing_copy(self._model), _resized(self._example)

        def learn() -> Behaviours:
            found = learn_behaviours(copy, callees, [partial(self._run, copy, x) for x in sizes])
            for side in self._sides:
                with suppress(Exception):
                    runs = [partial(self._run_forced, copy, inputs, side) for inputs in sizes]
                    forced = learn_behaviours(copy, callees, runs)
                    found |= {k: v for k, v in forced.items() if len(v) >= len(found.get(k, ()))}
            return found

        in_training = learn()
        with evaluating(copy), torch.no_grad():
            return {True: in_training, False: learn()}

    def first_difference(self, tracer: Tracer, opaque: Collection[str]) -> str:
        """The first thing in which the tracer's blocks differ from the model, if any."""
        example, whole, parted = self._example, sharing_copy(self._model), sharing_copy(self._model)
        blocks = [TracedBlock(parted, tracer, k, len(example)) for k in range(len(tracer.cuts) + 1)]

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

        batch = example[0].shape[:1]
        fewer = tuple(x[1:] if batch and x.shape[:1] == batch else x for x in example)
        is_covered = tracer.holds_for(True, tuple((*x.shape,) for x in fewer))
        coarse = self._autocast or any(p.itemsize < 4 for p in whole.parameters())
        for each in passes(example, fewer if is_covered else example):
            try:
                expected = summarise(whole, [whole], partial(run, self._caller, whole), each)
            except Exception:
                if each.inputs is example:
                    raise
                break  # the model itself does not take such inputs
            try:
                found = summarise(parted, blocks, partial(run, through_blocks, parted), each)
            except Exception as error:
                return f"the outcome {each.words} ({error})"
            if differing := difference(found, expected, coarse=coarse):
                return differing
        return ""

    def depends_on_fast_path(self) -> bool:
        """PyTorch's encoder gives zeros at padded positions, but only in an evaluation."""
        if not any(isinstance(part, nn.TransformerEncoder) for part in self._model.modules()):
            return False
        copy = sharing_copy(self._model)

        def fast(each: Pass) -> Tensors:
            with precision("cpu", self._autocast), warnings.catch_warnings(action="ignore"):
                return flatten_output(self._caller(copy, tuple(map(torch.clone, each.inputs))))[0]

        copy.requires_grad_(False)  # so that the weights stay the same for both
        each = Pass("in evaluation", False, self._example, (True,))
        slow = summarise(copy, [copy], lambda each: self._run(copy, each.inputs), each)
        return bool(difference(summarise(copy, [copy], fast, each), slow, coarse=True))

    def _run(self, model: nn.Module, inputs: Tensors, caller: Caller | None = None) -> Tensors:
        # PyTorch's encoder would hand its layers nested tensors, which it does not in a trace.
        no_fast_path = patch.object(torch.backends.mha, "get_fastpath_enabled", lambda: False)
        with precision("cpu", self._autocast), no_fast_path:
            output = (caller or self._caller)(model, tuple(x.clone() for x in inputs))
        return flatten_output(output)[0]

    def _run_forced(self, model: nn.Module, inputs: Tensors, side: bool) -> Tensors:
        with Forcing(lambda _: side).following(model):
            return self._run(model, inputs)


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
