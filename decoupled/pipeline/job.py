"""A config made concrete: its blocks and loss, and which group holds which."""

from dataclasses import dataclass
from functools import cached_property

import torch
from msgspec import Struct

from decoupled.config import Config
from decoupled.config.resolution import with_controller
from decoupled.errors import InputError
from decoupled.kernels import choose_kernel
from decoupled.losses.loss import Loss, LossSpec, make_loss
from decoupled.mixing.controllers import controller_class
from decoupled.models.block import Block, BlockContext
from decoupled.models.custom import plan_custom, survey_custom
from decoupled.models.network import Network, Plan, Signature, plan_network
from decoupled.models.partition import split_blocks
from decoupled.optimisation.optimisers import check_optimiser
from decoupled.pipeline.schedule import Due, Schedule
from decoupled.pipeline.topology import Topology
from decoupled.tasks.task import Task


class Outline(Struct, frozen=True):
    """What a group must know of the task and the other groups. It is plain data, to be sent."""

    topology: Topology
    signature: Signature
    loss: LossSpec
    repeats: tuple[bool, ...] = ()  # for each block: its outputs have the shapes of its inputs
    late_targets: bool = False  # these three are the task's
    chunked: bool = False
    batches: int = 1


@dataclass(frozen=True)
class Job:
    config: Config
    outline: Outline

    @property
    def topology(self) -> Topology:
        return self.outline.topology

    @cached_property
    def network(self) -> Network:
        return _plan(self.config, self.outline.signature)

    def plans(self, group: int | None = None) -> list[Plan]:
        return [self.network.plans[number] for number in self.topology.blocks(group)]

    def block_names(self, group: int | None = None) -> list[str]:
        return [plan.name for plan in self.plans(group)]

    def schedule(self, group: int) -> Schedule:
        lag, below = self.config.schedule.lag, self.topology.last - group
        own = lag * self.outline.chunked  # such a batch is still arriving when the next begins
        return Schedule(Due(own, lag, lag * (below + 1)), self.config.schedule.early and lag > 0)

    @property
    def in_flight(self) -> int:
        """How many batches the coordinator may have sent and not heard of again."""
        hops = 1 if self.outline.chunked else len(self.topology.groups)
        return self.config.schedule.lag * hops + 1

    def build(self, group: int | None, device: torch.device) -> list[Block]:
        """A group's blocks, or all."""
        numbers = self.topology.blocks(group)
        blocks = [self.network.plans[n].build(self.context(n, device)) for n in numbers]
        if blocks[-1].context.is_head:
            blocks[-1].mixer = self.loss(device).predictor()
        return blocks

    def loss(self, device: torch.device) -> Loss:
        head = self.context(self.topology.blocks()[-1], device)
        return make_loss(self.outline.loss, head, self.network.unflatten)

    def context(self, number: int, device: torch.device) -> BlockContext:
        config, topology = self.config, self.topology
        kernel = choose_kernel(config.runtime.kernel, device, getattr(torch, config.runtime.dtype))
        is_head = number == topology.blocks()[-1]
        cut_off = config.optimiser.lr == 0 or (is_head and config.model.detach_head)
        name, ends_group = self.network.plans[number].name, number + 1 in self._starts
        return BlockContext(
            name, config, device, kernel, is_head, ends_group, number > 0 and not cut_off
        )

    @cached_property
    def _starts(self) -> set[int]:
        return {self.topology.blocks(group).stop for group in self.topology.groups}

    def __getstate__(self) -> dict[str, object]:
        return {"config": self.config, "outline": self.outline}


def make_job(config: Config, task: Task) -> Job:
    """Check all that can be checked before a process starts, and split the blocks."""
    config, example = with_controller(config), task.example()
    signature = Signature.of(example, task.outputs)
    network = _plan(config, signature)
    plans = survey_custom(config, network, example, task.outputs) or network.plans
    split = split_blocks(plans, config.runtime.groups, config.runtime.split)
    repeats = tuple(plan.repeats for plan in plans)
    timing = task.late_targets, task.chunked, task.batches
    job = Job(config, Outline(Topology(split), signature, task.loss, repeats, *timing))
    vars(job)["network"] = network._replace(plans=plans)

    if config.mixing.head != "none" and not job.loss(torch.device("cpu")).predictor():
        raise InputError(f"mixing.head = {config.mixing.head!r} is for the bandit; set it to none")
    if config.mixing.controller != "none":
        controller_class(config.mixing.controller)
    check_optimiser(config)
    return job


def _plan(config: Config, signature: Signature) -> Network:
    return plan_custom(config, signature) or plan_network(config.model, signature)
