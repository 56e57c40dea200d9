"""Which way a user's model is cut: between the modules of a sequence, by a trace, or not at all."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import nn

from decoupled.blocks.recurrent import Recurrent, without_memory
from decoupled.blocks.signature import Signature, examples
from decoupled.config.keys import nearest
from decoupled.config.settings import RuntimeConfig
from decoupled.errors import InputError
from decoupled.splitting.example import Caller, call_on
from decoupled.splitting.large import (
    begin_stage,
    is_large,
    sharing_copy,
    sharing_weights,
    shortened,
)
from decoupled.splitting.outputs import LeftOut
from decoupled.splitting.sequences import is_sequence, stages
from decoupled.splitting.trial import Step, try_blocks
from decoupled.tensors import Tensors

if TYPE_CHECKING:
    from decoupled.splitting.tracing.split import Split


@dataclass(frozen=True)
class Cutting:
    """How a model is cut into blocks. It holds no weights."""

    steps: list[Step]
    starts: list[tuple[str, ...]]  # for each block, the submodules that begin where it does
    stages: list[tuple[str, ...]] | None = None  # a sequence's modules in each block
    split: "Split | None" = None
    scale: float = 1.0  # from the example's operations to a batch's
    stretch: float = 1.0  # from the length of the example's sequences to that of a batch's

    def module(self, model: nn.Module, number: int) -> nn.Module:
        """A block as a module, which shares the model's tensors."""
        if self.split:
            return self.split.block(model, number)
        if not self.stages:
            return model
        stage = nn.Sequential()
        stage._modules |= {name: model.get_submodule(name) for name in self.stages[number]}
        return stage


def cut_model(model: nn.Module, runtime: RuntimeConfig, signature: Signature) -> Cutting:
    # The example is tiny, so more threads would mostly wait for one another.
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with without_memory():
            return sharing_weights(model, partial(_cut, model, runtime, signature))
    finally:
        torch.set_num_threads(threads)


def _cut(model: nn.Module, runtime: RuntimeConfig, signature: Signature) -> Cutting:
    names = [entry for entry in runtime.split if isinstance(entry, str)]
    wanted = max(runtime.groups, sum(entry for entry in runtime.split if isinstance(entry, int)))
    autocast = runtime.precision == "bf16"
    parts = stages(model, 1 if names else wanted) if is_sequence(model) else {}
    if not all(name in parts or name.removeprefix("block") in parts for name in names):
        parts = {}

    is_traced = not parts and wanted > 1
    if is_traced and isinstance(model, Recurrent):
        raise InputError("a Recurrent is one block; give it neighbours, or set runtime.groups = 1")
    trace = partial(_traced, model, names, wanted, autocast, signature.lean)

    def scaled(cutting: Cutting, example: Tensors) -> Cutting:
        return replace(cutting, scale=math.prod(signature.shapes[0]) / max(example[0].numel(), 1))

    # A large model's activations and logits on whole sequences can outweigh the model itself.
    caller, example = next(_ways_to_call(model, signature))
    if is_traced and signature.lean and is_large(model) and (short := shortened(example)):
        with suppress(InputError):  # the whole example will give the error again, if it is one
            _try(whole := Cutting([Step("block0", caller)], [()]), model, short, autocast)
            if _lengthen(cutting := trace(whole.steps[0], caller, short), example):
                pairs = zip(example, short, strict=True)
                stretch = max(x.numel() / max(y.numel(), 1) for x, y in pairs)
                return replace(scaled(cutting, short), stretch=stretch)

    errors = []
    for caller, example in _ways_to_call(model, signature):
        cutting = _as_sequence(parts, caller) if parts else Cutting([Step("block0", caller)], [()])
        try:
            _try(cutting, model, example, autocast)
            break
        except InputError as error:
            errors.append(error)
    else:
        raise errors[-1]  # on a batch of the user's own size
    return scaled(trace(cutting.steps[0], caller, example) if is_traced else cutting, example)


def _lengthen(cutting: Cutting, example: Tensors) -> bool:
    """Give the steps their shapes for this example, if the trace holds for it."""
    shapes = cutting.split.shapes(tuple((*x.shape,) for x in example)) if cutting.split else None
    for step, each in zip(cutting.steps, shapes or (), strict=False):
        step.set_shapes(each, example[0].shape[:1])
    return shapes is not None


def _ways_to_call(model: nn.Module, signature: Signature) -> Iterator[tuple[Caller, Tensors]]:
    """Floating inputs that the model cannot take as they are get its first parameter's dtype."""
    first = next((p.dtype for p in model.parameters() if p.is_floating_point()), torch.float32)
    given = {getattr(torch, name) for name in signature.dtypes if "float" in name}
    for dtype in (None, first) if given - {first} else (None,):
        for example in examples(signature.rows, signature.shapes):
            yield partial(call_on, signature.layout, dtype), example


def _as_sequence(parts: dict[str, nn.Sequential], caller: Caller) -> Cutting:
    steps: list[Step] = []
    for name in parts:
        steps.append(Step(f"block{name}", steps[-1] if steps else caller))
    return Cutting(steps, [(name,) for name in parts], [(*p._modules,) for p in parts.values()])


def _try(cutting: Cutting, model: nn.Module, example: Tensors, autocast: bool) -> None:
    begin_stage(model, "trying its blocks" if cutting.steps[1:] else "trying it on a few samples")
    copies = (sharing_copy(cutting.module(model, k)) for k in range(len(cutting.steps)))
    try_blocks(_checked(zip(cutting.steps, copies, strict=True)), example, autocast=autocast)


def _checked(blocks: Iterator[tuple[Step, nn.Module]]) -> Iterator[tuple[Step, nn.Module]]:
    for step, module in blocks:
        for structure in step.call.structures.values() if isinstance(step.call, Step) else ():
            if odd := [leaf.kind for leaf in structure.leaves if isinstance(leaf, LeftOut)]:
                raise InputError(
                    f"{step.name} would be handed a {odd[0]}, but only tensors can pass between "
                    "the modules of a sequence, alone or in tuples, lists, dicts and dataclasses"
                )
        yield step, module


def _traced(
    model: nn.Module,
    names: list[str],
    wanted: int,
    autocast: bool,
    lean: bool,
    whole: Step,
    caller: Caller,
    example: Tensors,
) -> Cutting:
    # Importing torch.export takes a second.
    from decoupled.splitting.tracing.split import split_model

    names = [name.removeprefix("block.") for name in names]
    known = [name for name, _ in (*model.named_modules(), *model.named_parameters()) if name]
    for name in names:
        if name not in known:
            guess = f"; did you mean {nearest(name, known)[0]!r}?" if known else ""
            raise InputError(f"runtime.split: the model has no submodule {name!r}{guess}")
    split = split_model(model, caller, example, names, autocast=autocast, lean=lean)
    if wanted > len(split.names) and not names:
        raise InputError(
            split.obstacle
            or f"{type(model).__name__} has too few blocks for {wanted}: {', '.join(split.names)}; "
            "use fewer groups, or name the submodules that start them in runtime.split"
        )
    steps = [Step(f"block.{name}".replace("/", "_"), _spread) for name in split.names]
    for number, step in enumerate(steps):
        shapes = tuple((*x.shape,) for x in example)
        step.tables = split.tables(number, shapes)
        step.travellers = split.travellers(number, shapes)
    starts = [tuple(n for n, at in split.starts.items() if at == k) for k in range(len(steps))]
    cutting = Cutting(steps, starts, split=split)
    _try(cutting, model, example, autocast)
    steps[-1].meanings = whole.structures
    return cutting


def _spread(block: nn.Module, tensors: Tensors) -> Any:
    return block(*tensors)
