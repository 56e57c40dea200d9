"""A user's model, cut into blocks."""

import os
import weakref
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from msgspec.msgpack import encode
from torch import Tensor, nn

from decoupled.blocks.block import Block, BlockContext
from decoupled.blocks.frozen import Frozen
from decoupled.blocks.modules import ModuleBlock
from decoupled.blocks.plan import Footprint, Network, Plan
from decoupled.blocks.recurrent import recurrent_layers
from decoupled.blocks.signature import Signature
from decoupled.capture.copying import copy_model
from decoupled.config import import_factory
from decoupled.config.factories import LENT, is_lent
from decoupled.config.sections.runtime import RuntimeConfig
from decoupled.errors import InputError
from decoupled.processes import return_freed_memory
from decoupled.seeds import generator, seeded
from decoupled.splitting.cutting import Cutting, cut_model
from decoupled.splitting.partition import ModulePlan
from decoupled.tensors import Named, Tensors, feature_axis

ModelLike = nn.Module | Iterable[nn.Module]
_FLOATS = (torch.float32, torch.float64)
# In bytes. A few frozen numbers, such as random Fourier features, often cannot be made again, so
# a model that has no more than this of them saves them with the rest.
_SAVED_UP_TO = 128 << 10
_SHARED_FROM = 16 << 10  # a smaller weight is cheap to copy, and the likelier to be a statistic


class ModelSource(NamedTuple):
    """Where a user's model comes from, and how it is to be cut."""

    kind: str  # `module:function`
    seed: int
    runtime: RuntimeConfig


def as_model(model: ModelLike) -> nn.Module:
    """A list of modules becomes a sequence."""
    is_list = isinstance(model, nn.ModuleList) and type(model).forward is nn.Module.forward
    if is_list or not isinstance(model, nn.Module):
        parts = list(model) if isinstance(model, Iterable) else [model]
        if odd := [type(part).__name__ for part in parts if not isinstance(part, nn.Module)]:
            raise InputError(f"a model is an nn.Module or a list of them, not {odd[0]}")
        model = nn.Sequential(*parts)
    if type(model) is nn.Sequential and not len(model):
        raise InputError("the model has no modules")
    for name, parameter in model.named_parameters():
        if nn.parameter.is_lazy(parameter):
            raise InputError(f"the parameter {name} is lazy; run one batch through the model first")
    return model


def model_from_factory(kind: str, seed: int) -> nn.Module | None:
    """None for a built-in network."""
    if ":" not in kind:
        return None
    factory = import_factory(kind, "model.kind")
    with seeded(generator(seed, "model")):
        return as_model(factory())


def plan_custom(origin: ModelSource, signature: Signature) -> Network | None:
    """None for a built-in network."""
    if ":" not in origin.kind:
        return None
    source = _source(origin, signature)
    cutting = source.cutting
    modules = [cutting.module(source.model, number) for number in range(len(cutting.steps))]
    # A local head leaves out blocks that repeat, but cannot do without some memory.
    first_memory = next(filter(recurrent_layers, modules), None)
    plans: list[Plan] = [
        ModulePlan(
            step.name,
            _Builder(source, number, bool(signature.outputs)),
            sum(p.numel() for p in modules[number].parameters()),
            step.activations,
            step.operations * cutting.scale,
            step.repeats and modules[number] is not first_memory,
            cutting.starts[number],
            tables=step.tables,
            footprint=_footprint(source, number),
        )
        for number, step in enumerate(cutting.steps)
    ]
    wanted = ["batch", signature.outputs, *signature.positions]
    found = ["batch", *cutting.steps[-1].shapes[0][1:]]
    if signature.outputs and found != wanted:
        raise InputError(f"the task needs an output of shape {wanted}, not {found}")
    return Network(plans, cutting.steps[-1].unflatten)


def source_of(network: Network) -> "Source | None":
    """None for a built-in network."""
    builder = network.plans[0].build
    return builder.source if isinstance(builder, _Builder) else None


def forget_model(network: Network, *, is_child: bool, has_loss: bool) -> None:
    """Free the whole model, once this process has built its own blocks.

    A child cannot drop its parent's references to a model that was passed in, so it empties the
    parameters. The frozen ones stay where the loss runs, since it may use them.
    """
    if source := source_of(network):
        kind = source.origin.kind
        if kind in LENT and (is_child or not is_lent(kind)):
            for parameter in source.given.parameters():
                if parameter.is_floating_point() and (parameter.requires_grad or not has_loss):
                    blank = torch.full((), torch.nan, dtype=parameter.dtype)
                    parameter.data, parameter.grad = blank.expand(parameter.shape), None
        del source.model, source.given, source.frozen, source.placed
        return_freed_memory()


class Source:
    """The model that a process builds its blocks from.

    Attributes:
        given: The model as the user made it.
        model: The same in the run's dtype.
        frozen: Those of its parameters that blocks need not copy, nor checkpoints hold.
    """

    def __init__(
        self, origin: ModelSource, given: nn.Module, model: nn.Module, cutting: Cutting
    ) -> None:
        self.origin, self.given, self.model, self.cutting = origin, given, model, cutting
        self.frozen = _frozen(model, cutting)
        self.placed: dict[tuple[Tensor, torch.device], Tensor] = {}

    def shared(self, module: nn.Module, device: torch.device) -> dict[Tensor, Tensor]:
        """The module's large frozen parameters, each with its one copy on that device. Where the
        parameter is there already, that is the parameter's own memory."""
        large = [p for p in module.parameters() if p in self.frozen and p.nbytes >= _SHARED_FROM]
        for parameter in large:
            if (parameter, device) not in self.placed:
                self.placed[parameter, device] = parameter.detach().to(device)
        return {parameter: self.placed[parameter, device] for parameter in large}


@dataclass(frozen=True)
class _Builder:
    source: Source
    number: int
    gives_logits: bool  # to one of our own tasks, which take them in the run's dtype

    def __call__(self, context: BlockContext) -> Block:
        source, cutting = self.source, self.source.cutting
        original = cutting.module(source.model, self.number)
        shared = source.shared(original, context.device)
        weights: Named = {k: p for k, p in original.named_parameters() if p in source.frozen}
        frozen = Frozen(weights, [name for name, weight in weights.items() if weight in shared])
        module = copy_model(original, lambda x: x.to(context.device, copy=True), given=shared)
        step = cutting.steps[self.number]
        is_cast = self.gives_logits and step is cutting.steps[-1]
        run = partial(_cast, step, context.dtype) if is_cast else step
        return ModuleBlock(
            context,
            module,
            run,
            spares_inputs=cutting.split is not None,
            is_program=bool(cutting.split and cutting.split.tracer.calls_only_modules),
            autocasts=True,
            frozen=frozen,
        )


def _footprint(source: Source, number: int) -> Footprint:
    module, step = source.cutting.module(source.model, number), source.cutting.steps[number]
    tensors = dict(module.named_parameters()) | dict(module.named_buffers())
    sizes = {name: x.numel() * x.itemsize for name, x in tensors.items()}
    trained = {name: sizes.pop(name) for name, x in tensors.items() if x.requires_grad}
    (linear, square, constant), cutting = step.kept, source.cutting
    graph = round((linear + square * cutting.stretch) * cutting.scale)
    first = torch.empty(step.shapes[0], device="meta")
    features = first.shape[feature_axis(first)] if first.ndim > 1 else 1
    weights = (
        sum(p.nbytes for k, p in source.model.named_parameters() if k in step.travellers)
        if step.travellers
        else 0
    )
    output = round((step.output_bytes - weights) * cutting.scale) + weights
    return Footprint(trained, sizes, graph, output, constant, features)


def _cast(step: Any, dtype: torch.dtype, module: nn.Module, inputs: Tensors) -> Tensors:
    return tuple(y.to(dtype) if y.is_floating_point() else y for y in step(module, inputs))


def _in_precision(model: nn.Module, origin: ModelSource) -> nn.Module:
    """`runtime.dtype` converts a model that is all in another. Mixed dtypes are the model's own
    choice, and so are 16 bits, unless float64 is asked for."""
    wanted = getattr(torch, origin.runtime.dtype)
    dtypes = {p.dtype for p in model.parameters() if p.is_floating_point()}
    if len(dtypes) != 1 or wanted in dtypes or (wanted is torch.float32 and dtypes - {*_FLOATS}):
        return model
    return copy_model(model, lambda t: t.to(wanted) if t.is_floating_point() else t)


def _frozen(model: nn.Module, cutting: Cutting) -> set[Tensor]:
    written = set().union(*(step.writes for step in cutting.steps))
    named = list(model.named_parameters(remove_duplicate=False))
    plain = {p for _, p in named if type(p) is nn.Parameter and p.layout is torch.strided}
    plain -= {p for name, p in named if name in written}
    frozen: set[Tensor] = {p for p in plain if not p.requires_grad}
    return frozen if sum(parameter.nbytes for parameter in frozen) > _SAVED_UP_TO else set()


class _Known(NamedTuple):
    """The last model that was cut."""

    key: object
    pid: int
    signature: Signature
    cutting: Cutting
    models: "list[weakref.ref[nn.Module]]"  # as it was given, and in the run's dtype


_LAST: list[_Known] = []


def adopt(
    origin: ModelSource, signature: Signature, model: nn.Module, cutting: Cutting | None
) -> None:
    """From now on `model.kind` stands for this model, which another process may have cut."""
    LENT[origin.kind] = lambda: model
    if cutting:
        _LAST[:] = [_Known(_key(origin, signature), os.getpid(), signature, cutting, [])]


def _key(origin: ModelSource, signature: Signature) -> object:
    factory: Any = import_factory(origin.kind, "model.kind")
    with suppress(TypeError):
        factory = weakref.ref(factory)
    runtime = origin.runtime
    settings = origin.seed, runtime.groups, runtime.split, runtime.dtype, runtime.precision
    return factory, settings, encode(signature)


def _source(origin: ModelSource, signature: Signature) -> Source:
    """Tracing is slow and a model may be large, so a job's later plans, and those of forked
    groups, take the first one's. Another job starts afresh, since the model may have changed."""
    key, cutting = _key(origin, signature), None
    models: list[nn.Module | None] = []
    for known in _LAST:
        if known.key == key and (known.signature is signature or known.pid != os.getpid()):
            models, cutting = [each() for each in known.models], known.cutting
    given, model = models or (None, None)
    if given is None or model is None:
        given = model_from_factory(origin.kind, origin.seed)
        assert given is not None
        model = _in_precision(given, origin)
    if cutting is None:
        cutting = cut_model(model, origin.runtime, signature)
        references = [weakref.ref(given), weakref.ref(model)]
        _LAST[:] = [_Known(key, os.getpid(), signature, cutting, references)]
    return Source(origin, given, model, cutting)
