"""A group's optimiser step: accumulation, clipping and the learning rate."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from decoupled.blocks.block import Block
from decoupled.losses.loss import Loss
from decoupled.optimisation.weights import Weights, clipped
from decoupled.pipeline import messages as m
from decoupled.pipeline.job import Job
from decoupled.pipeline.node import Node, Waiting
from decoupled.pipeline.saving import InFlight
from decoupled.pipeline.tables import Tables

UNEVEN = 2  # a batch with this many times the labels of another in its update earns a warning


class Updater:
    """Steps all of a group's weights together."""

    def __init__(
        self,
        node: Node,
        job: Job,
        group: int,
        blocks: Sequence[Block],
        loss: Loss | None,
        flight: InFlight,
    ) -> None:
        self._node, self._blocks, self._loss, self._flight = node, blocks, loss, flight
        self._settings, self._rate = job.config.optimiser, job.rate
        self._is_synchronous = job.config.schedule.lag == 0
        self._upstream = job.topology.upstream(group)
        self._downstream = job.topology.downstream(group)
        self._steps_predictors = job.rule.predicts and not job.rule.rehearses
        self.tables = Tables(node, job, group, blocks, flight.stashes)
        self._flushed = self._has_warned = False
        # In updates, from a batch's forward pass to the step that first follows its gradient.
        ages = job.schedule(group).ages
        self.delay = (ages.own if job.rule.has_head else ages.late) // self._settings.accumulate
        self._start = ages.late if job.rule.starts_late else 0

    @property
    def _clock(self) -> int:
        """The step that the schedule of rates, and accumulation, go by."""
        return self._node.step - self._start

    @property
    def is_part_way(self) -> bool:
        """Whether gradients have been accumulated and not applied."""
        return not self._flushed and self._clock % self._settings.accumulate > 0

    def step(self, factor: float, *, last: bool, is_draining: bool) -> Waiting[None]:
        """Every `optimiser.accumulate` batches, and after the `last`, step on their mean.

        `factor` is on the learning rate. A group `is_draining` once its batches have ended.
        """
        if not is_draining:
            yield from self.tables.before_step()
        yield from self._update(factor, last=last, is_draining=is_draining)
        yield from self.tables.after_step()

    def _update(self, factor: float, *, last: bool, is_draining: bool) -> Waiting[None]:
        step, accumulate = self._clock, self._settings.accumulate
        if step < 0:
            return
        sets = [block.weights for block in self._blocks]
        if self._loss and self._loss.weights:
            sets.append(self._loss.weights)
        if last or (step + 1) % accumulate == 0:
            self._flushed = last
            factor /= 1 + self._settings.delay_scale * self.delay
            share = self._share()
            yield from self.tables.before_update(share, is_draining=is_draining)
            yield from self._descend(sets, factor * self._rate(step), share)
        else:
            for weights in sets:
                weights.gradients()  # which lets go of the batch's activations
        if self._steps_predictors:
            yield from self.step_predictors()

    def finish(self) -> Waiting[None]:
        """After the last step."""
        rate = self._rate(max(self._node.step - 1, 0))
        yield from self.tables.finish(lambda sets: self._descend(sets, rate, 1.0))

    def step_predictors(self) -> Waiting[None]:
        yield from self._descend([block.predictor_weights for block in self._blocks], 1.0, 1.0)

    def _share(self) -> float:
        """The factor that turns an update's summed gradients into their mean."""
        labels, self._flight.labels = self._flight.labels, []
        if self._settings.accumulate_by == "labels":
            return 1 / (sum(labels) or 1)
        if self._loss and not self._has_warned and labels and max(labels) > UNEVEN * min(labels):
            self._has_warned = True
            warnings.warn(
                f"the batches of one update have from {min(labels):g} to {max(labels):g} labels, "
                "but count the same; set optimiser.accumulate_by=labels to weigh each label alike",
                stacklevel=1,
            )
        return 1 / self._settings.accumulate

    def _descend(
        self, sets: Sequence[Weights | None], factor: float, share: float
    ) -> Waiting[None]:
        """`factor` is on the learning rate, and `share` on the gradient."""
        clip, span, step = self._settings.clip, self._node.profiler.span, self._node.step
        device = self._blocks[0].context.device
        scale = None if share == 1 else torch.full((), share, dtype=torch.float64, device=device)
        if clip:
            with span("update", step):
                zero = torch.zeros((), dtype=torch.float64, device=device)
                each = [weights.squared_norm() if weights else None for weights in sets]
                norms = torch.stack([zero if norm is None else norm for norm in each])
            if self._is_synchronous:
                norms = yield from self._whole_network(norms)
            scale = clipped(norms, clip, share)
        with span("update", step):
            for weights in filter(None, sets):
                weights.step(factor, scale)

    def _whole_network(self, norms: Tensor) -> Waiting[Tensor]:
        """Every block's norm, in network order, so that their sum is the same for any split."""
        node, device = self._node, norms.device
        if self._downstream is not None:
            norms = torch.cat([norms, (yield from node.expect(m.Norms)).values.to(device)])
        if self._upstream is not None:
            node.send(self._upstream, m.Norms(node.step, norms))
            norms = (yield from node.expect(m.Norms)).values.to(device)
        if self._downstream is not None:
            node.send(self._downstream, m.Norms(node.step, norms))
        return norms
