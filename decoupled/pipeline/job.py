"""A config made concrete: the blocks that it needs, and which group holds which."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import torch

from decoupled.config import Config
from decoupled.errors import InputError
from decoupled.kernels import choose_kernel
from decoupled.launcher.memory import check_memory
from decoupled.mixing.controllers import controller_class
from decoupled.models.block import Block, BlockContext
from decoupled.models.custom import count_costs, model_from_factory, plan_modules
from decoupled.models.network import Plan, plan_network
from decoupled.models.partition import split_blocks
from decoupled.optimisation.optimisers import make_torch_optimiser, rate_schedule
from decoupled.pipeline.schedule import Schedule
from decoupled.tasks.bandit import Bandit
from decoupled.tasks.task import Task


@dataclass(frozen=True)
class Outline:
    """What a group must know of the task and the other groups. It is plain data, to be sent."""

    inputs: int
    outputs: int
    episodic: bool
    split: tuple[int, ...]


@dataclass(frozen=True)
class Job:
    config: Config
    outline: Outline

    @property
    def split(self) -> tuple[int, ...]:
        return self.outline.split

    @cached_property
    def plans(self) -> list[Plan]:
        if model := model_from_factory(self.config):
            return plan_modules(model, self.config.runtime)
        return plan_network(self.config.model, self.outline.inputs, self.outline.outputs)

    def numbers(self, group: int | None = None) -> range:
        """The blocks of a group, or of all."""
        ends = [0, *accumulate(self.split)]
        return range(ends[-1]) if group is None else range(ends[group], ends[group + 1])

    def block_names(self, group: int | None = None) -> list[str]:
        return [self.plans[number].name for number in self.numbers(group)]

    def schedule(self, group: int) -> Schedule:
        return Schedule(self.config.schedule, group, len(self.split), self.outline.episodic)

    def build(self, group: int | None, device: torch.device) -> list[Block]:
        config, blocks = self.config, []
        kernel = choose_kernel(config.runtime.kernel, device, getattr(torch, config.runtime.dtype))
        group_ends = {end - 1 for end in accumulate(self.split)}
        for number in self.numbers(group):
            is_head = number == len(self.plans) - 1
            cut_off = config.optimiser.lr == 0 or (is_head and config.model.detach_head)
            plan, passes_down = self.plans[number], number > 0 and not cut_off
            context = BlockContext(
                plan.name, config, device, kernel, is_head, number in group_ends, passes_down
            )
            blocks.append(plan.build(context))
        return blocks

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "plans"}


def make_job(config: Config, task: Task) -> Job:
    """Check all that can be checked before a process starts, and split the blocks."""
    _check_parts(config, task)
    example, own = task.example(), model_from_factory(config)
    inputs = example[0][0].numel()
    if own:
        plans, costs = (
            plan_modules(own, config.runtime),
            count_costs(own, example, task.outputs),
        )
    elif task.outputs:
        plans = plan_network(config.model, inputs, task.outputs)
        costs = [float(plan.parameters) for plan in plans]
    else:
        raise InputError("a built-in network needs a built-in task; set model.kind=module:function")
    split = split_blocks(costs, config.runtime.groups, config.runtime.split)
    job = Job(config, Outline(inputs, task.outputs or 0, task.episodic, split))
    check_memory(
        config, [[plans[n] for n in job.numbers(g)] for g in range(len(split))], task.length
    )
    return job


def _check_parts(config: Config, task: Task) -> None:
    if config.mixing.head != "none" and not isinstance(task, Bandit):
        raise InputError(f"mixing.head = {config.mixing.head!r} is for the bandit; set it to none")
    if config.mixing.controller != "none":
        controller_class(config.mixing.controller)
    rate_schedule(config.optimiser.schedule, config.steps)
    if config.optimiser.kind != "Adam" or config.optimiser.options:
        make_torch_optimiser(config.optimiser, {"": torch.zeros(1, 1, requires_grad=True)}, 0.1)
