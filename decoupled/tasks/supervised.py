"""Supervised learning on any map-style dataset of (input, target) pairs."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import default_collate

from decoupled.batch import Batch, Nest
from decoupled.config import Config
from decoupled.config.factories import LENT
from decoupled.errors import InputError
from decoupled.losses.supervised import LENT_CRITERION, Criterion
from decoupled.seeds import generator, seeded_globals, seeded_torch
from decoupled.tasks.data.images import load_images
from decoupled.tasks.task import Learn, Outcome, Play, Task
from decoupled.tensors import Tensors, as_tensors, map_tensors


@dataclass(frozen=True)
class Supervised:
    """A dataset of (input, target) pairs, and `loss(output, target)`, the mean over a batch.

    `score(output, target)` is a batch's mean score on `test` (or on `data`, if there is none). By
    default it is the accuracy for class labels, and minus the loss for anything else.
    """

    data: Any
    loss: Callable[[Any, Any], Tensor] = torch.nn.functional.cross_entropy
    test: Any = None
    score: Callable[[Any, Any], Tensor | float] | None = None


class SupervisedTask(Task):
    """Shuffled epochs, the last batch of each perhaps short."""

    def __init__(self, config: Config, given: Supervised, outputs: int | None = None) -> None:
        super().__init__(config)
        self._given, self.outputs = given, outputs
        self.criterion = Criterion(given.loss, given.score)
        self.loss = self.criterion.spec(config)
        self._test = given.data if given.test is None else given.test
        for data in (given.data, self._test):
            if not (hasattr(data, "__len__") and len(data)):
                raise InputError("a dataset must have a length above 0, and be indexable")

    def play(self, step: int) -> Play:
        inputs, targets = self.batch(step)
        yield Learn(Batch(Nest(inputs), Nest.of(targets)))
        return Outcome(len(inputs[0]))

    def batch(self, step: int) -> tuple[Tensors, Any]:
        size, count = self.config.task.batch, len(self._given.data)
        epoch, number = divmod(step, math.ceil(count / size))
        chosen = _shuffle(self.config.seed, epoch, count)[number * size : (number + 1) * size]
        return self._collate(self._given.data, chosen, generator(self.config.seed, "items", step))

    def trials(self, index: int, samples: int, purpose: str = "evaluation") -> Iterator[Batch]:
        draws, size = generator(self.config.seed, purpose, index), self.config.task.batch
        chosen = draws.permutation(len(self._test))[:samples]
        for start in range(0, len(chosen), size):
            inputs, targets = self._collate(self._test, chosen[start : start + size], draws)
            yield Batch(Nest(inputs), Nest.of(targets))

    def example(self) -> Nest:
        return Nest(self.batch(0)[0])

    def _collate(
        self, data: Any, chosen: np.ndarray, draws: np.random.Generator
    ) -> tuple[Tensors, Any]:
        with seeded_torch(draws), seeded_globals(int(draws.integers(2**32))):  # for augmentation
            batch = default_collate([data[int(index)] for index in chosen])
        if not isinstance(batch, list | tuple) or len(batch) != 2:
            raise InputError("each item of a dataset must be a pair: (input, target)")
        inputs, targets = map_tensors(self._in_precision, batch)
        return as_tensors(inputs, "the dataset"), targets

    def _in_precision(self, tensor: Tensor) -> Tensor:
        return tensor.to(self.dtype) if tensor.is_floating_point() else tensor


@contextmanager
def lent_criterion(task: Task) -> Iterator[None]:
    """Meanwhile this process and its children have the task's loss without making the task."""
    if isinstance(task, SupervisedTask):
        LENT[LENT_CRITERION] = task.criterion
    try:
        yield
    finally:
        LENT.pop(LENT_CRITERION, None)


def from_config(config: Config) -> SupervisedTask:
    train, test = load_images(config.task)
    return SupervisedTask(config, Supervised(train, test=test), int(train.labels.max()) + 1)


@lru_cache(maxsize=1)
def _shuffle(seed: int, epoch: int, count: int) -> np.ndarray:
    return generator(seed, "epoch", epoch).permutation(count)
