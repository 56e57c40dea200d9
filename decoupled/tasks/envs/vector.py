"""Batches of environments, stepped in this process."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from decoupled.capture.generators import Globals
from decoupled.errors import FatalError, InputError
from decoupled.tasks.envs.audit import Recording, audit, result_of
from decoupled.tasks.envs.factory import Env
from decoupled.tasks.envs.failures import guarded
from decoupled.tasks.envs.instance import Instance, Start, Transition, layers_of
from decoupled.tasks.envs.spaces import Interface
from decoupled.tasks.envs.statistics import Statistics


class Stepped(NamedTuple):
    """The result of a time step, with a row for each episode that moved."""

    inputs: np.ndarray
    reward: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray


@dataclass
class _Batch:
    """Episodes under way, with all that is needed to play them again."""

    instances: list[Instance]
    starts: list[Start]
    moves: list[tuple[list[int], np.ndarray]] = field(default_factory=list)  # (live, sampled)
    recording: Recording | None = None  # of the first episode

    def begin(self) -> list[object]:
        return [each.reset(*start) for each, start in zip(self.instances, self.starts, strict=True)]


class LocalEnvironments:
    """A pool of environments, on which several batches of episodes can be under way at once.

    With `check`, one episode of the 1st, 2nd, 4th, 8th... batch is audited.
    """

    def __init__(self, make: Callable[[], Env], interface: Interface, check: bool = True) -> None:
        self._make, self._interface, self._check = make, interface, check
        self._idle: list[Instance] = []
        self._layers: dict[int, Env] = {}  # of every copy in use, by their ids
        self._batches: dict[int, _Batch] = {}
        self._started = 0
        self._seeds_each_step = not check

    def reset(
        self, batch: int, seeds: np.ndarray, statistics: Statistics | None, frozen: bool
    ) -> np.ndarray:
        """Start an episode for each seed, with the wrappers' statistics as given."""
        self._started += 1
        with guarded("reset"), Globals():
            instances = [self._idle.pop() if self._idle else self._keep() for _ in seeds]
            starts = [(seed, statistics, frozen) for seed in seeds.tolist()]
            own = self._batches[batch] = _Batch(instances, starts)
            inputs = self._interface.encode(own.begin(), None)
        if self._check and self._started.bit_count() == 1:
            own.recording = Recording(starts[0], [], [result_of(inputs[0])])
        return inputs

    def step(self, batch: int, live: np.ndarray, sampled: np.ndarray) -> Stepped:
        """Move the episodes numbered in `live`, each by its row of `sampled`."""
        own = self._batches[batch]
        own.moves.append((live.tolist(), sampled.copy()))
        with guarded("step"):
            observations, *rest = zip(*self._advance(own), strict=True)
        # The environments may have written to the actions that they were given.
        inputs = self._interface.encode(observations, self._interface.to_env(sampled))
        stepped = Stepped(inputs, *map(np.array, rest))
        if not np.isfinite(stepped.reward).all():
            raise FatalError("the environment gave a reward that is NaN or infinite")
        if own.recording and live[0] == 0:
            own.recording.actions.append(sampled[:1].copy())
            own.recording.results.append(result_of(*(column[0] for column in stepped)))
        return stepped

    def release(self, batch: int) -> list[Statistics]:
        """End a batch, and give what each episode added to the wrappers' statistics."""
        own = self._batches.pop(batch)
        self._idle += own.instances
        seen = [instance.seen() for instance in own.instances]
        if own.recording and self._check:
            with guarded("reset or step"), Globals():
                self._check = audit(own.recording, own.instances[0], self._new, self._interface)
            self._seeds_each_step |= not self._check
        return seen

    @property
    def batches(self) -> dict[int, list[Env]]:
        return {k: [each.env for each in own.instances] for k, own in self._batches.items()}

    def close(self) -> None:
        busy = [instance for own in self._batches.values() for instance in own.instances]
        with guarded("close"):
            for instance in self._idle + busy:
                instance.env.close()

    def _new(self) -> Instance:
        env = self._make()
        for layer in layers_of(env):
            if id(layer) in self._layers:
                raise InputError(
                    f"the environment factory gave the same {type(layer).__name__} twice; "
                    "episodes run side by side, so it must make a new one at each call"
                )
        return Instance(env)

    def _keep(self) -> Instance:
        instance = self._new()
        self._layers |= {id(layer): layer for layer in instance.layers}
        return instance

    def _advance(self, own: _Batch) -> list[Transition]:
        """Make the newest move.

        An environment that draws from a global generator must not see its neighbours' draws, so
        the generators are seeded for each step of each episode. That costs as much as a small
        environment's step, and few need it, so it starts at the first draw, by playing the batch
        again from its beginning.
        """
        before, newest = Globals(), len(own.moves)
        if not self._seeds_each_step:
            transitions = self._move(own, newest)
            if not before.were_used():
                return transitions
        with before:
            if not self._seeds_each_step:
                self._seeds_each_step = True
                own.begin()
                for time in range(1, newest):
                    self._move(own, time)
            return self._move(own, newest)

    def _move(self, own: _Batch, time: int) -> list[Transition]:
        live, sampled = own.moves[time - 1]
        transitions = []
        for k, action in zip(live, self._interface.to_env(sampled), strict=True):
            if self._seeds_each_step:
                Globals.seed(own.starts[k][0] + time)
            transitions.append(own.instances[k].step(action))
        return transitions
