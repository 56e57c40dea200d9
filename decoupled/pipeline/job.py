"""A config made concrete: its blocks and loss, and which group holds which."""

from dataclasses import dataclass
from functools import cached_property

import torch
from msgspec import Struct

from decoupled.blocks.block import Block, BlockContext
from decoupled.blocks.plan import Network, Plan
from decoupled.blocks.signature import Signature
from decoupled.config import Config, import_factory
from decoupled.config.resolution import with_controller
from decoupled.errors import InputError
from decoupled.losses.loss import Loss, LossSpec, make_loss
from decoupled.mixing.controllers import controller_class
from decoupled.networks.planning import plan_network
from decoupled.optimisation.optimisers import check_optimiser
from decoupled.pipeline.schedule import Due, Schedule
from decoupled.pipeline.topology import Topology
from decoupled.sparsenet.kernels import choose_kernel
from decoupled.splitting.custom import plan_custom
from decoupled.splitting.local_heads import choose_copies
from decoupled.splitting.partition import split_blocks
from decoupled.tasks.task import Task


class Outline(Struct, frozen=True):
    """What a group must know of the task and the other groups. It is plain data, to be sent."""

    topology: Topology
    signature: Signature
    loss: LossSpec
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

    @cached_property
    def local_heads(self) -> list[tuple[int, ...]]:
        """Under `corrected`, for each group but the last, the blocks that its head copies."""
        mixing, kind, topology = self.config.mixing, self.config.model.kind, self.topology
        if mixing.controller != "corrected":
            return []
        if mixing.local_head != "copy":
            return [()] * topology.last
        usual = 2 if kind in ("sparse", "residual-sparse") else 1
        depth = usual if mixing.local_depth == "auto" else mixing.local_depth
        starts = [topology.blocks(group).start for group in topology.groups[1:]]
        return [choose_copies(self.network.plans, start, depth) for start in starts]

    def rule_file(self, group: int) -> str:
        """Named for the group's blocks, so that no other split takes it for its own."""
        blocks = self.topology.blocks(group)
        return f"corrected-{blocks[0]}-{blocks[-1]}"

    def schedule(self, group: int) -> Schedule:
        settings, is_corrected = self.config.schedule, self.config.mixing.controller == "corrected"
        lag, below = settings.lag, self.topology.last - group
        at_once = is_corrected and not self.outline.late_targets
        loss = (0 if at_once else lag) if settings.loss_lag == "auto" else settings.loss_lag
        if is_corrected:
            return Schedule(Due(loss, loss + lag, loss + lag * below), early=True)
        own = lag * self.outline.chunked  # such a batch is still arriving when the next begins
        return Schedule(Due(own, lag, max(loss, own) + lag * below), settings.early and lag > 0)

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
    config, example = with_controller(config, not task.late_targets), task.example()
    signature = Signature.of(example, task.outputs, task.positions)
    network = _plan(config, signature)
    plans = network.plans
    split = split_blocks(plans, config.runtime.groups, config.runtime.split)
    topology = Topology(split)
    timing = task.late_targets, task.chunked, task.batches
    job = Job(config, Outline(topology, signature, task.loss, *timing))
    vars(job)["network"] = network

    if config.mixing.head != "none" and not job.loss(torch.device("cpu")).predictor():
        raise InputError(f"mixing.head = {config.mixing.head!r} is for the bandit; set it to none")
    if config.mixing.has_predictors:
        controller_class(config.mixing.controller)
    if config.mixing.controller == "corrected" and task.chunked:
        raise InputError("mixing.controller = 'corrected' learns episodes with loss.kind = 'ppo'")
    if config.mixing.local_head == "linear" and not task.outputs:
        raise InputError("mixing.local_head = 'linear' needs a built-in task; give a function")
    if ":" in config.mixing.local_head:
        import_factory(config.mixing.local_head, "mixing.local_head")
    check_optimiser(config)
    return job


def _plan(config: Config, signature: Signature) -> Network:
    return plan_custom(config, signature) or plan_network(config.model, signature)
