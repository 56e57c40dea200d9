"""A user's loss, run in the coordinator for groups whose machines lack its code."""

from collections import deque
from collections.abc import Iterator
from typing import Any

from msgspec.structs import replace

from decoupled.batch import Batch, Nest
from decoupled.errors import InputError
from decoupled.losses.loss import GivenGradient, Loss, LossSpec, Scores
from decoupled.losses.parameters import LossWeights
from decoupled.tasks.supervised import SupervisedTask
from decoupled.tasks.task import Label, Outcome, Play, Predict, Task
from decoupled.tensors import State, Tensors

_MEMORY = "loss"


class CoordinatorLoss(Task):
    """A supervised task whose outputs come back here, and whose targets are their gradient."""

    loss = LossSpec(f"{GivenGradient.__module__}:{GivenGradient.__name__}")
    late_targets = True

    def __init__(self, task: SupervisedTask, loss: Loss) -> None:
        self._task, self._loss, self.outputs, self.notes = task, loss, task.outputs, task.notes
        self._targets: deque[Any] = deque()
        if loss.weights and loss.weights.values:
            raise InputError(
                f"the loss's parameters ({', '.join(loss.weights.values)}) cannot be trained while "
                "the groups are on other machines; move them into the model, or run the script "
                "under torchrun"
            )
        for name in ("fingerprint", "describe", "close"):
            setattr(self, name, getattr(task, name))

    def play(self, step: int) -> Play:
        batch, samples = self._task.draw(step)
        outputs = yield Predict(replace(batch, targets=None), last=True)
        gradients, metrics = self._loss.gradient(replace(batch, inputs=Nest(outputs)), step)
        yield Label(Batch(targets=Nest.of(gradients)))
        return Outcome(samples, {name: x.item() for name, x in metrics.items()})

    def example(self) -> Nest:
        return self._task.example()

    def trials(self, index: int, samples: int, purpose: str = "evaluation") -> Iterator[Batch]:
        self._targets.clear()  # an evaluation may have been given up
        for batch in self._task.trials(index, samples, purpose):
            self._targets.append(batch.targets)
            yield replace(batch, targets=None)

    def scores(self, answer: Tensors) -> Scores:
        return self._loss.score(answer, self._targets.popleft().tree())

    def state(self) -> State:
        weights = self._loss.weights
        memory = weights.memory() if isinstance(weights, LossWeights) else []
        return self._task.state() | ({_MEMORY: memory} if memory else {})

    def restore(self, state: State) -> None:
        self._task.restore({key: value for key, value in state.items() if key != _MEMORY})
        if isinstance(self._loss.weights, LossWeights):
            self._loss.weights.recall(state.get(_MEMORY, []))
