"""A config made concrete: its blocks and loss, and which group holds which."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from msgspec import Struct, structs

from decoupled.blocks.block import Block, BlockContext
from decoupled.blocks.plan import Network, Plan
from decoupled.blocks.recurrent import recurrent_layers
from decoupled.blocks.signature import Signature
from decoupled.config import Config, import_factory
from decoupled.config.registry import RULES
from decoupled.config.resolution import with_controller
from decoupled.errors import InputError
from decoupled.losses.loss import Loss, LossSettings, LossSpec, make_loss
from decoupled.losses.reinforce import BanditLoss
from decoupled.networks.planning import plan_network
from decoupled.optimisation.rates import rate_schedule
from decoupled.optimisation.recipes import check_recipe
from decoupled.pipeline.contexts import context_of, recipe_of
from decoupled.pipeline.schedule import Due, Schedule
from decoupled.pipeline.topology import Topology
from decoupled.rules.local_head import LocalHead, head_context, head_rate, users_head
from decoupled.rules.predicted.head import HeadMixer
from decoupled.rules.registry import make_rule
from decoupled.rules.rule import PLAIN_PASSES, Place, Rule
from decoupled.sparsenet.block import kernel_of
from decoupled.splitting.custom import ModelSource, plan_custom, source_of
from decoupled.splitting.local_heads import choose_copies, head_cost
from decoupled.splitting.partition import balance, split_blocks
from decoupled.splitting.workload import Workload
from decoupled.tasks.task import Task

_MOST_COPIED = 5_000_000  # parameters: the acting copy is sent 20 MB of them for each rollout

_MOST_HEADS = 300  # blocks, beyond which one local head's cost stands for that at every cut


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
    """Makes any part of a run. It is the last place that reads the whole config."""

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
    def rule(self) -> Rule:
        """One that belongs to no group, to be asked what it needs."""
        return make_rule(self.config.mixing, self._head_cost)

    @cached_property
    def rate(self) -> Callable[[int], float]:
        """The factor on the learning rates at each batch."""
        at_step = rate_schedule(self.config.optimiser, self.config.steps)
        batches = self.outline.batches
        return lambda batch: at_step(batch // batches)

    @cached_property
    def local_heads(self) -> list[tuple[int, ...]]:
        """For each group that has a local head, the blocks that the head copies."""
        return self._copies if self.rule.has_head else []

    @cached_property
    def _copies(self) -> list[tuple[int, ...]]:
        if self.config.mixing.local_head != "copy":
            return [()] * self.topology.last
        starts = [self.topology.blocks(group).start for group in self.topology.groups[1:]]
        return [choose_copies(self.network.plans, start, self._depth) for start in starts]

    @cached_property
    def _depth(self) -> int:
        usual = 2 if self.config.model.kind in ("sparse", "residual-sparse") else 1
        return usual if (depth := self.config.mixing.local_depth) == "auto" else depth

    @cached_property
    def _head_cost(self) -> float:
        if self.outline.chunked:  # a head cannot learn from episodes while they are played
            return math.inf
        return head_cost(self.network.plans, self._copies, self._depth)

    def rule_file(self, group: int) -> str:
        """Named for the group's blocks, so that no other split takes it for its own."""
        blocks, name = self.topology.blocks(group), self.config.mixing.controller
        return f"{name if name in RULES else 'rule'}-{blocks[0]}-{blocks[-1]}"

    def has_loss(self, group: int) -> bool:
        """Whether a group runs the loss, on the network's output or on its local head's."""
        return group == self.topology.last or self.rule.has_head

    def schedule(self, group: int) -> Schedule:
        settings, waits = self.config.schedule, self.rule.needs_targets
        lag, below = settings.lag, self.topology.last - group
        at_once = waits and not self.outline.late_targets
        loss = (0 if at_once else lag) if settings.loss_lag == "auto" else settings.loss_lag
        # A batch that comes in chunks is still arriving when the next ones begin.
        own = max(lag * self.outline.chunked, loss * waits)
        ages = Due(own, own * waits + lag, max(loss, own) + lag * below)
        early = self.rule.is_early and (waits or (settings.early and lag > 0))
        is_plain = not any(ages) and settings.order == "fixed" and not self.outline.late_targets
        overlaps = is_plain and settings.overlap and self.rule.defers and below
        return Schedule(
            ages, early, settings.order, self.config.optimiser.accumulate if overlaps else 1
        )

    @cached_property
    def in_flight(self) -> int:
        """How many batches the coordinator may have sent and not heard of again."""
        hops = 1 if self.outline.chunked else len(self.topology.groups)
        return self.config.schedule.lag * hops + self.schedule(0).together

    def build(self, group: int | None, device: torch.device) -> list[Block]:
        """A group's blocks, or all."""
        numbers = self.topology.blocks(group)
        blocks = [self.network.plans[n].build(self.context(n, device)) for n in numbers]
        for block in blocks:
            self.rule.equip(block)
        mixing, head = self.config.mixing, blocks[-1]
        if head.context.is_head and mixing.head != "none":
            routines = kernel_of(head.context).routines
            head.mixer = HeadMixer(mixing, self.config.loss.entropy, routines)
        return blocks

    @property
    def acts_on_a_copy(self) -> bool:
        if (acting := self.config.runtime.acting) != "auto":
            return acting == "copy"
        return sum(plan.parameters for plan in self.plans()) <= _MOST_COPIED

    def build_to_act(self) -> list[Block]:
        """All blocks, on the CPU and with nothing of the rule."""
        kernel = "auto" if self.config.runtime.kernel == "triton" else self.config.runtime.kernel
        contexts = (self.context(n, torch.device("cpu")) for n in self.topology.blocks())
        pairs = zip(self.plans(), contexts, strict=True)
        return [plan.build(replace(context, kernel=kernel)) for plan, context in pairs]

    def rule_of(self, group: int, blocks: Sequence[Block]) -> Rule:
        rule, place = make_rule(self.config.mixing, self._head_cost), self._place(group)
        has_head = group < len(self.local_heads)
        rule.join(place, blocks, self._head(group, blocks[0].context.device) if has_head else None)
        return rule

    def loss(self, device: torch.device) -> Loss:
        config, head = self.config, self.context(self.topology.blocks()[-1], device)
        by = config.optimiser.accumulate_by
        settings = LossSettings(
            config.loss,
            config.task.kind,
            config.runtime.loss_device,
            is_predicted=config.mixing.head != "none",
            accumulate_by=by if by == "labels" or config.optimiser.accumulate > 1 else None,
        )
        return make_loss(self.outline.loss, head, self.network.unflatten, settings)

    def context(self, number: int, device: torch.device) -> BlockContext:
        config, topology = self.config, self.topology
        is_head = number == topology.blocks()[-1]
        is_late = config.schedule.lag > 0 and number not in topology.blocks(topology.last)
        cut_off = config.optimiser.lr == 0 or (is_head and config.model.detach_head)
        context = context_of(config, self.network.plans[number].name, device, is_head=is_head)
        return replace(
            context,
            recipe=replace(context.recipe, momentum=self.rule.momentum if is_late else 1.0),
            retains=self.rule.retains,
            ends_group=number + 1 in self._stops,
            passes_down=number > 0 and not cut_off,
        )

    def workload(self, costs: Sequence[float] = ()) -> Workload:
        """From the `costs` of the blocks' forward passes, or else from their counted ones."""
        plans, mixing = self.network.plans, self.config.mixing
        extra = [0.0] * (len(plans) + 1)
        if not costs:  # a timed head has its reward model in it
            costs = [plan.cost for plan in plans]
            extra[-1] = HeadMixer.PASSES * costs[-1] * (mixing.head != "none")
        if any(self.local_heads):
            for stop in range(1, len(plans)):
                is_few = len(plans) <= _MOST_HEADS
                copies = choose_copies(plans, stop, self._depth) if is_few else self._copies[0]
                extra[stop] = PLAIN_PASSES * sum(costs[number] for number in copies)
        passes = [self.rule.work_in_passes(self._place(group)) for group in self.topology.groups]
        return Workload(costs, passes, extra)

    def balanced(self, costs: Sequence[float] = ()) -> "Job":
        """The job with a split that counts all of its groups' work."""
        split = balance(costs, len(self.topology.groups)) if costs else self.topology.split
        topology = Topology(self.workload(costs).improve(split))
        job = Job(self.config, structs.replace(self.outline, topology=topology))
        vars(job)["network"] = self.network
        # A rule may take or leave its heads by their cost, and then the count would not hold.
        return job if costs or job.rule.has_head == self.rule.has_head else self

    def _place(self, group: int) -> Place:
        schedule = self.schedule(group)
        return Place(group, len(self.topology.groups), *schedule.ages, schedule.early)

    def _head(self, group: int, device: torch.device) -> LocalHead:
        mixing, is_ppo = self.config.mixing, self.config.loss.is_ppo

        def context(number: int) -> BlockContext:
            original = self.context(number, device)
            return head_context(original, head_rate(mixing, original.recipe.lr, is_ppo=is_ppo))

        blocks = [self.network.plans[n].build(context(n)) for n in self.local_heads[group]]
        own = replace(context(self.topology.blocks()[-1]), name=f"local head {group}")
        make = partial(users_head, mixing.local_head, group, self.outline.signature.outputs, own)
        return LocalHead(blocks, make, self.loss(device).for_local_head(), self.rate)

    @cached_property
    def _stops(self) -> set[int]:
        return {self.topology.blocks(group).stop for group in self.topology.groups}

    def __getstate__(self) -> dict[str, object]:
        return {"config": self.config, "outline": self.outline}


def make_job(config: Config, task: Task, *, lean: bool = True) -> Job:
    """Check all that can be checked before a process starts, and split the blocks."""
    config, example = with_controller(config, not task.late_targets), task.example()
    signature = Signature.of(example, task.outputs, task.positions, lean)
    network = _plan(config, signature)
    if not task.has_episodes and (source := source_of(network)) and recurrent_layers(source.model):
        raise InputError(
            "Recurrent carries a state between the time steps of Episodes, and this task has none; "
            "for a batch of whole sequences, use the nn.GRU or nn.LSTM itself"
        )
    plans = network.plans
    split = split_blocks(plans, config.runtime.groups, config.runtime.split)
    topology = Topology(split)
    timing = task.late_targets, task.chunked, task.batches
    job = Job(config, Outline(topology, signature, task.loss, *timing))
    vars(job)["network"] = network

    by_labels = config.optimiser.accumulate_by == "labels"
    loss = job.loss(torch.device("cpu")) if by_labels or config.mixing.head != "none" else None
    if config.mixing.head != "none" and not isinstance(loss, BanditLoss):
        raise InputError(f"mixing.head = {config.mixing.head!r} is for the bandit; set it to none")
    if by_labels and not (loss and loss.counts_labels):
        raise InputError("optimiser.accumulate_by = 'labels' needs a supervised task")
    if job.rule.has_head and task.chunked:
        raise InputError(
            f"mixing.controller = {config.mixing.controller!r} has local heads, "
            "which learn episodes only with loss.kind = 'ppo'"
        )
    if config.mixing.local_head == "linear" and not task.outputs:
        raise InputError("mixing.local_head = 'linear' needs a built-in task; give a function")
    if ":" in config.mixing.local_head:
        import_factory(config.mixing.local_head, "mixing.local_head")
    rate_schedule(config.optimiser, config.steps)
    check_recipe(recipe_of(config))
    return job if config.runtime.split else job.balanced()


def _plan(config: Config, signature: Signature) -> Network:
    origin = ModelSource(config.model.kind, config.seed, config.runtime)
    return plan_custom(origin, signature) or plan_network(config.model, signature)
