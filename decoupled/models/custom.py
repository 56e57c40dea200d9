"""A user's model, cut into blocks."""

import copy
import dataclasses
from collections import OrderedDict
from collections.abc import Iterable
from functools import partial
from itertools import chain

import torch
from torch import nn

from decoupled.batch import Nest
from decoupled.config import Config, import_factory
from decoupled.config.settings import RuntimeConfig
from decoupled.errors import InputError
from decoupled.models.block import Block, BlockContext
from decoupled.models.modules import ModuleBlock
from decoupled.models.network import Network, Plan, Signature
from decoupled.seeds import generator, seeded_torch
from decoupled.tensors import as_tensors, call_argument

ModelLike = nn.Module | Iterable[nn.Module]


def as_sequential(model: ModelLike) -> nn.Sequential:
    """A module with a `forward` of its own cannot be cut, and becomes a single block."""
    if isinstance(model, nn.Sequential) and type(model).forward is nn.Sequential.forward:
        modules = model
    elif isinstance(model, nn.Module) and not isinstance(model, nn.ModuleList):
        modules = nn.Sequential(model)
    else:
        parts = list(model) if isinstance(model, Iterable) else [model]
        if odd := [type(part).__name__ for part in parts if not isinstance(part, nn.Module)]:
            raise InputError(f"a model is an nn.Module or a list of them, not {odd[0]}")
        modules = nn.Sequential(*parts)
    if not len(modules):
        raise InputError("the model has no modules")
    for name, parameter in modules.named_parameters():
        if nn.parameter.is_lazy(parameter):
            raise InputError(f"the parameter {name} is lazy; run one batch through the model first")
    return modules


def model_from_factory(config: Config) -> nn.Sequential | None:
    """None for a built-in network."""
    if ":" not in config.model.kind:
        return None
    factory = import_factory(config.model.kind, "model.kind")
    with seeded_torch(generator(config.seed, "model")):
        return as_sequential(factory())


def stages(model: nn.Sequential, runtime: RuntimeConfig | None = None) -> dict[str, nn.Sequential]:
    """The blocks: each module alone, except that a run of modules that share a tensor is one."""
    runs: list[dict[str, nn.Module]] = []
    owners: dict[torch.Tensor, tuple[int, str]] = {}
    shared = ""
    for name, module in model._modules.items():  # named_children would drop a repeated module
        assert module is not None
        runs.append({name: module})
        for key, tensor in chain(module.named_parameters(name), module.named_buffers(name)):
            place, first_key = owners.setdefault(tensor, (len(runs) - 1, key))
            if place < len(runs) - 1:
                runs[place:] = [{k: v for run in runs[place:] for k, v in run.items()}]
                owners = {t: (min(at, place), key) for t, (at, key) in owners.items()}
                shared = shared or f"{first_key} and {key}"
    if shared and runtime and max(runtime.groups, sum(map(int, runtime.split))) > len(runs):
        raise InputError(
            f"{shared} are one tensor, which two groups cannot share, so the modules from the one "
            f"to the other are one block; untie them, or make do with {len(runs)} blocks"
        )
    return {f"block{next(iter(run))}": nn.Sequential(OrderedDict(run)) for run in runs}


def plan_custom(config: Config, signature: Signature) -> Network | None:
    """None for a built-in network."""
    if not (model := model_from_factory(config)):
        return None
    return Network(
        [
            Plan(name, partial(_build, stage=stage), sum(p.numel() for p in stage.parameters()), 0)
            for name, stage in stages(model, config.runtime).items()
        ]
    )


def survey_custom(
    config: Config, network: Network, inputs: Nest, outputs: int | None
) -> list[Plan] | None:
    """The plans, with what an example batch shows. A model that does not fit it is refused."""
    if ":" not in config.model.kind:
        return None
    from torch.utils.flop_counter import FlopCounterMode

    plans, example = [], inputs.tensors
    dtype = next((x.dtype for x in example if x.is_floating_point()), None)
    for plan in network.plans:
        stage = copy.deepcopy(plan.build.keywords["stage"]).to("cpu", dtype).eval()  # type: ignore[attr-defined]
        before = [(x.shape, x.dtype) for x in example]
        try:
            with torch.no_grad(), FlopCounterMode(display=False) as counter:
                output = stage(call_argument(tuple(x.clone() for x in example)))
        except Exception as error:
            shapes = [list(x.shape) for x in example]
            raise InputError(f"{plan.name} fails on inputs of shape {shapes}: {error}") from error
        example = as_tensors(output, plan.name)
        operations = float(counter.get_total_flops() + sum(x.numel() for x in example))
        repeats = before == [(x.shape, x.dtype) for x in example]
        plans.append(dataclasses.replace(plan, operations=operations, repeats=repeats))
    if outputs and example[0].shape[1:] != (outputs,):
        shape = ["batch", *example[0].shape[1:]]
        raise InputError(f"the task needs an output of shape ['batch', {outputs}], not {shape}")
    return plans


def load_weights(model: nn.Sequential, blocks: dict[str, dict[str, torch.Tensor]]) -> None:
    for name, stage in stages(model).items():
        for key, tensor in chain(stage.named_parameters(), stage.named_buffers()):
            tensor.data = blocks[name][key]


def _build(context: BlockContext, stage: nn.Sequential) -> Block:
    return ModuleBlock(context, copy.deepcopy(stage))
