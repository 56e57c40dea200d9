"""The coordinator: plays the task, and tells the groups when to evaluate, save and stop."""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

from decoupled.checkpoint.store import Checkpoint
from decoupled.metrics.logger import Logger
from decoupled.pipeline import messages as m
from decoupled.pipeline.job import Job
from decoupled.pipeline.node import Node, Send, Waiting
from decoupled.pipeline.profiler import Profiler
from decoupled.pipeline.schedule import batches_in_flight
from decoupled.processes import return_freed_memory
from decoupled.tasks.task import Play, Task
from decoupled.tensors import Tensors


class Director(Node):
    """The orders that go to all groups. Each is given with no batch on its way forward."""

    def __init__(self, job: Job, start: Checkpoint, send: Send, profiler: Profiler) -> None:
        super().__init__(send, profiler)
        self.job, self.start, self.step = job, start, start.step
        self.groups = range(len(job.split))

    def begin(self, records: list[tuple[tuple[int, int], ...]] | None = None) -> Waiting[None]:
        for group in self.groups:
            for name in [*self.job.block_names(group), m.name_of(group)]:
                if name in self.start.files:
                    self.send(group, m.File(self.step, name, self.start.files.pop(name)))
            self.send(group, m.Begin(self.step, records[group] if records else ()))
        yield from self._answers()

    def save(self) -> Waiting[dict[str, Tensor]]:
        self.send(self.groups[-1], m.Mark(self.step))
        return (yield from self.order(m.Save(self.step)))

    def order(self, message: m.Message) -> Waiting[dict[str, Tensor]]:
        for group in self.groups:
            self.send(group, message)
        return (yield from self._answers())

    def stop(self) -> Waiting[list[m.Usage]]:
        for group in self.groups:
            self.send(group, m.Stop(self.step))
        yield from self.until(lambda: len(self.inbox[m.Usage]) == len(self.groups))
        return sorted(self.inbox[m.Usage], key=lambda usage: usage.group)

    def _answers(self) -> Waiting[dict[str, Tensor]]:
        for _ in self.groups:
            yield from self.expect(m.Done)
        return {file.name: file.data for file in self.inbox.pop(m.File, ())}


class Drainer(Director):
    """Finishes what a checkpoint has in flight, so that it fits another split or lag."""

    def run(self) -> Waiting[None]:
        yield from self.begin()
        yield from self.order(m.Finish(self.step))
        files = yield from self.save()
        self.start.files = {name: files[name] for name in self.job.block_names()}
        yield from self.stop()


class Coordinator(Director):
    def __init__(
        self,
        job: Job,
        task: Task,
        logger: Logger,
        interrupted: Callable[[], bool],
        send: Send,
        profiler: Profiler,
    ) -> None:
        super().__init__(job, logger.start, send, profiler)
        self._task, self._logger, self._interrupted = task, logger, interrupted
        self._plays: dict[int, Play] = {}
        self._finished: dict[int, m.TrueGradient] = {}
        self._answered = self.step  # batches whose feedback has been sent

    def run(self) -> Waiting[None]:
        config, logger = self.job.config, self._logger
        every = config.checkpoint.every
        evaluate_every = 0 if self._task.episodic else config.task.eval_every
        yield from self.begin(logger.records())
        logger.start_clock(self.profiler.clock)
        while self.step < config.steps and not self._interrupted():
            if evaluate_every and self.step and self.step % evaluate_every == 0:
                yield from self._evaluate()
            pauses = [n * (self.step // n + 1) for n in (every, evaluate_every) if n]
            yield from self._train(min([*pauses, config.steps]))
            if every and self.step % every == 0 and self.step < config.steps:
                logger.save((yield from self.save()), self.step)
                return_freed_memory()

        # The last checkpoint is taken with gradients in flight, so that more steps can follow.
        finished = self.step == config.steps
        if (every or not finished) and self.step > logger.saved_step:
            with logger.untimed():
                logger.save((yield from self.save()), self.step)
        weights = None
        if finished:
            weights = yield from self.order(m.Finish(self.step))
            self.meanwhile()
            yield from self._evaluate()
        logger.stop_clock()
        logger.close(weights, (yield from self.stop()), self.profiler)

    def _train(self, until: int) -> Waiting[None]:
        """Play up to that step, running ahead of the logits, and wait for all of it."""
        ahead = batches_in_flight(self.job.config.schedule, len(self.groups), self._task.episodic)
        self._logger.release()
        while self.step < until and not self._interrupted():
            self._plays[self.step] = self._task.play(self.step)
            self._go_on(self.step, None)
            self.step += 1
            yield from self.until(lambda: self.step - self._answered < ahead)
        yield from self.until(lambda: self._logger.step == self.step)

    def meanwhile(self) -> None:
        while self.inbox[m.Activation]:
            logits = self.inbox[m.Activation].popleft()
            if logits.tensors:
                self._go_on(logits.step, _on_host(logits.tensors))
        while self.inbox[m.Report]:
            self._logger.add_report(self.inbox[m.Report].popleft())

    def _go_on(self, step: int, outputs: Tensors | None) -> None:
        play, episodic = self._plays[step], self._task.episodic
        with self.profiler.span("play", step):
            try:
                seen = next(play) if outputs is None else play.send(outputs)
                self.send(0, m.Activation(step, seen.tensors, not episodic, seen.survivors))
                return
            except StopIteration as end:
                outcome = end.value
            del self._plays[step]
            if episodic:
                count = 0 if outcome.valid is None else int(outcome.valid.sum())
                self.send(0, m.Activation(step, (), True, None, outcome.valid, count))
            self._finished[step] = m.TrueGradient(
                step, outcome.gradients, outcome.action, outcome.reward
            )
            while self._answered in self._finished:  # a later batch of episodes may end first
                self.send(self.groups[-1], self._finished.pop(self._answered))
                self._answered += 1
        self._logger.add_outcome(step, outcome)

    def _evaluate(self) -> Waiting[None]:
        with self._logger.untimed():
            scores: list[Tensor] = []
            waiting: deque[Callable[[Tensors], Tensor]] = deque()

            def collect(leave: int) -> Waiting[None]:
                while len(waiting) > leave:
                    answer = yield from self.expect(m.Evaluation)
                    scores.append(waiting.popleft()(_on_host(answer.tensors)))

            for inputs, score in self._task.trials(self.step, self.job.config.task.eval_samples):
                self.send(0, m.Evaluation(self.step, inputs))
                waiting.append(score)
                yield from collect(len(self.groups))
            yield from collect(0)
            if scores:
                self._logger.add_score(float(torch.cat(scores).double().mean()))


def _on_host(tensors: Tensors) -> Tensors:
    return tuple(tensor.cpu() for tensor in tensors)
