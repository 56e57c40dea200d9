"""A user's loss, run in the coordinator for groups whose machines lack its code."""

from collections import deque
from collections.abc import Iterator
from typing import Any

from msgspec.structs import replace

from decoupled.batch import Batch, Nest
from decoupled.losses.loss import GivenGradient, Loss, LossSpec, Scores
from decoupled.tasks.supervised import SupervisedTask
from decoupled.tasks.task import Label, Learn, Outcome, Play, Predict, Task
from decoupled.tensors import Tensors


class CoordinatorLoss(Task):
    """The outputs come back to the coordinator, and their gradient goes out as the targets."""

    loss = LossSpec(f"{GivenGradient.__module__}:{GivenGradient.__name__}")
    late_targets = True

    def __init__(self, task: SupervisedTask, loss: Loss) -> None:
        super().__init__(task.config)
        self._task, self._loss, self.outputs = task, loss, task.outputs
        self._targets: deque[Any] = deque()
        for name in ("state", "restore", "describe", "close"):
            setattr(self, name, getattr(task, name))

    def play(self, step: int) -> Play:
        request = next(self._task.play(step))
        assert isinstance(request, Learn)
        outputs = yield Predict(replace(request.batch, targets=None), last=True)
        gradients, metrics = self._loss.gradient(replace(request.batch, inputs=Nest(outputs)), step)
        yield Label(Batch(targets=Nest.of(gradients)))
        samples = len(request.batch.inputs.tensors[0])
        return Outcome(samples, {name: value.item() for name, value in metrics.items()})

    def example(self) -> Nest:
        return self._task.example()

    def trials(self, index: int, samples: int, purpose: str = "evaluation") -> Iterator[Batch]:
        for batch in self._task.trials(index, samples, purpose):
            self._targets.append(batch.targets)
            yield replace(batch, targets=None)

    def scores(self, answer: Tensors) -> Scores:
        return self._loss.score(answer, self._targets.popleft().tree())
