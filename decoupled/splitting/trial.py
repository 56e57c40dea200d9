"""Running a model's blocks once on an example, to learn what passes between them."""

from collections.abc import Iterable
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, field
from traceback import walk_tb
from typing import Any

import torch
from torch import nn

from decoupled.blocks.modes import evaluating, precision
from decoupled.errors import InputError
from decoupled.seeds import generator, seeded
from decoupled.splitting.example import Caller
from decoupled.splitting.graph_size import GraphSize, Kept
from decoupled.splitting.large import is_shared, noting_writes
from decoupled.splitting.outputs import Structure, flatten_output
from decoupled.splitting.tracing.source import last_line
from decoupled.tensors import Tensors


@dataclass
class Step:
    """Runs one block from a flat tuple to a flat tuple. Structures are by `training`."""

    name: str
    call: "Caller | Step"  # or the step before, whose output is the module's one argument
    structures: dict[bool, Structure] = field(default_factory=dict)
    meanings: dict[bool, Structure] | None = None  # the model's own, if a trace has flattened them
    shapes: list[torch.Size] = field(default_factory=list)  # of its outputs, in evaluation
    activations: int = 0  # numbers that it puts out for each sample
    operations: float = 0.0
    repeats: bool = True
    writes: set[str] = field(default_factory=set)  # the frozen parameters that it changes
    kept: Kept = Kept()  # after a training pass
    output_bytes: int = 0  # on the trial's example
    tables: dict[str, bool] = field(default_factory=dict)  # as in `Plan`
    travellers: list[str] = field(default_factory=list)  # as `Split.travellers` gives them

    def __call__(self, module: nn.Module, inputs: Tensors) -> Tensors:
        training, before = torch.is_grad_enabled(), self.call
        if isinstance(before, Step):
            output = module(before.unflatten(inputs))
        else:
            output = before(module, inputs)
        tensors, structure = flatten_output(output)
        if not tensors:
            raise InputError(f"{self.name} gave a {type(output).__name__}, with no tensor in it")
        known = self.structures.setdefault(training, structure)
        if structure is not known and structure != known:
            raise InputError(
                f"{self.name} gave other Python values or another number of tensors than on the "
                "first batch; only tensors can change from batch to batch"
            )
        return tensors

    def set_shapes(self, shapes: list[torch.Size], batch: torch.Size) -> None:
        self.shapes = shapes
        self.activations = sum(shape[1:].numel() for shape in shapes if shape[:1] == batch)

    def unflatten(self, tensors: Tensors) -> Any:
        """A loss is taken with gradients on, and a score with them off."""
        training = torch.is_grad_enabled()
        structures = self.meanings or self.structures
        fits = structures[training].count == len(tensors)
        return structures[training if fits else not training].rebuild(tensors)


def try_blocks(
    blocks: Iterable[tuple[Step, nn.Module]], example: Tensors, *, autocast: bool
) -> None:
    """Fills in the steps. The modules are changed by it."""
    from torch.utils.flop_counter import FlopCounterMode

    inputs = {False: example, True: example}
    for step, module in blocks:
        for training, before in inputs.items():
            with ExitStack() as stack:
                stack.enter_context(seeded(generator(0, "trial")))
                stack.enter_context(noting_writes(module, step.writes))
                stack.enter_context(torch.set_grad_enabled(training))
                stack.enter_context(precision("cpu", autocast))
                if not training:
                    stack.enter_context(evaluating(module))
                    counter = stack.enter_context(FlopCounterMode(display=False))
                    # Its hooks, which only tell modules apart, fail on a view of a parameter.
                    counter.mod_tracker.__exit__()
                after = inputs[training] = _run(step, module, before)
            step.repeats &= _signature(before) == _signature(after)
        step.set_shapes([x.shape for x in inputs[False]], example[0].shape[:1])
        step.output_bytes = sum(x.nbytes for x in inputs[True] if x.layout is torch.strided)
        step.operations = counter.get_total_flops() + sum(x.numel() for x in inputs[False])


def _run(step: Step, module: nn.Module, inputs: Tensors) -> Tensors:
    try:
        with GraphSize(inputs) if torch.is_grad_enabled() else nullcontext() as size:
            outputs = step(module, tuple(x if is_shared(x) else x.clone() for x in inputs))
    except InputError:
        raise
    except Exception as error:
        shapes = [list(x.shape) for x in inputs]
        line = last_line(walk_tb(error.__traceback__))
        raise InputError(
            f"{step.name} fails on inputs of shape {shapes}: {type(error).__name__}: {error}"
            + f", at {line}" * bool(line)
        ) from error
    step.kept = size.alive() if size else step.kept
    return tuple(y.detach().requires_grad_(y.requires_grad) for y in outputs)


def _signature(tensors: Tensors) -> object:
    return [(x.shape, x.dtype) for x in tensors]
