"""What a group's tensors will take at its busiest moment, worked out before any is made."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from decoupled.blocks.plan import Footprint, Plan
from decoupled.config import Config
from decoupled.optimisation.recipes import Recipe, is_built_in, make_optimisers
from decoupled.pipeline.contexts import recipe_of
from decoupled.pipeline.job import Job
from decoupled.processes import LARGEST_ON_HEAP, SMALLEST_MAPPED
from decoupled.rules.rule import Load
from decoupled.tasks.supervised import SupervisedTask
from decoupled.tasks.task import Task

_ADAM = 2  # copies of the weights in its state, which is assumed of an optimiser of the user's too
_LOSS = 3  # copies of the output: its log-probabilities, their gradient, and its own gradient
_LATE = 3  # copies of a group's output, in which late gradients arrive and are worked on
_GAPS = 0.9  # on glibc's heap, as a share of what a step puts there and frees again
_LARGE_GROUP = 2_000_000  # parameters


class Forecast(NamedTuple):
    """In bytes."""

    frozen: int  # weights, its local head's too
    trained: int  # weights, with their gradients and optimiser
    batch: int  # what one batch's graph and the loss add to that
    in_flight: int  # what the rule holds, and the other batches
    head: int
    gaps: int  # that the allocator leaves

    @property
    def total(self) -> int:
        return sum(self)


def mapped_from(config: Config, parameters: int = 0) -> int:
    """The bytes from which a tensor gets pages of its own, in a group of that many parameters.

    That leaves no gaps, but costs time. A user's model may have been split because it is large,
    and the larger it is, the less that time counts. The built-in networks prefer speed.
    """
    if ":" not in config.model.kind or config.runtime.kind == "sim":
        return LARGEST_ON_HEAP
    return SMALLEST_MAPPED if parameters >= _LARGE_GROUP else 1 << 20


def forecast(job: Job, task: Task, group: int) -> Forecast:
    config, plans, recipe = job.config, job.plans(group), recipe_of(job.config)
    own, load = _footprints(job, task, plans), _load(job, task, group)
    numbers = [number for head in job.local_heads[group : group + 1] for number in head]
    copied = _footprints(job, task, [job.network.plans[number] for number in numbers])
    frozen = {name: size for each in own + copied for name, size in each.frozen.items()}
    state = _optimiser_state(recipe) if recipe.lr else 0

    # A step that is not in place writes a block's new weights while the old ones are still held.
    stepping = load.weights + max(map(_weights, own)) * (not recipe.in_place) if recipe.lr else 0
    stepped = load.weights - _copies_of_tables(job, group, own)
    trained = load.weights + stepped * (state + config.optimiser.predict_weights) + stepping
    # A backward pass works on about half as much again as a block has kept.
    batch = load.graph + load.block / 2 + _LOSS * load.outputs * load.is_last
    held = job.rule.memory(load) + (load.steps + 1) * load.inputs
    held += 0 if load.is_last else _LATE * load.outputs
    head = sum((2 + state) * _weights(each) + each.graph for each in copied)
    head += _LOSS * sum(each.output for each in copied[-1:])

    least = mapped_from(config, sum(plan.parameters for plan in plans))
    freed = batch * (own[0].output < least) + stepping * (max(map(_weights, own)) < least)
    gaps = _GAPS * freed * (config.runtime.device != "cuda")
    if not job.rule.retains and config.optimiser.accumulate == 1:
        batch -= min(load.graph, stepping)  # the gradients take the place of the graph
    return Forecast(sum(frozen.values()), *map(round, (trained, batch, held, head, gaps)))


def _load(job: Job, task: Task, group: int) -> Load:
    config, schedule, plans = job.config, job.schedule(group), job.plans(group)
    own, recipe = _footprints(job, task, plans), recipe_of(config)
    weights = sum(map(_weights, own))
    return Load(
        group,
        is_last=group == job.topology.last,
        steps=min(schedule.ages.late + schedule.together - 1, config.steps * task.batches),
        weights=weights,
        version=weights if recipe.lr and not recipe.in_place else 0,
        graph=sum(each.graph for each in own),
        block=max(each.graph for each in own),
        inputs=_inputs(job, task, group),
        outputs=own[-1].output,
        features=own[-1].features,
        neurons=sum(each.output for each, plan in zip(own, plans, strict=True) if plan.has_neurons),
    )


def _footprints(job: Job, task: Task, plans: Sequence[Plan]) -> list[Footprint]:
    """Of a whole batch."""
    size, rows = getattr(torch, job.config.runtime.dtype).itemsize, _rows(job, task)
    growth = rows / max(job.outline.signature.shapes[0][0], 1)
    found = []
    for plan in plans:
        if (known := plan.footprint) is None:
            graph, output = plan.activations * rows * size, plan.outputs * rows * size
            weights = {plan.name: plan.parameters * size}
            found.append(Footprint(weights, {}, graph, output, 0, plan.features or plan.outputs))
        else:
            graph, output = known.graph * growth + known.constant, known.output * growth
            found.append(known._replace(graph=round(graph), output=round(output)))
    return found


def _weights(block: Footprint) -> int:
    return sum(block.trained.values())


def _copies_of_tables(job: Job, group: int, own: Sequence[Footprint]) -> int:
    """The bytes of the tied tables that a later block steps, and holds the optimiser's state of."""
    plans = job.network.plans
    keepers = {name: number for number, plan in enumerate(plans) for name in plan.tables}
    blocks = zip(job.topology.blocks(group), own, strict=True)
    return sum(b.trained[name] for n, b in blocks for name in plans[n].tables if keepers[name] != n)


def _inputs(job: Job, task: Task, group: int) -> int:
    if group:
        return _footprints(job, task, job.plans(group - 1)[-1:])[0].output
    signature = job.outline.signature
    sizes = (getattr(torch, name).itemsize for name in signature.dtypes)
    sample = sum(n * math.prod(shape[1:]) for n, shape in zip(sizes, signature.shapes, strict=True))
    return sample * _rows(job, task)


def _rows(job: Job, task: Task) -> int:
    """A dataset's batch is no larger than the dataset, and its example is a whole one."""
    is_whole = isinstance(task, SupervisedTask)
    return (job.outline.signature.shapes[0][0] if is_whole else job.config.task.batch) * task.length


def _optimiser_state(recipe: Recipe) -> float:
    """In copies of the weights, from a step on a small matrix."""
    if not recipe.is_plain_adam and is_built_in(recipe):
        with suppress(Exception):  # as for an optimiser that takes only sparse gradients
            weight = nn.Parameter(torch.ones(32, 32))
            weight.grad = torch.ones_like(weight)
            optimisers = make_optimisers(replace(recipe, model=""), {"weight": weight})
            for optimiser in optimisers:
                optimiser.step()
            states = (x for each in optimisers for x in each.state.get(weight, {}).values())
            return sum(x.nbytes for x in states if isinstance(x, Tensor)) / weight.nbytes
    return _ADAM
