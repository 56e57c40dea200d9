"""A group: a run of blocks, and the asynchronous step that trains them."""

from collections import defaultdict, deque
from collections.abc import Sequence
from functools import partial, reduce
from operator import or_
from typing import Any, TypeVar

import torch
from msgspec.structs import replace

from decoupled.batch import Batch, Nest
from decoupled.blocks.block import Block, BlockState
from decoupled.blocks.stash import Reply, Stash
from decoupled.losses.loss import LABELS
from decoupled.pipeline import messages as m
from decoupled.pipeline import opinions
from decoupled.pipeline.job import Job
from decoupled.pipeline.node import LOOK, Node, Send, Waiting
from decoupled.pipeline.overlap import Overlap
from decoupled.pipeline.profiler import Profiler
from decoupled.pipeline.readback import Readback
from decoupled.pipeline.repeats import Repeats
from decoupled.pipeline.saving import LOSS_FILE, InFlight, Saved, SavedRule, restore, send_files
from decoupled.pipeline.schedule import Due
from decoupled.pipeline.serialisation import unpack_state
from decoupled.pipeline.topology import COORDINATOR, name_of
from decoupled.pipeline.update import Updater
from decoupled.processes import return_freed_memory
from decoupled.tensors import add_gradients, join, map_tensors

_Back = TypeVar("_Back", m.TrueGradient, m.FirstSweep)


class Group(Node):
    """Takes batches through its blocks, and gives its rule each part of a gradient when due."""

    def __init__(
        self, job: Job, index: int, blocks: Sequence[Block], send: Send, profiler: Profiler
    ) -> None:
        super().__init__(send, profiler)
        self.index, self.blocks = index, blocks
        self.schedule, self.device = job.schedule(index), blocks[0].context.device
        self.upstream = job.topology.upstream(index)
        self.downstream = job.topology.downstream(index)
        self.loss = job.loss(self.device) if self.downstream is None else None
        self.rule = job.rule_of(index, blocks)
        self.flight = InFlight(blocks, self.inbox, self.rule.questions)
        self.stashes, self.forwarded = self.flight.stashes, 0
        self.updater = Updater(self, job, index, blocks, self.loss, self.flight)
        self.readback, self.overlap = Readback(blocks), Overlap(self.schedule.together, blocks)
        self.tables = self.updater.tables
        self._repeats = Repeats(self.schedule.ages.late)
        self._rule_file = job.rule_file(index)
        self._saved: dict[str, Saved] = {block.name: block for block in blocks}
        if self.loss and self.loss.weights:
            self._saved[LOSS_FILE] = self.loss.weights
        self._saved |= {self._rule_file: SavedRule(self.rule), name_of(index): self.flight}
        self._chunks: dict[int, deque[m.Activation]] = defaultdict(deque)
        self._stream: Stash | None = None  # of the inference requests under way
        self._saved_step: int | None = None

    def advance(self) -> Waiting[None]:
        """One step. A backward pass is linear in the gradient that it starts from, so a batch's
        gradient can be cut into parts, each applied as it becomes known. `Schedule` says when."""
        rule, flight, span = self.rule, self.flight, self.profiler.span
        rule.step, rule.metrics = self.step, {}
        due = yield from self._due()
        self.readback.settle()
        touched = []

        # 1. Forward: `meanwhile` sends each chunk on as it comes.
        for stash in flight.between(flight.applied.own, due.own):
            yield from self.until(partial(self._is_whole, stash))
            touched.append(stash)
            # 2. Own part: this group's synthetic gradient, which goes upstream at once.
            with span("own part", stash.step):
                stash.close()
                at_input = rule.own_part(stash)
                if self.schedule.early and stash.asked:
                    self._send_up(m.Synthetic(stash.step, at_input or ()))
                flight.labels += [stash.counted] * rule.has_head
                if not stash.wanted:
                    self._retire(stash)

        # 3. Near part: the synthetic gradient from the next group.
        if self.schedule.early and self.downstream is not None:
            for stash in flight.between(flight.applied.near, due.near):
                synthetic = yield from self.expect(m.Synthetic, stash.step)
                touched.append(stash)
                with span("near part", stash.step):
                    stash.kept = rule.near_part(stash, self._here(synthetic.gradients)) or ()
                    if Reply.TRUE not in (stash.asked, stash.wanted):
                        self._retire(stash)

        # 4. Late part: the rest of the true gradient.
        if self.overlap.is_deferring and self.step < self.forwarded:
            due = due._replace(late=flight.applied.late)
        touched += yield from self._late_parts(due.late)

        # 5. One optimiser step on what the rule makes of the parts.
        with span("update", self.step):
            factor = rule.conclude()
        drains = self.step >= self.forwarded
        yield from self.updater.step(factor, last=drains and not self.stashes, is_draining=drains)

        with span("update", self.step):
            staleness = self.step - (due.late - 1) if due.late > flight.applied.late else None
            staleness = 0 if self.schedule.together > 1 else staleness  # no weight has moved
            flight.applied = Due(*map(max, flight.applied, due))
            statistics, gauges = self.readback.take(touched, rule.metrics)
            report = m.Report(
                self.step, self.index, statistics, flight.applied[1:], staleness, gauges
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
                yield from self.tables.before_forward(inbox[m.Inference][0].batch.inputs.tensors)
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
                batch = self._chunks[self.step][0].batch
                yield from self.tables.before_forward(batch.inputs.tensors)
                self.stashes[self.step] = Stash(self.blocks, self.step, ahead=self.updater.delay)
                self.stashes[self.step].questions += self.rule.questions
                self.rule.questions.clear()
                self.forwarded += 1
                self.meanwhile()
                yield from self.advance()

    def deliver(self, message: m.Message) -> None:
        if isinstance(message, m.Activation):
            self._chunks[message.step].append(self._repeats.put_back(message))
        elif isinstance(message, m.RowGradient | m.RowRequest | m.Rows):
            self.tables.take(message)
        else:
            super().deliver(message)

    def meanwhile(self) -> None:
        """Serve the batches that have begun, and the open stream. Each has its own weights, so
        their order does not matter."""
        self.tables.answer(self.step)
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
            self.overlap.begin(stash.step, is_awaited=chunk.is_awaited)
            outputs = stash.forward(inputs, batch.packing) if inputs else ()
            stash.ended, stash.asked = chunk.last, chunk.reply
            stash.wanted = self.rule.wants(stash.step, chunk.reply)
            stash.questions += self._here(chunk.questions)
            if self.downstream is not None:
                passed_on = m.Activation(
                    stash.step,
                    replace(batch, inputs=Nest(outputs)),
                    chunk.last,
                    stash.wanted,
                    opinions.pass_on(stash, self.index) if chunk.last else (),
                    is_awaited=not self.overlap.is_deferring,
                )
                may_ask = self.rule.may_ask(stash.step)
                self.send(self.downstream, self._repeats.left_out(passed_on, may_ask=may_ask))
            elif outputs and batch.targets is None:
                self.send(COORDINATOR, m.Output(stash.step, outputs))
        if chunk.last:
            targets = batch.targets if self.loss or self.rule.needs_targets else None
            stash.labels = replace(batch, inputs=Nest(), targets=targets or stash.labels.targets)
            self._take_loss(stash)

    def _is_whole(self, stash: Stash) -> bool:
        has_targets = stash.own_gradient is not None or stash.labels.targets is not None
        return stash.ended and (has_targets or not self.rule.needs_targets)

    def _take_loss(self, stash: Stash) -> None:
        if self.loss and stash.ended and stash.labels.targets:
            with self.profiler.span("loss", stash.step):
                stash.own_gradient, metrics = self.loss.gradient(stash.output(), stash.step)
                stash.counted = float(metrics.pop(LABELS, 0))
                if not self.blocks[-1].mixer:
                    stash.labels = replace(stash.labels, targets=None)
                values = [value.detach()[None] for value in metrics.values()]
                numbers = join(values) if values else torch.empty(0)
                self.send(COORDINATOR, m.LossReport(stash.step, tuple(metrics), numbers))

    def _infer(self, request: m.Inference) -> None:
        assert self._stream
        with self.profiler.span("inference", request.step):
            batch: Batch = self._here(request.batch)
            inputs, packing = batch.inputs.tensors, batch.packing
            outputs = self._stream.forward(inputs, packing) if inputs else ()
            if packing and packing.begins is not None:  # the task holds the memory
                packing = replace(packing, memory=packing.memory | self._stream.memory())
            if request.copies:
                exports = {b.name: reduce(or_, b.export().values()) for b in self.blocks}
                self.send(COORDINATOR, m.Weights(request.step, exports))
            if self.downstream is not None:
                batch = replace(batch, inputs=Nest(outputs), packing=packing)
                self.send(self.downstream, replace(request, batch=batch))
            elif inputs:
                if self.loss and batch.targets:
                    with torch.no_grad():
                        outputs = tuple(self.loss.score(outputs, batch.targets.tree()))
                memory = packing.memory if packing else {}
                self.send(COORDINATOR, m.Answer(request.step, outputs, memory))
        if batch.targets or request.copies:
            self._stream = None

    def _late_parts(self, stop: int) -> Waiting[list[Stash]]:
        """Those of the batches before `stop`, which it returns."""
        rule, flight = self.rule, self.flight
        stashes = flight.between(flight.applied.late, stop)
        for stash in stashes:
            if rule.rehearses:
                yield from self._rehearse(stash)
            true = yield from self._from_above(stash, m.TrueGradient)
            with self.profiler.span("late part", stash.step):
                # The last group has asked nothing, so it can free the batch's graph first.
                answers = () if self.loss else opinions.answer(stash, true.answers, rule, None)
                at_input = add_gradients(rule.late_part(stash, true.gradients) or (), stash.kept)
                answers = opinions.answer(stash, (), rule, self.loss) if self.loss else answers
                counted = true.counted or stash.counted
                if stash.asked == Reply.TRUE:
                    self._send_up(m.TrueGradient(stash.step, at_input, counted, answers))
                flight.labels += [counted] * (not rule.has_head)
                self._retire(stash)
                self.overlap.end()
        return stashes

    def _from_above(self, stash: Stash, kind: type[_Back]) -> Waiting[_Back]:
        """The gradient at this group's output: the next group's message, or the loss's."""
        if stash.wanted < Reply.TRUE:
            return kind(stash.step, ())
        if self.downstream is not None:
            return self._here((yield from self.expect(kind, stash.step)))
        yield from self.until(lambda: stash.own_gradient is not None)
        return kind(stash.step, stash.own_gradient or ())

    def _retire(self, stash: Stash) -> None:
        """The batch's gradient is complete, so any predictors can learn from it."""
        del self.stashes[stash.step]
        stash.observe()
        if not self.rule.rehearses:
            stash.fit()

    def _due(self) -> Waiting[Due]:
        due, order = self.schedule.fixed(self.step, self.forwarded), self.schedule.order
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
                waiting = (
                    step for step, stash in self.stashes.items() if stash.own_gradient is None
                )
                true = next(waiting, self.forwarded)
            return self.schedule.eager(due, synthetic, true)
        return due

    def _rehearse(self, stash: Stash) -> Waiting[None]:
        """For "fit before": a first sweep, only to fit the predictors to this very batch."""
        gradients = (yield from self._from_above(stash, m.FirstSweep)).gradients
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
        self.flight.applied = Due(self.step, self.step, self.step)
        is_new = self._rule_file not in files
        restore(self._saved, files, self.device)
        self.tables.resume()
        if (head := self.rule.head) and is_new:
            names = files.keys() & {block.name for block in head.blocks}
            head.start_from({n: unpack_state(files[n], BlockState, self.device) for n in names})
        self.send(COORDINATOR, m.Done(self.step))

    def _save(self, order: m.Save) -> Waiting[None]:
        """The cut lies between this group's steps, and takes in the gradients on their way here."""
        self.readback.settle()
        if self.schedule.together > 1:
            yield from self._late_parts(self.forwarded)
            self.flight.applied = self.flight.applied._replace(late=self.forwarded)
        self._send_up(m.Mark(order.step))
        if self.downstream is not None:
            yield from self.expect(m.Mark, order.step)
        self.meanwhile()
        yield from self.until(lambda: all(stash.ended for stash in self.stashes.values()))
        yield from self.tables.before_saving()
        with self.profiler.span("checkpoint", self.step):
            states = {name: part.state() for name, part in self._saved.items()}
        yield from send_files(self, self.index, order.step, states)
        self._saved_step = self.step

    def _finish(self, order: m.Finish) -> Waiting[None]:
        while self.stashes or self.updater.is_part_way:
            yield from self.advance()
        yield from self.updater.finish()
        states = {block.name: block.export() for block in self.blocks}
        if self.loss and self.loss.weights:
            states[LOSS_FILE] = {"values": self.loss.weights.values}
        yield from send_files(self, self.index, order.step, states)

    def _send_up(self, message: m.Message) -> None:
        if self.upstream is not None:
            self.send(self.upstream, message)

    def _here(self, tree: Any) -> Any:
        return map_tensors(lambda tensor: tensor.to(self.device), tree)
