"""What the coordinator asks of a task, and what a task may ask of the network."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field
from typing import Any

from msgspec import Struct
from torch import Tensor

from decoupled.batch import Batch, Memory, Nest
from decoupled.losses.loss import LossSpec, Scores
from decoupled.tensors import Named, State, Tensors

EVALUATION_CHUNK = 256


@dataclass(frozen=True)
class Learn:
    """Train on a whole batch, targets included."""

    batch: Batch


@dataclass(frozen=True)
class Predict:
    """Send back the outputs for a chunk of a batch, and keep it until `Label` gives its targets."""

    batch: Batch
    last: bool = False


@dataclass(frozen=True)
class Label:
    """Train on the chunks so far. The batch has no inputs, and covers all their rows in order."""

    batch: Batch


@dataclass(frozen=True)
class Infer:
    """Send back the outputs, and keep nothing but a recurrent network's state.

    One step's requests share that state and the weights as they were when the step began, and are
    answered while later batches are being learnt. The task must set `infers`.
    """

    batch: Batch


@dataclass(frozen=True)
class Act(Infer):
    """As `Infer`, but the task holds the state: it gives a `Packing` with `begins` and `memory`,
    and gets an `Acted` back."""


class Acted(Struct, frozen=True):
    """The outputs for a time step, and the memory after it."""

    outputs: Tensors
    memory: Memory


@dataclass(frozen=True)
class Outcome:
    """A finished step."""

    samples: int
    metrics: dict[str, float] = field(default_factory=dict)
    scores: Tensor | None = None  # of each sample, for a task with no evaluations
    totals: dict[str, int] = field(default_factory=dict)  # logged as running sums


Request = Learn | Predict | Label | Infer
Play = Generator[Request, Any, Outcome]  # it is sent each answer, or () where none was asked for


class Task(ABC):
    """The source of a run's batches. A step follows from the seed, its number and `state()`."""

    loss: LossSpec
    evaluates = True  # it is scored on `trials`; otherwise each step's outcome has a score
    has_episodes = False  # its rows are time steps, so that a network can have memory
    late_targets = False  # its batches go by `Predict` and `Label`
    chunked = False  # a batch is many `Predict`s, and the next begins before it has ended
    overlaps = True  # a step may begin while the one before is being played
    infers = False  # its steps ask for `Infer`, and so they must not overlap
    batches = 1  # the number of batches in a step
    redraw = 0  # above 0, a step has the same inputs as at 0, but other actions and noise
    length = 1  # the most time steps in a batch
    outputs: int | None = None  # the width that the network must end in, if the task sets one
    positions: tuple[int, ...] = ()  # the output's further dimensions, if it has one for each
    notes: tuple[str, ...] = ()  # things to tell the user at the start

    @abstractmethod
    def play(self, step: int) -> Play:
        """Yield the step's requests, and return its outcome."""

    @abstractmethod
    def example(self) -> Nest:
        """Inputs like those of a batch."""

    def trials(self, index: int, samples: int, purpose: str = "evaluation") -> Iterator[Batch]:
        """An evaluation, in batches that the loss scores."""
        return iter(())

    def scores(self, answer: Tensors) -> Scores:
        """The scores in the last group's answer. Trials are answered in their order."""
        return Scores(*answer)

    def check_first_loss(self, metrics: dict[str, float]) -> None:
        """Called with the loss's metrics on the run's very first batch."""

    def finish(self) -> Play | None:
        """Learn from whatever is still held back after the last step."""
        return None

    def state(self) -> State:
        """What a checkpoint must hold. It is taken between steps."""
        return {}

    def restore(self, state: State) -> None:
        """Called before the first step of every attempt; `state` is empty at a fresh start."""

    def export(self) -> Named:
        """What using the trained network needs, besides its weights."""
        return {}

    def describe(self) -> dict[str, str]:
        """Facts for the run's summary."""
        return {}

    def close(self) -> None:
        """Release processes and environments. The task can be played again afterwards."""
