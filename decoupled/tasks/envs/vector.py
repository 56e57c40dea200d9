"""Batches of environments, stepped in this process."""

from collections import deque
from collections.abc import Callable, Sequence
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

Move = tuple[np.ndarray, np.ndarray]  # the environments that moved, and the policy's actions
_MOST_MOVES = 20_000  # that are kept, for an environment that turns out to use a global generator
_AUDITED_BY = 1000  # time steps, for an episode that goes on for longer


class Stepped(NamedTuple):
    """The result of a time step, with a row for each episode that moved."""

    inputs: np.ndarray
    reward: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray


class _Batch:
    """Episodes under way, with all that is needed to play them again."""

    def __init__(self, instances: list[Instance], starts: list[Start]) -> None:
        self.instances, self.starts = instances, starts
        self.moves: deque[Move] = deque(maxlen=_MOST_MOVES)  # the latest
        self.count = 0  # of all moves so far
        self.since = np.zeros(len(starts), np.int64)  # the count at which each episode began
        self.ages = np.zeros(len(starts), np.int64)  # the moves that each has made
        self.collected = -1  # the count at which statistics were last handed over
        self.seen: list[list[Statistics]] = [[] for _ in starts]  # by episodes that have ended
        # The global generators after the last move, which saves a copy of them before the next.
        # It is kept only within a rollout of fixed length, where no other code draws from them.
        self.untouched: Globals | None = None
        self.recording: Recording | None = None  # of the first environment's episode

    def begin(self, which: Sequence[int]) -> list[object]:
        self.ages[which] = 0
        return [self.instances[k].reset(*self.starts[k]) for k in which]


class LocalEnvironments:
    """A pool of environments, on which several batches of episodes can be under way at once.

    With `check`, the 1st, 2nd, 4th, 8th... episode of a batch's first environment is audited.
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
        if batch in self._batches:
            self.release(batch)
        with guarded("reset"), Globals():
            instances = [self._idle.pop() if self._idle else self._keep() for _ in seeds]
        starts = [(seed, statistics, frozen) for seed in seeds.tolist()]
        own = self._batches[batch] = _Batch(instances, starts)
        return self._begin(own, list(range(len(seeds))))

    def restart(
        self, batch: int, which: np.ndarray, seeds: np.ndarray, statistics: Statistics
    ) -> np.ndarray:
        """Start new episodes in some of a batch's environments, which are given in order."""
        own = self._batches[batch]
        for k, seed in zip(which.tolist(), seeds.tolist(), strict=True):
            own.seen[k].append(own.instances[k].seen())
            own.starts[k] = seed, statistics, False
        if which[0] == 0:
            self._audit(own)
        own.since[which] = own.count
        while len(own.moves) > own.count - own.since.min():
            own.moves.popleft()
        return self._begin(own, which.tolist())

    def step(self, batch: int, live: np.ndarray, sampled: np.ndarray) -> Stepped:
        """Move the episodes numbered in `live`, each by its row of `sampled`."""
        own = self._batches[batch]
        own.moves.append((live.copy(), sampled.copy()))
        own.count += 1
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
        self._audit(own)
        return seen

    def collect(self, batch: int) -> list[list[Statistics]]:
        """What each environment's episodes have added to the statistics since the last call."""
        own = self._batches[batch]
        seen = [[*ended, each.seen()] for ended, each in zip(own.seen, own.instances, strict=True)]
        own.seen, own.collected, own.untouched = [[] for _ in seen], own.count, None
        if own.recording and len(own.recording.actions) >= _AUDITED_BY:
            self._audit(own)
        return seen

    @property
    def batches(self) -> dict[int, list[Env]]:
        return {k: [each.env for each in own.instances] for k, own in self._batches.items()}

    def close(self) -> None:
        busy = [instance for own in self._batches.values() for instance in own.instances]
        with guarded("close"):
            for instance in self._idle + busy:
                instance.env.close()

    def _begin(self, own: _Batch, which: list[int]) -> np.ndarray:
        with guarded("reset"), Globals():
            inputs = self._interface.encode(own.begin(which), None)
        self._started += which[0] == 0
        if which[0] == 0 and self._check and self._started.bit_count() == 1:
            own.recording = Recording(own.starts[0], [], [result_of(inputs[0])])
        return inputs

    def _audit(self, own: _Batch) -> None:
        recording, own.recording = own.recording, None
        if recording and self._check:
            with guarded("reset or step"), Globals():
                self._check = audit(recording, own.instances[0], self._new, self._interface)
            self._seeds_each_step |= not self._check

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
        before, own.untouched = own.untouched or Globals(), None
        if not self._seeds_each_step:
            transitions = self._move(own, *own.moves[-1])
            if not before.were_used():
                own.untouched = before if own.collected >= 0 else None
                return transitions
            self._seeds_each_step = True
            if own.count - own.since.min() > len(own.moves):  # too long ago to play again
                return transitions
            with before:
                self._rewind(own)
        with before:
            return self._move(own, *own.moves[-1])

    def _rewind(self, own: _Batch) -> None:
        """Play every episode again, up to the newest move."""
        own.begin(range(len(own.starts)))
        for count, (live, sampled) in enumerate(own.moves, own.count - len(own.moves)):
            if count == own.collected:
                for k in (own.since <= count).nonzero()[0]:
                    own.instances[k].seen()  # which the run's statistics have already
            if count < own.count - 1:
                self._move(own, live[own.since[live] <= count], sampled[own.since[live] <= count])

    def _move(self, own: _Batch, live: np.ndarray, sampled: np.ndarray) -> list[Transition]:
        own.ages[live] += 1
        moves = zip(live.tolist(), self._interface.to_env(sampled), strict=True)
        if not self._seeds_each_step:
            return [own.instances[k].step(action) for k, action in moves]
        transitions = []
        for k, action in moves:
            Globals.seed(own.starts[k][0] + int(own.ages[k]))
            transitions.append(own.instances[k].step(action))
        return transitions
