"""What a group's tensors will take at its busiest moment, worked out before any is made."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from decoupled.blocks.plan import Footprint, Plan
from decoupled.optimisation.recipes import Recipe, is_pytorchs, make_optimisers
from decoupled.pipeline.contexts import recipe_of
from decoupled.pipeline.job import Job
from decoupled.tasks.supervised import SupervisedTask
from decoupled.tasks.task import Task

_ADAM = 2  # copies of the weights in its state, which is assumed of an optimiser of the user's too
_PREDICTOR = 4  # a SparseNet layer's is as large as the layer, and has a gradient and Adam's state
_LOSS = 3  # copies of the output: its log-probabilities, their gradient, and its own gradient
_LATE = 6  # copies of a group's output, in which a late gradient arrives and is worked on
_WITH_NEURONS = ("sparse", "recurrent", "residual-sparse")


class Forecast(NamedTuple):
    """In bytes."""

    frozen: int  # weights, its local head's too
    trained: int  # weights, with their gradients, optimiser and predictors
    batch: int  # one batch's graph, and the loss
    in_flight: int  # what the rule holds, and the other batches
    head: int

    @property
    def total(self) -> int:
        return sum(self)


def forecast(job: Job, task: Task, group: int) -> Forecast:
    config, schedule, rule = job.config, job.schedule(group), job.rule
    own = _footprints(job, task, job.plans(group))
    numbers = [number for head in job.local_heads[group : group + 1] for number in head]
    copied = _footprints(job, task, [job.network.plans[number] for number in numbers])
    recipe, is_last = recipe_of(config), group == job.topology.last
    copies = 2 + _optimiser_state(recipe) if recipe.lr else 1

    weights, graph = sum(each.trained for each in own), sum(each.graph for each in own)
    predictors = _PREDICTOR * (rule.predicts and config.model.kind in _WITH_NEURONS)
    trained = weights * (copies + predictors + config.optimiser.predict_weights)
    frozen = {name: size for each in own + copied for name, size in each.frozen.items()}
    # A backward pass works on about as much again as its block has kept.
    batch = graph + max(each.graph for each in own) + _LOSS * own[-1].output * is_last
    head = sum(copies * each.trained + each.graph for each in copied)
    head += _LOSS * sum(each.output for each in copied[-1:])

    steps = min(schedule.ages.late + schedule.together - 1, config.steps * task.batches)
    # The last group has only the loss to follow, whatever the rule.
    versions, graphs = (steps, steps) if is_last else rule.memory(steps)
    if not recipe.lr:
        versions = 0
    elif recipe.in_place:  # so the batches of an accumulated update share the weights
        versions -= min(versions, steps)
    else:  # a step writes a block's new weights while the old ones are still held
        trained += max(each.trained for each in own)
    # A batch with no graph still has its outputs.
    outputs = 0 if is_last else steps - graphs + _LATE * bool(steps)
    in_flight = versions * weights + graphs * graph + outputs * own[-1].output
    in_flight += (steps + 1) * _inputs(job, task, group)
    return Forecast(sum(frozen.values()), round(trained), batch, round(in_flight), round(head))


def _footprints(job: Job, task: Task, plans: Sequence[Plan]) -> list[Footprint]:
    """Of a whole batch."""
    size, rows = getattr(torch, job.config.runtime.dtype).itemsize, _rows(job, task)
    growth = rows / max(job.outline.signature.shapes[0][0], 1)
    found = []
    for plan in plans:
        if (known := plan.footprint) is None:
            graph = plan.activations * rows * size
            found.append(
                Footprint(plan.parameters * size, {}, graph, plan.outputs * rows * size, 0)
            )
        else:
            graph, output = known.graph * growth + known.constant, known.output * growth
            found.append(known._replace(graph=round(graph), output=round(output)))
    return found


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
    if not recipe.is_plain_adam and is_pytorchs(recipe):
        with suppress(Exception):  # as for an optimiser that takes only sparse gradients
            weight = nn.Parameter(torch.ones(32, 32))
            weight.grad = torch.ones_like(weight)
            optimisers = make_optimisers(replace(recipe, model=""), {"weight": weight})
            for optimiser in optimisers:
                optimiser.step()
            states = (x for each in optimisers for x in each.state.get(weight, {}).values())
            return sum(x.nbytes for x in states if isinstance(x, Tensor)) / weight.nbytes
    return _ADAM
