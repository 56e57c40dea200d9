"""A group: a run of blocks, and the asynchronous step that trains them."""

from collections import defaultdict, deque
from collections.abc import Sequence
from typing import Any

import torch
from msgspec.structs import replace
from torch import Tensor

from decoupled.models.block import Block
from decoupled.optimisation.optimisers import rate_schedule
from decoupled.optimisation.weights import Weights
from decoupled.pipeline import messages as m
from decoupled.pipeline.node import LOOK, Node, Send, Waiting
from decoupled.pipeline.profiler import Profiler
from decoupled.pipeline.readback import read_statistics
from decoupled.pipeline.schedule import Due, Schedule
from decoupled.pipeline.serialisation import pack_state, pack_weights, unpack_state
from decoupled.pipeline.stash import Stash
from decoupled.processes import return_freed_memory
from decoupled.tensors import add_gradients, map_tensors


class Group(Node):
    def __init__(
        self, blocks: Sequence[Block], schedule: Schedule, send: Send, profiler: Profiler
    ) -> None:
        super().__init__(send, profiler)
        self.blocks, self.schedule, self.index = blocks, schedule, schedule.group
        self.config, self.device = blocks[0].context.config, blocks[0].context.device
        self.is_first, self.is_last = self.index == 0, self.index == schedule.groups - 1
        self.upstream = self.index - 1
        self.downstream = m.COORDINATOR if self.is_last else self.index + 1
        self.step = self.forwarded = 0
        self._saved_step: int | None = None
        self.applied = Due(0, 0, 0)
        self.stashes: dict[int, Stash] = {}
        self._ticks: dict[int, deque[m.Activation]] = defaultdict(deque)
        self._rate = rate_schedule(self.config.optimiser.schedule, self.config.steps)
        self._fits_before = self.config.mixing.fit == "before" and self._has_predictors

    def advance(self) -> Waiting[None]:
        """One step. The mixed backward pass is linear in its sources, so a batch's gradient can
        be cut into parts, each applied as it becomes known."""
        early, span = self.schedule.early, self.profiler.span
        due = yield from self._due()
        touched = []

        for batch in range(self.applied.own, due.own):
            # 1. Forward: `meanwhile` sends each tick on as it comes.
            touched.append(stash := self.stashes[batch])
            yield from self.until(lambda: stash.ended)
            # 2. Own part: this group's synthetic sources go upstream at once.
            with span("own part", batch):
                stash.close()
                if early:
                    self._send_up(m.Synthetic(batch, stash.backward((), own=True)))

        # 3. Neighbour's part: the synthetic gradient from downstream.
        for batch in range(self.applied.neighbour, due.neighbour) if self._has_neighbour else ():
            synthetic = yield from self.expect(m.Synthetic, batch)
            touched.append(stash := self.stashes[batch])
            with span("neighbour's part", batch):
                stash.kept = stash.backward(self._here(synthetic.gradients), own=False)

        # 4. Late part: the true gradient. Each block's g is now complete.
        for batch in range(self.applied.late, due.late):
            touched.append(stash := self.stashes[batch])
            if self._fits_before:
                yield from self._rehearse(stash)
            true = yield from self.expect(m.TrueGradient, batch)
            with span("late part", batch):
                at_input = stash.backward(self._here(true.gradients), own=not early)
                self._send_up(m.TrueGradient(batch, add_gradients(at_input, stash.kept)))
                stash.observe(*self._here((true.action, true.reward)))
                if not self._fits_before:
                    stash.fit()
            del self.stashes[batch]

        # 5. One optimiser step on the sum of the parts.
        yield from self._descend([block.weights for block in self.blocks], self._rate(self.step))
        if self._has_predictors and not self._fits_before:
            yield from self._descend(self._predictors(), 1.0)

        with span("update", self.step):
            lag = self.step - (due.late - 1) if due.late > self.applied.late else None
            self.applied = Due(*map(max, self.applied, due))
            gauges = read_statistics(self.blocks, touched)
            self.send(m.COORDINATOR, m.Report(self.step, self.index, gauges, self.applied[1:], lag))
        self.step += 1

    def run(self) -> Waiting[None]:
        """Between steps, the coordinator decides what happens next."""
        yield from self._begin()
        inbox, orders = self.inbox, (m.Evaluation, m.Save, m.Finish, m.Stop)
        while True:
            yield from self.until(lambda: self.step in self._ticks or any(map(inbox.get, orders)))
            if inbox[m.Evaluation]:
                self._evaluate(inbox[m.Evaluation].popleft())
            elif inbox[m.Save]:
                yield from self._save(inbox[m.Save].popleft())
            elif inbox[m.Finish]:
                yield from self._finish(inbox[m.Finish].popleft())
            elif inbox[m.Stop]:
                usage = m.Usage(self.step, self.index, self.profiler.usage(), self.profiler.spans)
                return self.send(m.COORDINATOR, usage)
            else:
                if self.step == self._saved_step:  # by now its files have left
                    return_freed_memory()
                if self.is_first:
                    self.profiler.stall(self.step)
                self.stashes[self.step] = Stash(self.blocks, self.step)
                self.forwarded += 1
                self.meanwhile()
                yield from self.advance()

    def deliver(self, message: m.Message) -> None:
        if isinstance(message, m.Activation):
            self._ticks[message.step].append(message)
        else:
            super().deliver(message)

    def meanwhile(self) -> None:
        """Forward the waiting ticks of every batch that has begun. Each batch has its own
        weights, so their order does not matter."""
        for batch in [batch for batch in self._ticks if batch in self.stashes]:
            stash = self.stashes[batch]
            for tick in self._ticks.pop(batch):
                with self.profiler.span("forward", batch):
                    tensors, survivors = self._here((tick.tensors, tick.survivors))
                    outputs = stash.forward(tensors, survivors) if tensors else ()
                    stash.ended, stash.valid = tick.last, self._here(tick.valid)
                    stash.valid_count = tick.valid_count
                    self.send(self.downstream, replace(tick, tensors=outputs))

    def _due(self) -> Waiting[Due]:
        due, order = self.schedule.fixed(self.step, self.forwarded), self.config.schedule.order
        if order == "replay":
            return self.schedule.replayed(due, self._began.record, self.step - self._began.step)
        if order == "eager":
            yield LOOK
            synthetic = self.applied.neighbour + len(self.inbox[m.Synthetic])
            return self.schedule.eager(
                due, synthetic, self.applied.late + len(self.inbox[m.TrueGradient])
            )
        return due

    def _rehearse(self, stash: Stash) -> Waiting[None]:
        """For "fit before": a first sweep, only to fit the predictors to this very batch."""
        kind = m.TrueGradient if self.is_last else m.Rehearsal
        yield from self.until(lambda: self.inbox[kind])
        message = self.inbox[kind][0] if self.is_last else self.inbox[kind].popleft()
        with self.profiler.span("rehearsal", self.step):
            at_input = stash.backward(self._here(message.gradients), own=True, learn=False)
            self._send_up(m.Rehearsal(self.step, at_input))
            stash.fit()
        yield from self._descend(self._predictors(), 1.0)
        with self.profiler.span("rehearsal", self.step):
            stash.predict_again()

    def _descend(self, sets: Sequence[Weights | None], factor: float) -> Waiting[None]:
        clip, scale = self.config.optimiser.clip, None
        if clip:
            with self.profiler.span("update", self.step):
                zero = torch.zeros((), dtype=torch.float64, device=self.device)
                each = [weights.squared_norm() if weights else None for weights in sets]
                norms = torch.stack([zero if norm is None else norm for norm in each])
            if self.config.schedule.lag == 0:
                norms = yield from self._whole_network(norms)
            scale = (clip / (norms.sum().sqrt() + 1e-6)).clamp(max=1)
        with self.profiler.span("update", self.step):
            for weights in filter(None, sets):
                weights.step(factor, scale)

    def _whole_network(self, norms: Tensor) -> Waiting[Tensor]:
        """Every block's norm, in network order, so that their sum is the same for any split."""
        if not self.is_last:
            norms = torch.cat([norms, self._here((yield from self.expect(m.Norms)).values)])
        if not self.is_first:
            self.send(self.upstream, m.Norms(self.step, norms))
            norms = self._here((yield from self.expect(m.Norms)).values)
        if not self.is_last:
            self.send(self.downstream, m.Norms(self.step, norms))
        return norms

    def _evaluate(self, message: m.Evaluation) -> None:
        with self.profiler.span("evaluation", self.step):
            stash = Stash(self.blocks, self.step, training=False)
            self.send(
                self.downstream,
                replace(message, tensors=stash.forward(self._here(message.tensors))),
            )

    def _begin(self) -> Waiting[None]:
        self._began = yield from self.expect(m.Begin)
        files = {
            file.name: unpack_state(file.data, self.device) for file in self.inbox.pop(m.File, ())
        }
        self.step = self.forwarded = self._began.step
        self.applied = Due(self.step, self.step, self.step)
        for block in self.blocks if files else ():
            block.restore(files[block.name])
        if flight := files.get(m.name_of(self.index)):
            self.applied = Due(*flight["applied"])
            self.stashes = {s["step"]: Stash.restore(self.blocks, s) for s in flight["stashes"]}
            # Gradients from this run's neighbours can only follow `Done`.
            self.inbox[m.Synthetic] += [m.Synthetic(*fields) for fields in flight["synthetic"]]
            self.inbox[m.TrueGradient] += [m.TrueGradient(*fields) for fields in flight["true"]]
        self.send(m.COORDINATOR, m.Done(self.step))

    def _save(self, order: m.Save) -> Waiting[None]:
        """The cut lies between this group's steps, and takes in the gradients on their way here."""
        self._send_up(m.Mark(order.step))
        yield from self.expect(m.Mark, order.step)
        yield from self.until(lambda: all(stash.ended for stash in self.stashes.values()))
        with self.profiler.span("checkpoint", self.step):
            flight = {
                "applied": self.applied,
                "stashes": [stash.state() for stash in self.stashes.values()],
                "synthetic": [(s.step, s.gradients) for s in self.inbox[m.Synthetic]],
                "true": [
                    (t.step, t.gradients, t.action, t.reward) for t in self.inbox[m.TrueGradient]
                ],
            }
            states = {block.name: block.state() for block in self.blocks}
            for name, state in (states | {m.name_of(self.index): flight}).items():
                self.send(
                    m.COORDINATOR, m.File(order.step, name, pack_state(state, name, order.step))
                )
        self._saved_step = self.step
        self.send(m.COORDINATOR, m.Done(order.step))

    def _finish(self, order: m.Finish) -> Waiting[None]:
        while self.stashes:
            yield from self.advance()
        for block in self.blocks:
            self.send(
                m.COORDINATOR, m.File(order.step, block.name, pack_weights(block, order.step))
            )
        self.send(m.COORDINATOR, m.Done(order.step))

    def _send_up(self, message: m.Message) -> None:
        if not self.is_first:
            self.send(self.upstream, message)

    def _here(self, tree: Any) -> Any:
        return map_tensors(lambda tensor: tensor.to(self.device), tree)

    def _predictors(self) -> list[Weights | None]:
        return [block.predictor_weights for block in self.blocks]

    @property
    def _has_predictors(self) -> bool:
        return self.config.mixing.controller != "none"

    @property
    def _has_neighbour(self) -> bool:
        return self.schedule.early and not self.is_last
