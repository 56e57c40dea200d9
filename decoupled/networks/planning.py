"""The plans of the built-in networks that `model.kind` names."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from decoupled.blocks.block import Block, BlockContext
from decoupled.blocks.plan import Network, Plan
from decoupled.blocks.signature import Signature
from decoupled.config.sections.model import ModelConfig
from decoupled.errors import InputError
from decoupled.networks import baselines, reference
from decoupled.sparsenet.embedding import Embedding
from decoupled.sparsenet.heads import LinearHead, SlotHead
from decoupled.sparsenet.layer import SparseLayer
from decoupled.sparsenet.recurrent import RecurrentLayer


def plan_network(model: ModelConfig, signature: Signature) -> Network:
    """One of the built-in networks."""
    if not signature.outputs:
        raise InputError(
            "a built-in network needs a built-in task or Episodes; for your own data give your own "
            "model, or set model.kind=module:function"
        )
    planners = {"sparse": _sparse, "recurrent": _recurrent, "dense": _dense}
    if model.kind == "transformer" or model.kind.startswith("residual"):
        return Network(_reference(model, signature))
    inputs = math.prod(signature.shapes[0][1:])
    return Network(planners.get(model.kind, _cells)(model, inputs, signature.outputs))


def _sparse(model: ModelConfig, inputs: int, outputs: int) -> list[Plan]:
    fan, features = model.neuron_dim * model.parents, model.width * model.neuron_dim
    if fan > inputs:
        raise InputError(
            f"a first-layer neuron reads model.neuron_dim × model.parents = {fan} distinct "
            f"inputs, but the task has {inputs}; lower one of the two"
        )
    layers = [_neurons(model, 0, partial(SparseLayer.first, inputs=inputs), model.width * fan)]
    layers += [
        _neurons(model, k, SparseLayer.later, model.width * fan) for k in range(1, model.layers)
    ]
    head = partial(LinearHead, features=features, outputs=outputs)
    return [*layers, Plan("head", head, features * outputs, outputs)]


def _recurrent(model: ModelConfig, inputs: int, outputs: int) -> list[Plan]:
    features = model.width * model.neuron_dim
    reads, seen = features * model.parents, model.input_neurons * model.embedding
    layers = [_neurons(model, 0, RecurrentLayer.on_embedding, reads + seen)]
    layers += [
        _neurons(model, k, RecurrentLayer.on_layer, 2 * reads) for k in range(1, model.layers)
    ]
    head, slots = partial(SlotHead, features=features, outputs=outputs), outputs * model.head_slots
    return [_embedding(model, inputs), *layers, Plan("head", head, 2 * slots * features, 2 * slots)]


def _dense(model: ModelConfig, inputs: int, outputs: int) -> list[Plan]:
    sizes = [inputs, *[model.width] * model.layers, outputs]
    names = [*(f"layer{k}" for k in range(model.layers)), "head"]
    return [
        Plan(
            name,
            partial(baselines.dense_layer, inputs=a, outputs=b),
            (a + 1) * b,
            a + b,
            repeats=a == b,
            outputs=b,
        )
        for name, a, b in zip(names, sizes, sizes[1:], strict=False)
    ]


def _reference(model: ModelConfig, signature: Signature) -> list[Plan]:
    (_, *shape), classes, width = signature.shapes[0], signature.outputs, model.width
    if (model.kind == "transformer") == signature.dtypes[0].startswith("float"):
        raise InputError(
            "model.kind = 'transformer' goes with task.kind = 'characters', and no other does"
        )
    if model.kind == "residual-gru" and len(shape) < 2:  # its GRU would take the batch for time
        raise InputError(
            "model.kind = 'residual-gru' reads an image row by row; for episodes use 'gru'"
        )
    rows = shape[0] if model.kind in ("transformer", "residual-gru") else 1

    # The numbers that a forward pass keeps, in widths for each row.
    kept = {reference.CausalLayer: 17, reference.Residual: 5, reference.Memory: 12}

    def plan(name: str, make: Any, *sizes: int, **rest: Any) -> Plan:
        with torch.device("meta"):
            count = sum(parameter.numel() for parameter in make(*sizes).parameters())
        build = partial(reference.build, make=partial(make, *sizes))
        outputs = rows * sizes[-1]
        activations = kept.get(make, 2) * rows * width + outputs * (make not in kept)
        return Plan(name, build, count, activations, outputs=outputs, features=sizes[-1], **rest)

    names = [f"layer{k}" for k in range(model.layers)]
    if model.kind == "residual-sparse":
        features = width * model.neuron_dim
        layers = [
            _neurons(model, k, SparseLayer.later, features * model.parents)
            for k in range(model.layers)
        ]
        return [
            plan("embed", reference.projection, math.prod(shape), features, operations=0),
            *(dataclasses.replace(layer, repeats=True) for layer in layers),
            Plan(
                "head",
                partial(LinearHead, features=features, outputs=classes),
                features * classes,
                classes,
            ),
        ]
    if model.kind == "transformer":
        if width % reference.HEADS:
            raise InputError(f"model.width = {width} must be a multiple of {reference.HEADS} heads")
        first = [plan("embed", reference.Tokens, classes, rows, width, operations=0)]
        layers = [plan(name, reference.CausalLayer, width, repeats=True) for name in names]
    else:
        first = [plan("embed", reference.projection, math.prod(shape), width, operations=0)]
        layers = [plan(name, reference.Residual, width, width, repeats=True) for name in names]
    if model.kind == "residual-gru":
        first = [
            plan("embed", reference.bottleneck, shape[-1], width, model.embedding),
            plan("memory", reference.Memory, model.embedding, width),
        ]
    return [*first, *layers, plan("head", reference.ReadOut, width, classes)]


def _cells(model: ModelConfig, inputs: int, outputs: int) -> list[Plan]:
    plans, width = [_embedding(model, inputs)], model.width
    gates = width * (3 if model.kind == "gru" else 4)
    for k in range(model.layers):
        below = width if k else model.embedding
        build = partial(baselines.cell_layer, inputs=below, outputs=width)
        plans.append(
            Plan(f"layer{k}", build, gates * (below + width + 2), 3 * gates, repeats=k > 0)
        )
    head, hidden = partial(baselines.actor, inputs=width, outputs=outputs), baselines.ACTOR_WIDTH
    return [*plans, Plan("head", head, hidden * (width + hidden + outputs), 4 * hidden)]


def _embedding(model: ModelConfig, inputs: int) -> Plan:
    width = model.embedding
    return Plan("embed", partial(Embedding, inputs=inputs), width * (inputs + width + 2), 2 * width)


def _neurons(
    model: ModelConfig, number: int, build: Callable[[BlockContext], Block], reads: int
) -> Plan:
    height = model.slots * (model.neuron_dim + 1)
    # Its output, its residual branch if it has one, and a recurrent layer's input and state.
    copies = 4 if model.kind == "recurrent" else 1 + (number > 0 or model.kind != "sparse")
    kept = model.width * (height + copies * model.neuron_dim)
    return Plan(
        f"layer{number}",
        build,
        height * (reads + model.width),
        kept,
        repeats=number > 0,
        outputs=model.width * model.neuron_dim,
        has_neurons=True,
    )
