"""Supervised learning on any map-style dataset of (input, target) pairs."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import default_collate

from decoupled.config import Config
from decoupled.errors import InputError
from decoupled.seeds import generator, seeded_globals, seeded_torch
from decoupled.tasks.task import Observation, Outcome, Play, Task, Trial
from decoupled.tensors import Tensors, as_tensors, call_argument, map_tensors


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
        self._test = given.data if given.test is None else given.test
        for data in (given.data, self._test):
            if not (hasattr(data, "__len__") and len(data)):
                raise InputError("a dataset must have a length above 0, and be indexable")

    def play(self, step: int) -> Play:
        inputs, targets = self.batch(step)
        outputs = yield Observation(inputs)
        with torch.enable_grad():
            leaves = tuple(x.detach().requires_grad_(x.is_floating_point()) for x in outputs)
            loss = self._given.loss(call_argument(leaves), targets)
            if loss.ndim:
                raise InputError(f"the loss must be one number, not {list(loss.shape)} of them")
            loss.backward()
        return Outcome(tuple(x.grad for x in leaves), len(inputs[0]), {"loss": loss.item()})

    def batch(self, step: int) -> tuple[Tensors, Any]:
        size, count = self.config.task.batch, len(self._given.data)
        epoch, number = divmod(step, math.ceil(count / size))
        chosen = _shuffle(self.config.seed, epoch, count)[number * size : (number + 1) * size]
        return self._collate(self._given.data, chosen, generator(self.config.seed, "items", step))

    def trials(self, index: int, samples: int, purpose: str = "evaluation") -> Iterator[Trial]:
        draws, size = generator(self.config.seed, purpose, index), self.config.task.batch
        chosen = draws.permutation(len(self._test))[:samples]
        for start in range(0, len(chosen), size):
            inputs, targets = self._collate(self._test, chosen[start : start + size], draws)
            yield inputs, partial(self._scores, targets)

    def example(self) -> Tensors:
        return self.batch(0)[0]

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

    def _scores(self, targets: Any, outputs: Tensors) -> Tensor:
        output, count = outputs[0], len(outputs[0])
        if self._given.score:
            mean = self._given.score(call_argument(outputs), targets)
        elif _are_labels(targets, output):
            return (output.argmax(1) == targets).reshape(count, -1).double().mean(1)
        else:
            mean = -self._given.loss(call_argument(outputs), targets)
        return torch.full((count,), float(mean), dtype=torch.float64)


def _are_labels(targets: Any, output: Tensor) -> bool:
    if not isinstance(targets, Tensor) or targets.is_floating_point() or output.ndim < 2:
        return False
    return targets.shape == output[:, 0].shape


@lru_cache(maxsize=1)
def _shuffle(seed: int, epoch: int, count: int) -> np.ndarray:
    return generator(seed, "epoch", epoch).permutation(count)
