"""The coordinator: plays the task, and tells the groups when to evaluate, save and stop."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, Protocol

import torch
from msgspec.structs import replace
from torch import Tensor

from decoupled.batch import Batch
from decoupled.losses.loss import Scores
from decoupled.pipeline import messages as m
from decoupled.pipeline.acting import ActingCopy
from decoupled.pipeline.job import Job
from decoupled.pipeline.node import Node, Send, Waiting
from decoupled.pipeline.profiler import Profiler
from decoupled.pipeline.readback import require_finite
from decoupled.pipeline.saving import LOSS_FILE
from decoupled.pipeline.serialisation import pack_state, unpack_state
from decoupled.pipeline.topology import name_of
from decoupled.processes import return_freed_memory
from decoupled.tasks.task import (
    Act,
    Acted,
    Infer,
    Label,
    Learn,
    Outcome,
    Play,
    Predict,
    Request,
    Task,
)
from decoupled.tensors import Tensors, map_tensors

TASK_FILE = "task"
_NOTHING = Acted((), {})  # the answer to a request that asks for no outputs
Files = dict[str, Tensor]
Order = list[tuple[tuple[int, int], ...]]  # for each group, what was due at each of its steps


@dataclass
class Snapshot:
    """A run between two steps. The default is a fresh start."""

    step: int = 0
    batches: int = 0  # that the groups have been sent; as many as steps, for most tasks
    files: Files = field(default_factory=dict)


class Gatherer(Protocol):
    """Puts together the files that groups send in pieces."""

    def add(self, name: str, piece: Tensor) -> None: ...

    def take(self) -> Files: ...


class Recorder(Protocol):
    """Where the coordinator's results go."""

    @property
    def start(self) -> Snapshot: ...

    @property
    def spool(self) -> Gatherer: ...

    @property
    def is_scored(self) -> bool:
        """Whether the last step has been evaluated."""

    @property
    def wants_end(self) -> bool:
        """Whether the run should finish now, short of its steps."""

    @property
    def last_wanted(self) -> int:
        """The step whose row asked for that."""

    def order(self) -> Order | None: ...

    def start_clock(self, clock: Callable[[], float]) -> None: ...

    def untimed(self) -> AbstractContextManager[None]: ...

    def add_report(self, report: m.Report) -> None: ...

    def add_step(
        self, outcome: Outcome, losses: Sequence[m.LossReport], reports: Sequence[m.Report]
    ) -> None: ...

    def add_scores(self, parts: Sequence[Scores]) -> None: ...

    def release(self) -> None:
        """No score will be added to the last step."""

    def save(self, snapshot: Snapshot) -> None: ...

    def close(self, weights: Files | None, groups: Sequence[m.Usage], own: Profiler) -> None: ...


class Controlling(Node):
    """The orders that go to all groups. Each is given with no batch on its way forward."""

    def __init__(
        self, job: Job, start: Snapshot, spool: Gatherer, send: Send, profiler: Profiler
    ) -> None:
        super().__init__(send, profiler)
        self._spool = spool
        self.job, self.start, self.groups = job, start, job.topology.groups
        self.step, self.batches = start.step, start.batches

    def deliver(self, message: m.Message) -> None:
        if isinstance(message, m.File):
            self._spool.add(message.name, message.data)
        elif isinstance(message, m.Receipt):
            self.send(message.group, message)
        else:
            super().deliver(message)

    def begin(self, order: Order | None = None) -> Waiting[None]:
        for group in self.groups:
            last = [LOSS_FILE] * (group == self.job.topology.last)
            job, files = self.job, self.start.files
            if files and job.rule_file(group) not in files:  # its local head has yet to be made
                for numbers in job.local_heads[group : group + 1]:
                    for name in (job.network.plans[number].name for number in numbers):
                        self.send(group, m.File(self.step, name, files[name]))
            for name in [*job.block_names(group), name_of(group), job.rule_file(group), *last]:
                if name in files:
                    self.send(group, m.File(self.step, name, files.pop(name)))
        yield from self.ask_all(lambda g: m.Begin(self.batches, order[g] if order else ()))

    def ask_all(self, message: Callable[[int], m.Message]) -> Waiting[Files]:
        for group in self.groups:
            self.send(group, message(group))
        for _ in self.groups:
            yield from self.expect(m.Done)
        return self._spool.take()

    def stop(self) -> Waiting[list[m.Usage]]:
        for group in self.groups:
            self.send(group, m.Stop(self.step))
        yield from self.until(lambda: len(self.inbox[m.Usage]) == len(self.groups))
        return sorted(self.inbox[m.Usage], key=lambda usage: usage.group)


class Flush(Controlling):
    """Finishes what a checkpoint has in flight, so that it fits another split or lag."""

    def run(self) -> Waiting[None]:
        yield from self.begin()
        yield from self.ask_all(lambda _: m.Finish(self.step))
        files = yield from self.ask_all(lambda _: m.Save(self.step))
        kept = [*self.job.block_names(), *map(self.job.rule_file, self.groups), LOSS_FILE]
        self.start.files |= {name: files[name] for name in kept if name in files}
        yield from self.stop()


@dataclass
class _Step:
    """A step that has begun, and is not yet recorded."""

    play: Play
    first: int  # the number of batches before it
    batches: list[int] = field(default_factory=list)
    is_open: bool = False  # its last batch has more chunks to come
    request: Request | None = None  # that it waits to have answered
    outcome: Outcome | None = None


class Coordinator(Controlling):
    """Turns a task's requests into messages, and records each step once all groups report it."""

    def __init__(
        self,
        job: Job,
        task: Task,
        recorder: Recorder,
        interrupted: Callable[[], bool],
        send: Send,
        profiler: Profiler,
    ) -> None:
        super().__init__(job, recorder.start, recorder.spool, send, profiler)
        self._task, self._recorder, self._interrupted = task, recorder, interrupted
        self._steps: list[_Step] = []
        self._unanswered: set[int] = set()  # batches of `Learn`, whose loss is still to come
        self._losses: dict[int, m.LossReport] = {}
        self._reports: dict[int, list[m.Report]] = defaultdict(list)
        self._saved, self._is_over = self.step, False
        self._copy = ActingCopy(job, send) if task.infers and job.acts_on_a_copy else None

    def run(self) -> Waiting[None]:
        config, recorder, task = self.job.config, self._recorder, self._task
        save_every, evaluate_every = config.checkpoint.every, config.task.eval_every
        pauses = [n for n in (save_every, evaluate_every * task.evaluates) if n]
        saved = self.start.files.pop(TASK_FILE, None)
        task.restore({} if saved is None else unpack_state(saved, dict[str, Any]))
        yield from self.begin(recorder.order())
        recorder.start_clock(self.profiler.clock)
        while self.step < config.steps and self._goes_on():
            if self.step and self.step % evaluate_every == 0 and not recorder.is_scored:
                yield from self._evaluate(self._interrupted)
            yield from self._train(min([config.steps, *(n * (self.step // n + 1) for n in pauses)]))
            if save_every and self.step % save_every == 0 and self.step < config.steps:
                yield from self._save()

        # The last checkpoint is taken with gradients in flight, so that more steps can follow.
        finished, weights = self.step == config.steps or recorder.wants_end, None
        if save_every or not finished or self._interrupted():
            with recorder.untimed():
                yield from self._save()
        if finished:
            self._is_over = True
            if rest := task.finish():
                self._start(rest)
                yield from self.until(lambda: not self._steps)
            weights = yield from self.ask_all(lambda _: m.Finish(self.step))
            if exported := task.export():
                weights[TASK_FILE] = pack_state({"buffers": exported}, TASK_FILE, self.step)
            self.meanwhile()
            # With no checkpoint, a signal must not have to wait for a long evaluation.
            while not (
                yield from self._evaluate(lambda: self._interrupted() and not self._is_saved)
            ):
                yield from self._save()
        recorder.close(weights, (yield from self.stop()), self.profiler)

    def meanwhile(self) -> None:
        inbox = self.inbox
        while inbox[m.Output]:
            output = inbox[m.Output].popleft()
            self._go_on(
                next(s for s in self._steps if output.step in s.batches), Acted(output.tensors, {})
            )
        while inbox[m.Answer] and self._steps:
            answer = inbox[m.Answer].popleft()
            self._go_on(self._steps[-1], Acted(answer.tensors, answer.memory))
        while self._copy and inbox[m.Weights]:
            self._copy.take(inbox[m.Weights].popleft())
            if self._steps and self._steps[-1].request:
                self._go_on(self._steps[-1], None)
        for loss in inbox.pop(m.LossReport, ()):
            self._unanswered.discard(loss.step)
            self._losses[loss.step] = loss
            if loss.step == 0:
                values = loss.values.tolist()
                self._task.check_first_loss(dict(zip(loss.names, values, strict=True)))
        for report in inbox.pop(m.Report, ()):
            if report.gauges:
                report.gauges.add_to(report.statistics)
            self._recorder.add_report(report)
            self._reports[report.step].append(report)
            if self._is_over:
                require_finite(report.statistics, self.step)
        while self._steps and (outcome := self._steps[0].outcome) and self._is_reported():
            batches = self._steps.pop(0).batches
            losses = [self._losses.pop(batch) for batch in batches]
            reports = [report for batch in batches for report in self._reports.pop(batch)]
            if not self._is_over:
                self._recorder.add_step(outcome, losses, reports)

    def _train(self, until: int) -> Waiting[None]:
        """Play up to that step, running ahead of the groups, and wait for all of it."""

        recorder, ahead = self._recorder, self.job.in_flight + 1  # steps begun and not recorded

        def has_room() -> bool:
            playing = sum(step.outcome is None for step in self._steps)
            if playing and not self._task.overlaps:
                return False
            in_flight = playing + len(self._unanswered)
            return in_flight < self.job.in_flight and len(self._steps) < ahead

        if not self._interrupted():
            recorder.release()
        if recorder.wants_end:
            return
        while self.step < until and not self._interrupted():
            # By then the row that asked for the end has been shown, however messages were timed.
            if recorder.wants_end and self.step >= recorder.last_wanted + ahead:
                break
            if self._copy:
                self._copy.ask(self.batches)
                self._copy.forget()
            elif self._task.infers:
                self.send(0, m.Inference(self.batches, Batch(), first=True))
            self._start(self._task.play(self.step))
            self.step += 1
            yield from self.until(has_room)
        yield from self.until(lambda: not (self._steps or (self._copy and self._copy.is_waiting)))

    def _start(self, play: Play) -> None:
        self._steps.append(_Step(play, self.batches))
        self._go_on(self._steps[-1], None)

    def _go_on(self, step: _Step, answer: Acted | None) -> None:
        """Pass on the step's requests, up to one whose answer has yet to come."""
        with self.profiler.span("play", self.step):
            answer = answer and map_tensors(Tensor.cpu, answer)
            try:
                request = step.request or next(step.play)
                while answer := answer or self._pass_on(step, request):
                    request = step.play.send(answer if isinstance(request, Act) else answer.outputs)
                    answer = None
                step.request = request
            except StopIteration as end:
                step.request, step.outcome = None, end.value

    def _pass_on(self, step: _Step, request: Request) -> Acted | None:
        """Returns the answer, or None if that comes later."""
        batch = request.batch
        if isinstance(request, Infer):
            if self._copy:
                return self._copy.act(step.first, batch)
            self.send(0, m.Inference(self.batches, batch, first=False))
            return None
        if isinstance(request, Label):
            assert batch.targets is not None
            if step.is_open:
                self.send(0, m.Activation(step.batches[-1], replace(batch, targets=None), True))
            for group in self.groups if self.job.rule.needs_targets else self.groups[-1:]:
                self.send(group, m.Targets(step.batches[-1], batch.targets))
            step.is_open = False
            return _NOTHING
        if not step.is_open:
            step.batches.append(self.batches)
            self.batches += 1
        step.is_open = isinstance(request, Predict) and not request.last
        self.send(0, m.Activation(step.batches[-1], batch, not step.is_open))
        if isinstance(request, Learn):
            self._unanswered.add(step.batches[-1])
        if self._copy and len(step.batches) == self._task.batches:
            self._copy.ask(self.batches)  # for the next step, so that they come in the meantime
        return None if isinstance(request, Predict) else _NOTHING

    def _is_reported(self) -> bool:
        return all(
            batch in self._losses and len(self._reports[batch]) == len(self.groups)
            for batch in self._steps[0].batches
        )

    def _evaluate(self, give_up: Callable[[], bool]) -> Waiting[bool]:
        """Returns whether it ran to its end."""
        with self._recorder.untimed():
            parts: list[Scores] = []
            sent, whole = 0, True

            def collect(leave: int) -> Waiting[None]:
                while sent - len(parts) > leave:
                    answer = yield from self.expect(m.Answer)
                    with torch.no_grad():
                        parts.append(self._task.scores(_on_host(answer.tensors)))

            for batch in self._task.trials(self.step, self.job.config.task.eval_samples):
                if not (whole := not give_up()):
                    break
                self.send(0, m.Inference(self.batches, batch, first=True))
                sent += 1
                yield from collect(len(self.groups))
            yield from collect(0)
            if parts and whole:
                self._recorder.add_scores(parts)
        return whole

    @property
    def _is_saved(self) -> bool:
        return self._saved == self.step

    def _save(self) -> Waiting[None]:
        if not self._is_saved:
            files = yield from self.ask_all(lambda _: m.Save(self.step))
            if state := self._task.state():
                files[TASK_FILE] = pack_state(state, TASK_FILE, self.step)
            self._recorder.save(Snapshot(self.step, self.batches, files))
            self._saved = self.step
            del files
            return_freed_memory()

    def _goes_on(self) -> bool:
        return not (self._interrupted() or self._recorder.wants_end)


def _on_host(tensors: Tensors) -> Tensors:
    return tuple(tensor.cpu() for tensor in tensors)
