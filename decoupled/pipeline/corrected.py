"""The rule `corrected`: a local head's gradient at once, corrected by what comes back later."""

from collections.abc import Sequence

import torch
from msgspec import Struct
from torch import Tensor

from decoupled.blocks.block import Block, BlockState
from decoupled.mixing.corrector import POOR, Agreement, Source
from decoupled.optimisation.rates import rate_schedule
from decoupled.pipeline.job import Job
from decoupled.pipeline.local_head import LocalHead
from decoupled.pipeline.messages import Reply
from decoupled.pipeline.readback import read_back
from decoupled.pipeline.rules import Rule
from decoupled.pipeline.stash import Stash
from decoupled.tensors import Gradients, add_gradients

SLOWING = 0.25  # the rate is divided by 1 + SLOWING × the mean delay of the update
SETTLED = 0.02  # a λ below this counts as 0
EVERY = 4  # under auto, unless the head is poor
FIRST_PROBES, PROBE_EVERY = 16, 4  # in corrected batches


class Exact(Rule):
    """The last group: its own gradient is the loss's, and nothing is left to correct."""

    takes_loss = True

    def wants(self, step: int, asked: Reply) -> Reply:
        return Reply.NOTHING

    def own_part(self, stash: Stash) -> Gradients:
        at_input = stash.backward(stash.seed or (), own=True)
        stash.observe()
        return at_input


class CorrectedState(Struct, frozen=True):
    head: list[BlockState]
    near: Source
    true: Source
    agreements: tuple[Agreement, Agreement]
    levels: dict[str, float]


class Corrected(Rule):
    """The near and late parts pull back differences, so that each message is, as under any rule,
    what must be added to the one before it."""

    takes_loss = True

    def __init__(self, job: Job, group: int, blocks: Sequence[Block]) -> None:
        config, context = job.config, blocks[0].context
        self.blocks, self._settings, self._group = blocks, config.mixing, group
        self.head = LocalHead(job, group, context.device)
        self._rate = rate_schedule(config)
        self._every = EVERY if config.mixing.every == "auto" else config.mixing.every
        self._batches = job.outline.batches
        ages = job.schedule(group).ages
        self._delays = ages.near - ages.own, ages.late - ages.own
        # Next to the last group, the near estimate is the true gradient already.
        self._farthest = Reply.NEAR if group + 1 == job.topology.last else Reply.TRUE
        self._layout = [
            (block.weights, name, value.shape)
            for block in blocks
            for name, value in block.trained().items()
        ]
        size = sum(shape.numel() for _, _, shape in self._layout)
        self._zero = torch.zeros(size, dtype=context.dtype, device=context.device)
        self._near, self._true = Source.start(self._zero), Source.start(self._zero)
        self._own_agreement = Agreement(self._zero.new_zeros(3))
        self._near_agreement = Agreement(self._zero.new_zeros(3))
        self._update: Tensor | None = None
        self._levels: dict[str, float] = {}
        self._is_stale = True

    def wants(self, step: int, asked: Reply) -> Reply:
        is_poor = self._settings.every == "auto" and self._levels.get("explained", 1) < POOR
        number, rest = divmod(step, self._every)
        if asked == Reply.TRUE:
            return self._farthest
        if (rest and not is_poor) or not self._layout:
            return Reply.NOTHING
        probes = is_poor or number < FIRST_PROBES or number % PROBE_EVERY == 0

        def is_used(name: str) -> bool:
            setting = getattr(self._settings, name)
            return bool((probes or self._levels.get(name)) if setting == "adaptive" else setting)

        if self._farthest == Reply.TRUE and is_used("lambda_true"):
            return Reply.TRUE
        return Reply.NEAR if is_used("lambda_near") else Reply.NOTHING

    def own_part(self, stash: Stash) -> Gradients:
        factor = self._rate(stash.step // self._batches)
        stash.seed = self.head.gradient(stash.output(), stash.step, factor)
        at_input, own = self._pull_back(stash, stash.seed)
        trust = self._levels.get("trust", 1.0)
        self._update = own * trust
        if stash.wanted:
            stash.notes = {"own": own, "near": self._near.mean, "true": self._true.mean}
            stash.notes["trust"] = own.new_full((), trust)
        return at_input

    def near_part(self, stash: Stash, synthetic: Gradients) -> Gradients:
        minus_own = tuple(None if g is None else -g for g in stash.seed or ())
        at_input, change = self._pull_back(stash, add_gradients(synthetic, minus_own))
        own = stash.notes["own"]
        near = stash.notes["near estimate"] = own + change
        if self._farthest == Reply.NEAR or self._settings.lambda_true == 0:
            self._own_agreement.observe(own, near)
        trust = stash.notes["near trust"] = self._near_agreement.trust()
        residual = trust * near - stash.notes["trust"] * own
        self._observe(self._near, self._delays[0], stash.step, residual, stash.notes["near"])
        return at_input

    def late_part(self, stash: Stash, true: Gradients) -> Gradients:
        if stash.wanted < Reply.TRUE:
            return ()
        at_input, change = self._pull_back(stash, true)
        near = stash.notes["near estimate"]
        whole = near + change
        if self._settings.lambda_true != 0:
            self._own_agreement.observe(stash.notes["own"], whole)
            self._near_agreement.observe(near, whole)
        residual = whole - stash.notes["near trust"] * near
        self._observe(self._true, self._delays[1], stash.step, residual, stash.notes["true"])
        return at_input

    def conclude(self) -> float:
        if self._is_stale:
            self._read_levels()
        update, self._update, levels = self._update, None, self._levels
        if update is None:  # no batch is left to correct
            return 1.0
        for name, source in (("lambda_near", self._near), ("lambda_true", self._true)):
            if levels.get(name):
                update.add_(source.mean, alpha=levels[name])
        pieces = update.split_with_sizes([shape.numel() for _, _, shape in self._layout])
        for (weights, name, shape), piece in zip(self._layout, pieces, strict=True):
            weights.add(name, piece.view(shape).to(weights.values[name].dtype))
        return 1 / (1 + levels["delay"] * SLOWING)

    def statistics(self) -> dict[str, float]:
        return self._levels

    def state(self) -> CorrectedState:
        agreements = self._own_agreement, self._near_agreement
        return CorrectedState(self.head.state(), self._near, self._true, agreements, self._levels)

    def restore(self, state: CorrectedState) -> None:
        self.head.restore(state.head)
        self._near, self._true = state.near, state.true
        self._own_agreement, self._near_agreement = state.agreements
        self._levels, self._is_stale = state.levels, not state.levels

    def _read_levels(self) -> None:
        settings, agreement = self._settings, self._own_agreement
        # To follow the later source is to slow the group, and so all that the nearer one teaches.
        discount = ((1 + SLOWING * self._delays[0]) / (1 + SLOWING * self._delays[1])) ** 2
        lambdas = [
            self._near.weight(settings.lambda_near, agreement),
            self._true.weight(settings.lambda_true, self._near_agreement, discount),
        ]
        sizes = [agreement.sums[1], *(s.mean @ s.mean for s in (self._near, self._true))]
        numbers = read_back(torch.stack([self._trust(), *lambdas, *sizes, agreement.explained()]))
        trust, near, true = numbers[0], *(x * (x >= SETTLED) for x in numbers[1:3])
        energy = [w * w * size for w, size in zip((trust, near, true), numbers[3:6], strict=True)]
        shares = [e / sum(energy) for e in energy] if sum(energy) else [1, 0, 0]
        self._levels = {"trust": trust, "lambda_near": near}
        self._levels |= {"explained": numbers[6]} if numbers[3] else {}
        self._levels |= {"lambda_true": true} if self._farthest == Reply.TRUE else {}
        self._levels["lambda"] = 1 - shares[0]
        self._levels["delay"] = shares[1] * self._delays[0] + shares[2] * self._delays[1]
        self._is_stale = False

    def _trust(self) -> Tensor:
        if self._settings.lambda_near == 0:
            return self._zero.new_ones(())
        return self._own_agreement.trust()

    def _observe(
        self, source: Source, delay: int, step: int, residual: Tensor, then: Tensor
    ) -> None:
        """The mean spans about as many steps as the source is late."""
        steps = min(step - source.step, self._every)
        source.observe(step, residual, then, min(1.0, steps / max(delay, 1)))
        self._is_stale = True

    def _pull_back(self, stash: Stash, gradients: Gradients) -> tuple[Gradients, Tensor]:
        """What comes out at the input, and the parameters' gradient, kept apart from theirs."""
        sets = [block.weights for block in self.blocks]
        held = [weights.take_gradients() for weights in sets]
        at_input = stash.backward(gradients, own=False)
        found = {weights: weights.take_gradients() for weights in sets}
        for weights, named in zip(sets, held, strict=True):
            for name, gradient in named.items():
                weights.add(name, gradient)
        pieces = [
            found[weights][name].to_dense().flatten()
            if name in found[weights]
            else self._zero[: shape.numel()]
            for weights, name, shape in self._layout
        ]
        return at_input, torch.cat([self._zero[:0], *pieces])
