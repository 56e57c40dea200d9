"""What the coordinator asks of a task. A batch is a function of the seed and the step alone."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from decoupled.config import Config
from decoupled.tensors import Gradients, Tensors

EVALUATION_CHUNK = 256


@dataclass(frozen=True)
class Observation:
    """One tick of a batch."""

    tensors: Tensors
    survivors: Tensor | None = None  # which of the last tick's samples go on; None is all


@dataclass(frozen=True)
class Outcome:
    """A finished batch. Tensors cover all its ticks, joined along the samples."""

    gradients: Gradients  # of the loss, at the network's outputs
    samples: int
    metrics: dict[str, float] = field(default_factory=dict)
    action: Tensor | None = None
    reward: Tensor | None = None
    valid: Tensor | None = None  # which samples are real, where padded steps were run too
    scores: Tensor | None = None  # of each episode


Play = Generator[Observation, Tensors, Outcome]
Trial = tuple[Tensors, Callable[[Tensors], Tensor]]  # inputs, and each sample's score from outputs


class Task(ABC):
    episodic = False
    redraw = 0  # above 0, a step has the same inputs as at 0, but other actions and noise
    length = 1  # the most ticks in a batch
    outputs: int | None = None  # the width that the network must end in, if the task sets one
    notes: tuple[str, ...] = ()  # things to tell the user at the start

    def __init__(self, config: Config) -> None:
        self.config = config
        self.dtype: torch.dtype = getattr(torch, config.runtime.dtype)

    @abstractmethod
    def play(self, step: int) -> Play:
        """Yield each tick's inputs, be sent the network's outputs, and return the outcome."""

    @abstractmethod
    def example(self) -> Tensors:
        """Inputs like those of a batch."""

    def trials(self, index: int, samples: int, purpose: str = "evaluation") -> Iterator[Trial]:
        """An evaluation, in chunks. A task with none scores its batches instead."""
        return iter(())

    def describe(self) -> dict[str, str]:
        return {}

    def close(self) -> None:
        """Release processes and environments. The task can be played again afterwards."""
