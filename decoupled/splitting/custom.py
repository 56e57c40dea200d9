"""A user's model, cut into blocks; and its trained weights, put back."""

import os
import weakref
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import torch
from msgspec.msgpack import encode
from torch import Tensor, nn

from decoupled.blocks.block import Block, BlockContext
from decoupled.blocks.modules import ModuleBlock, is_of_format_1, without_wrapper
from decoupled.blocks.plan import Network, Plan
from decoupled.blocks.signature import Signature
from decoupled.capture.copying import copy_model
from decoupled.capture.python_state import MARK, load_python_state
from decoupled.config import import_factory
from decoupled.config.factories import LENT
from decoupled.config.sections.runtime import RuntimeConfig
from decoupled.errors import InputError
from decoupled.processes import return_freed_memory
from decoupled.seeds import generator, seeded
from decoupled.splitting.cutting import Cutting, cut_model
from decoupled.splitting.partition import ModulePlan
from decoupled.tensors import Named, Tensors

ModelLike = nn.Module | Iterable[nn.Module]
_FLOATS = (torch.float32, torch.float64)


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
    if (model := model_from_factory(origin.kind, origin.seed)) is None:
        return None
    source = _Source(_in_precision(model, origin), model, origin)
    cutting = _cutting(source.model, origin, signature)
    plans: list[Plan] = [
        ModulePlan(
            step.name,
            _Builder(source, cutting, number, bool(signature.outputs)),
            sum(p.numel() for p in cutting.module(source.model, number).parameters()),
            step.activations,
            step.operations * cutting.scale,
            step.repeats,
            cutting.starts[number],
        )
        for number, step in enumerate(cutting.steps)
    ]
    wanted = ["batch", signature.outputs, *signature.positions]
    found = ["batch", *cutting.steps[-1].shapes[0][1:]]
    if signature.outputs and found != wanted:
        raise InputError(f"the task needs an output of shape {wanted}, not {found}")
    return Network(plans, cutting.steps[-1].unflatten)


def forget_model(network: Network, *, is_child: bool, has_loss: bool) -> None:
    """Free the whole model, once this process has built its own blocks.

    A child cannot drop its parent's references to a model that was passed in, so it empties the
    parameters. The frozen ones stay where the loss runs, since it may use them.
    """
    if isinstance(builder := network.plans[0].build, _Builder):
        source = builder.source
        if is_child and source.origin.kind in LENT:
            for parameter in source.given.parameters():
                if parameter.is_floating_point() and (parameter.requires_grad or not has_loss):
                    blank = torch.full((), torch.nan, dtype=parameter.dtype)
                    parameter.data, parameter.grad = blank.expand(parameter.shape), None
        del source.model, source.given
        return_freed_memory()


def load_weights(model: ModelLike, blocks: dict[str, Named]) -> None:
    """Fill a model with a run's parameters, buffers and Python state, however it was cut."""
    model = as_model(model)
    saved = {k: v for name in blocks if name.startswith("block") for k, v in blocks[name].items()}
    names: dict[Tensor, list[str]] = {}  # a block may know a shared tensor by any of them
    for key, tensor in chain(
        model.named_parameters(remove_duplicate=False), model.named_buffers(remove_duplicate=False)
    ):
        names.setdefault(tensor, []).append(key)
    known = set(chain.from_iterable(names.values()))
    if is_of_format_1(saved, known):
        saved = without_wrapper(saved)
    found = {t: next((saved[k] for k in keys if k in saved), None) for t, keys in names.items()}
    for tensor, value in found.items():
        if value is None:
            raise InputError(f"the run has no {names[tensor][0]}; did it train this model?")
        if value.shape != tensor.shape and isinstance(tensor, nn.Parameter):
            shapes = f"{list(value.shape)} in the run, but {list(tensor.shape)} in this model"
            raise InputError(f"{names[tensor][0]} is {shapes}")
    modules = dict(model.named_modules(remove_duplicate=False))
    others = {key: key.rpartition(".") for key in saved if key not in known and MARK not in key}
    for key, (path, _, name) in others.items():
        if path not in modules or name not in modules[path]._buffers:
            raise InputError(f"this model has no {key}; is it the one that the run trained?")
    for tensor, value in found.items():
        assert value is not None
        tensor.data = value.to(tensor.device)
    for key, (path, _, name) in others.items():  # buffers that start as None
        modules[path]._buffers[name] = saved[key].to(next(iter(found), saved[key]).device)
    load_python_state(model, saved)


@dataclass
class _Source:
    model: nn.Module  # in the run's dtype
    given: nn.Module
    origin: ModelSource


@dataclass(frozen=True)
class _Builder:
    source: _Source
    cutting: Cutting
    number: int
    gives_logits: bool  # to one of our own tasks, which take them in the run's dtype

    def __call__(self, context: BlockContext) -> Block:
        cutting = self.cutting
        module = cutting.module(self.source.model, self.number)
        module = copy_model(module, lambda tensor: tensor.to(context.device, copy=True))
        step = cutting.steps[self.number]
        is_cast = self.gives_logits and step is cutting.steps[-1]
        run = partial(_cast, step, context.dtype) if is_cast else step
        is_traced = cutting.split is not None
        return ModuleBlock(context, module, run, spares_inputs=is_traced, autocasts=True)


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


_LAST: list[tuple[object, int, Signature, Cutting]] = []


def _cutting(model: nn.Module, origin: ModelSource, signature: Signature) -> Cutting:
    """Tracing is slow, so a job's later plans, and those of forked groups, take the first one's.
    Another job starts afresh, since the model may have changed."""
    factory: Any = import_factory(origin.kind, "model.kind")
    with suppress(TypeError):
        factory = weakref.ref(factory)
    runtime = origin.runtime
    settings = origin.seed, runtime.groups, runtime.split, runtime.dtype, runtime.precision
    key = factory, settings, encode(signature)
    for known, pid, first, cutting in _LAST:
        if known == key and (first is signature or pid != os.getpid()):
            return cutting
    _LAST[:] = [(key, os.getpid(), signature, cut_model(model, runtime, signature))]
    return _LAST[0][-1]
