"""A group: a run of blocks, and the asynchronous step that trains them."""

from collections import defaultdict, deque
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from msgspec import Struct
from msgspec.structs import replace

from decoupled.batch import Batch, Nest
from decoupled.blocks.block import Block, BlockState
from decoupled.optimisation.weights import WeightsState
from decoupled.pipeline import messages as m
from decoupled.pipeline.corrected import Corrected, CorrectedState, Exact
from decoupled.pipeline.job import Job
from decoupled.pipeline.messages import Reply
from decoupled.pipeline.node import LOOK, Node, Send, Waiting
from decoupled.pipeline.profiler import Profiler
from decoupled.pipeline.readback import Readback
from decoupled.pipeline.rules import Rule
from decoupled.pipeline.schedule import Due
from decoupled.pipeline.serialisation import pack_state, unpack_state
from decoupled.pipeline.stash import Stash, StashState
from decoupled.pipeline.topology import COORDINATOR, name_of
from decoupled.pipeline.update import Updater
from decoupled.processes import return_freed_memory
from decoupled.tensors import Gradients, add_gradients, join, map_tensors

LOSS_FILE = "loss"


class InFlight(Struct, frozen=True):
    """What a checkpoint holds of a group, besides its blocks."""

    applied: Due
    stashes: list[StashState]
    synthetic: list[m.Synthetic]
    true: list[m.TrueGradient]


class Group(Node):
    def __init__(
        self, job: Job, index: int, blocks: Sequence[Block], send: Send, profiler: Profiler
    ) -> None:
        super().__init__(send, profiler)
        self.config, self.index, self.blocks = job.config, index, blocks
        self.schedule, self.device = job.schedule(index), blocks[0].context.device
        self.upstream = job.topology.upstream(index)
        self.downstream = job.topology.downstream(index)
        self.loss = job.loss(self.device) if self.downstream is None else None
        self.updater = Updater(self, job, index, blocks, self.loss)
        self.rule = Rule(blocks, early=self.schedule.early, fits=not self.updater.fits_before)
        if self.config.mixing.controller == "corrected":
            self.rule = (
                Exact(blocks, early=True, fits=False)
                if self.loss
                else Corrected(job, index, blocks)
            )
        self._rule_file = job.rule_file(index)
        self.readback = Readback(blocks)
        self.forwarded, self.applied = 0, Due(0, 0, 0)
        self.stashes: dict[int, Stash] = {}
        self._chunks: dict[int, deque[m.Activation]] = defaultdict(deque)
        self._stream: Stash | None = None  # of the inference requests under way
        self._saved_step: int | None = None

    def advance(self) -> Waiting[None]:
        """One step. The mixed backward pass is linear in its sources, so a batch's gradient can
        be cut into parts, each applied as it becomes known. For three groups at lag 1, these are
        the batches whose parts are applied at step t:

                     forward, own    near     late
            group 0       t          t - 1    t - 3
            group 1       t          t - 1    t - 2
            group 2       t                   t - 1
        """
        rule, span = self.rule, self.profiler.span
        due = yield from self._due()
        self.readback.settle()
        touched = []

        # 1. Forward: `meanwhile` sends each chunk on as it comes.
        for stash in self._between(self.applied.own, due.own):
            yield from self.until(partial(self._is_whole, stash))
            touched.append(stash)
            # 2. Own part: this group's synthetic gradient, which goes upstream at once.
            with span("own part", stash.step):
                stash.close()
                at_input = rule.own_part(stash)
                if self.schedule.early and stash.asked:
                    self._send_up(m.Synthetic(stash.step, at_input))
            if not stash.wanted:
                del self.stashes[stash.step]

        # 3. Near part: the synthetic gradient from the next group.
        if self.schedule.early and self.downstream is not None:
            for stash in self._between(self.applied.near, due.near):
                synthetic = yield from self.expect(m.Synthetic, stash.step)
                touched.append(stash)
                with span("near part", stash.step):
                    stash.kept = rule.near_part(stash, self._here(synthetic.gradients))
                if Reply.TRUE not in (stash.asked, stash.wanted):
                    del self.stashes[stash.step]

        # 4. Late part: the rest of the true gradient.
        for stash in self._between(self.applied.late, due.late):
            if self.updater.fits_before:
                yield from self._rehearse(stash)
            true = yield from self._from_above(stash, m.TrueGradient)
            touched.append(self.stashes.pop(stash.step))
            with span("late part", stash.step):
                at_input = add_gradients(rule.late_part(stash, true), stash.kept)
                if stash.asked == Reply.TRUE:
                    self._send_up(m.TrueGradient(stash.step, at_input))

        # 5. One optimiser step on what the rule makes of the parts.
        with span("update", self.step):
            factor = rule.conclude()
        yield from self.updater.step(factor, last=not self.stashes and self.step >= self.forwarded)

        with span("update", self.step):
            staleness = self.step - (due.late - 1) if due.late > self.applied.late else None
            self.applied = Due(*map(max, self.applied, due))
            statistics, gauges = self.readback.take(touched)
            statistics[self.blocks[-1].name] |= rule.statistics()
            report = m.Report(
                self.step, self.index, statistics, self.applied[1:], staleness, gauges
            )
            self.send(COORDINATOR, report)
        self.step += 1

    def run(self) -> Waiting[None]:
        """Between steps, the coordinator decides what happens next."""
        yield from self._begin()
        inbox, orders = self.inbox, (m.Save, m.Finish, m.Stop)

        def opens_stream() -> bool:
            waiting = inbox[m.Inference]
            return bool(waiting) and waiting[0].first and waiting[0].step <= self.step

        while True:
            yield from self.until(
                lambda: self.step in self._chunks or opens_stream() or any(map(inbox.get, orders))
            )
            if opens_stream():
                self._stream = Stash(self.blocks, self.step, training=False)
                self._infer(inbox[m.Inference].popleft())
            elif inbox[m.Save]:
                yield from self._save(inbox[m.Save].popleft())
            elif inbox[m.Finish]:
                yield from self._finish(inbox[m.Finish].popleft())
            elif inbox[m.Stop]:
                usage = m.Usage(self.step, self.index, self.profiler.usage(), self.profiler.spans)
                return self.send(COORDINATOR, usage)
            else:
                if self.step == self._saved_step:  # by now its files have left
                    return_freed_memory()
                if self.upstream is None:
                    self.profiler.stall(self.step)
                self.stashes[self.step] = Stash(self.blocks, self.step, ahead=self.updater.delay)
                self.forwarded += 1
                self.meanwhile()
                yield from self.advance()

    def deliver(self, message: m.Message) -> None:
        if isinstance(message, m.Activation):
            self._chunks[message.step].append(message)
        else:
            super().deliver(message)

    def meanwhile(self) -> None:
        """Serve the batches that have begun, and the open stream. Each has its own weights, so
        their order does not matter."""
        while self.inbox[m.Inference] and not self.inbox[m.Inference][0].first:
            self._infer(self.inbox[m.Inference].popleft())
        for step in [step for step in self._chunks if step in self.stashes]:
            for chunk in self._chunks.pop(step):
                self._forward(self.stashes[step], chunk)
        while self.inbox[m.Targets]:
            late = self.inbox[m.Targets].popleft()
            stash = self.stashes[late.step]
            stash.labels = replace(stash.labels, targets=self._here(late.targets))
            self._take_loss(stash)

    def _forward(self, stash: Stash, chunk: m.Activation) -> None:
        with self.profiler.span("forward", stash.step):
            batch: Batch = self._here(chunk.batch)
            inputs = batch.inputs.tensors
            outputs = stash.forward(inputs, batch.packing) if inputs else ()
            stash.ended, stash.asked = chunk.last, chunk.reply
            stash.wanted = self.rule.wants(stash.step, chunk.reply)
            if self.downstream is not None:
                passed_on = m.Activation(
                    stash.step, replace(batch, inputs=Nest(outputs)), chunk.last, stash.wanted
                )
                self.send(self.downstream, passed_on)
            elif outputs and batch.targets is None:
                self.send(COORDINATOR, m.Output(stash.step, outputs))
        if chunk.last:
            targets = batch.targets if self.loss or self.rule.takes_loss else None
            stash.labels = replace(batch, inputs=Nest(), targets=targets or stash.labels.targets)
            self._take_loss(stash)

    def _is_whole(self, stash: Stash) -> bool:
        has_targets = stash.seed is not None or stash.labels.targets is not None
        return stash.ended and (has_targets or not self.rule.takes_loss)

    def _take_loss(self, stash: Stash) -> None:
        if self.loss and stash.ended and stash.labels.targets:
            with self.profiler.span("loss", stash.step):
                stash.seed, metrics = self.loss.gradient(stash.output(), stash.step)
                if not self.blocks[-1].mixer:
                    stash.labels = replace(stash.labels, targets=None)
                values = [value.detach()[None] for value in metrics.values()]
                numbers = join(values) if values else torch.empty(0)
                self.send(COORDINATOR, m.LossReport(stash.step, tuple(metrics), numbers))

    def _infer(self, request: m.Inference) -> None:
        assert self._stream
        with self.profiler.span("inference", request.step):
            batch: Batch = self._here(request.batch)
            outputs = self._stream.forward(batch.inputs.tensors, batch.packing)
            if self.downstream is not None:
                passed_on = replace(request, batch=replace(batch, inputs=Nest(outputs)))
                self.send(self.downstream, passed_on)
            else:
                if self.loss and batch.targets:
                    with torch.no_grad():
                        outputs = tuple(self.loss.score(outputs, batch.targets.tree()))
                self.send(COORDINATOR, m.Answer(request.step, outputs))
        if batch.targets:
            self._stream = None

    def _from_above(
        self, stash: Stash, kind: type[m.TrueGradient | m.FirstSweep]
    ) -> Waiting[Gradients]:
        """The gradient at this group's output: the next group's message, or the loss's."""
        if stash.wanted < Reply.TRUE:
            return ()
        if self.downstream is not None:
            return self._here((yield from self.expect(kind, stash.step)).gradients)
        yield from self.until(lambda: stash.seed is not None)
        return stash.seed or ()

    def _due(self) -> Waiting[Due]:
        due, order = self.schedule.fixed(self.step, self.forwarded), self.config.schedule.order
        if order == "replay":
            return self.schedule.replayed(due, self._began.record, self.step - self._began.step)
        if order == "eager":
            yield LOOK
            self.meanwhile()
            synthetic, true = (
                self.inbox[kind][-1].step + 1 if self.inbox[kind] else 0
                for kind in (m.Synthetic, m.TrueGradient)
            )
            if self.downstream is None:
                waiting = (step for step, stash in self.stashes.items() if stash.seed is None)
                true = next(waiting, self.forwarded)
            return self.schedule.eager(due, synthetic, true)
        return due

    def _rehearse(self, stash: Stash) -> Waiting[None]:
        """For "fit before": a first sweep, only to fit the predictors to this very batch."""
        gradients = yield from self._from_above(stash, m.FirstSweep)
        with self.profiler.span("first sweep", self.step):
            self._send_up(m.FirstSweep(self.step, stash.backward(gradients, own=True, learn=False)))
            stash.fit()
        yield from self.updater.step_predictors()
        with self.profiler.span("first sweep", self.step):
            stash.predict_again()

    def _begin(self) -> Waiting[None]:
        self._began = yield from self.expect(m.Begin)
        files = {file.name: file.data for file in self.inbox.pop(m.File, ())}
        self.step = self.forwarded = self._began.step
        self.applied = Due(self.step, self.step, self.step)
        for block in self.blocks if files else ():
            block.restore(unpack_state(files[block.name], BlockState, self.device))
        if self.loss and self.loss.weights and LOSS_FILE in files:
            self.loss.weights.restore(unpack_state(files[LOSS_FILE], WeightsState, self.device))
        if isinstance(self.rule, Corrected) and self._rule_file in files:
            self.rule.restore(unpack_state(files[self._rule_file], CorrectedState, self.device))
        elif isinstance(self.rule, Corrected):
            names = files.keys() & {block.name for block in self.rule.head.blocks}
            self.rule.head.start_from(
                {n: unpack_state(files[n], BlockState, self.device) for n in names}
            )
        if name_of(self.index) in files:
            flight = unpack_state(files[name_of(self.index)], InFlight, self.device)
            self.applied = flight.applied
            self.stashes = {s.step: Stash.restore(self.blocks, s) for s in flight.stashes}
            # Gradients from this run's neighbours can only follow `Done`.
            self.inbox[m.Synthetic] += flight.synthetic
            self.inbox[m.TrueGradient] += flight.true
        self.send(COORDINATOR, m.Done(self.step))

    def _save(self, order: m.Save) -> Waiting[None]:
        """The cut lies between this group's steps, and takes in the gradients on their way here."""
        self.readback.settle()
        self._send_up(m.Mark(order.step))
        if self.downstream is not None:
            yield from self.expect(m.Mark, order.step)
        self.meanwhile()
        yield from self.until(lambda: all(stash.ended for stash in self.stashes.values()))
        with self.profiler.span("checkpoint", self.step):
            stashes = [stash.state() for stash in self.stashes.values()]
            waiting = list(self.inbox[m.Synthetic]), list(self.inbox[m.TrueGradient])
            states: dict[str, object] = {block.name: block.state() for block in self.blocks}
            states[name_of(self.index)] = InFlight(self.applied, stashes, *waiting)
            if self.loss and self.loss.weights:
                states[LOSS_FILE] = self.loss.weights.state()
            if isinstance(self.rule, Corrected):
                states[self._rule_file] = self.rule.state()
            self._send_files(order.step, states)
        self._saved_step = self.step

    def _finish(self, order: m.Finish) -> Waiting[None]:
        while self.stashes or self.updater.is_part_way:
            yield from self.advance()
        states = {block.name: block.export() for block in self.blocks}
        if self.loss and self.loss.weights:
            states[LOSS_FILE] = {"values": self.loss.weights.values}
        self._send_files(order.step, states)

    def _send_files(self, step: int, states: dict[str, Any]) -> None:
        for name, state in states.items():
            self.send(COORDINATOR, m.File(step, name, pack_state(state, name, step)))
        self.send(COORDINATOR, m.Done(step))

    def _between(self, start: int, stop: int) -> list[Stash]:
        return [self.stashes[step] for step in range(start, stop) if step in self.stashes]

    def _send_up(self, message: m.Message) -> None:
        if self.upstream is not None:
            self.send(self.upstream, message)

    def _here(self, tree: Any) -> Any:
        return map_tensors(lambda tensor: tensor.to(self.device), tree)
