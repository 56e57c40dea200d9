"""Rollouts of a fixed length: environments play some time steps, and later carry on."""

import warnings
from collections import deque
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from msgspec import Struct
from torch import Tensor

from decoupled.batch import Memory, memory_rows
from decoupled.tasks.envs.statistics import Statistics, from_tensors, to_tensors
from decoupled.tasks.rollout import Ended, Environments
from decoupled.tasks.task import Request
from decoupled.tensors import Named

# A resume replays at most this many environment steps, which bounds its time and the checkpoint.
MOST_REPLAYED = 4_000_000
_BATCH = -1  # its number among the environments' batches; whole episodes take their step's

# From a time step's inputs, where episodes begin, and the memory: the outputs and the new memory.
Look = Callable[[np.ndarray, np.ndarray, Memory], Generator[Request, Any, tuple[Tensor, Memory]]]


@dataclass(frozen=True)
class Stretch:
    """Some time steps of every environment. The arrays are [time, environments, ...]."""

    memory: Memory  # before the first time step
    inputs: np.ndarray
    begins: np.ndarray  # an episode's first time step
    outputs: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    # The episode's rewards so far, the older ones discounted. Such sums have the size of returns,
    # most of whose rewards a short stretch does not hold.
    paid: np.ndarray
    ends: np.ndarray  # an episode's last time step
    # The outputs for the observation that follows a time step, where that has no time step of its
    # own: at a time limit, and at the stretch's end. They are zero after a true end.
    beyond: np.ndarray
    ended: Ended
    seen: list[Statistics]  # what the episodes added to their wrappers' statistics


class OngoingState(Struct, frozen=True):
    """What a checkpoint holds. An environment is rebuilt by playing its episode so far again."""

    seeds: Tensor
    statistics: list[Named]
    actions: Tensor  # [time, environments, parts]: each episode's are its last `ages`
    ages: Tensor
    returns: Tensor
    paid: Tensor
    inputs: Tensor
    memory: Memory


class Ongoing:
    """Environments in mid-episode, and the policy's memory of each.

    An episode that ends is followed at once by a new one. It is cut after `cap` time steps.
    """

    def __init__(
        self,
        environments: Environments,
        seeds: np.ndarray,
        statistics: Statistics,
        cap: float,
        discount: float,
    ) -> None:
        self._discount, self._paid = discount, np.zeros(len(seeds))
        self._environments, self._cap, self._all = environments, cap, np.arange(len(seeds))
        self._seeds, self._statistics = seeds.copy(), [statistics] * len(seeds)  # at each start
        self._inputs = environments.reset(_BATCH, seeds, statistics, False)
        self._ages, self._returns = np.zeros(len(seeds), np.int64), np.zeros(len(seeds))
        self._memory: Memory = {}
        self._actions: deque[np.ndarray] = deque()  # of the latest stretches

    def play(
        self,
        seeds: np.ndarray,
        statistics: Statistics,
        look: Look,
        choose: Callable[[np.ndarray], np.ndarray],
        drop_at: np.ndarray,
    ) -> Generator[Request, Any, Stretch]:
        """A time step for each row of `seeds`. They, and the `statistics`, are for new episodes.

        An episode whose age is then its environment's `drop_at` is given up, and has no score.
        """
        first_memory, ended = self._memory, []
        rows: list[tuple[np.ndarray, ...]] = []
        for new_seeds in seeds:
            inputs, begins = self._inputs, self._ages == 0
            outputs, self._memory = yield from look(inputs, begins, self._memory)
            actions = choose(outputs.numpy())
            stepped = self._environments.step(_BATCH, self._all, actions)
            self._inputs = stepped.inputs
            self._ages += 1
            self._returns += stepped.reward
            self._paid = paid = self._discount * self._paid * ~begins + stepped.reward
            ends = stepped.terminated | stepped.truncated | (self._ages >= self._cap)
            beyond = np.zeros_like(outputs.numpy())
            wanted = ~stepped.terminated & (ends | (len(rows) + 1 == len(seeds)))
            if wanted.any():
                beyond[wanted] = yield from self._peek(look, wanted.nonzero()[0])
            rows.append(
                (inputs, begins, outputs.numpy(), actions, stepped.reward, paid, ends, beyond)
            )
            ended.append((self._returns[ends], self._ages[ends], stepped.terminated[ends]))
            if ends.any():
                self._restart(ends.nonzero()[0], new_seeds[ends], statistics)
        if len(dropped := (self._ages == drop_at).nonzero()[0]):
            self._restart(dropped, seeds[-1, dropped], statistics)
        inputs, begins, all_outputs, actions, rewards, paid, ends, beyond = map(
            np.stack, zip(*rows, strict=True)
        )
        stretch = Stretch(
            *(first_memory, inputs, begins, all_outputs, actions, rewards, paid, ends, beyond),
            Ended(*map(np.concatenate, zip(*ended, strict=True))),
            [each for own in self._environments.collect(_BATCH) for each in own],
        )
        self._actions.append(stretch.actions)
        spare = sum(map(len, self._actions)) - self._replayed()
        while len(self._actions) > 1 and spare >= len(self._actions[0]):
            spare -= len(self._actions.popleft())
        return stretch

    def state(self) -> OngoingState:
        actions = np.concatenate(self._actions)
        return OngoingState(
            torch.tensor(self._seeds),
            [to_tensors(each) for each in self._statistics],
            torch.tensor(actions[len(actions) - self._replayed() :]),
            torch.tensor(self._ages),
            torch.tensor(self._returns),
            torch.tensor(self._paid),
            torch.tensor(self._inputs),
            self._memory,
        )

    def restore(self, state: OngoingState, statistics: Statistics, *, replays: bool) -> None:
        """Episodes that cannot be rebuilt begin anew, with the run's `statistics`."""
        seeds, ages, actions = state.seeds.numpy(), state.ages.numpy(), state.actions.numpy()
        for k, saved in enumerate(state.statistics):
            self._restart(self._all[k : k + 1], seeds[k : k + 1], from_tensors(saved))
        is_held = ages <= len(actions) * replays
        is_same = is_held.copy()
        for left, sampled in zip(range(len(actions), 0, -1), actions, strict=True):
            if len(live := (is_same & (ages >= left)).nonzero()[0]):
                stepped = self._environments.step(_BATCH, live, sampled[live])
                self._inputs[live] = stepped.inputs
                is_same[live] = ~(stepped.terminated | stepped.truncated)
        is_same &= (self._inputs == state.inputs.numpy()).all(1)
        self._environments.collect(_BATCH)  # the run's statistics have all of that already
        self._ages, self._returns = ages.copy(), state.returns.numpy().copy()
        self._paid, self._memory, self._actions = state.paid.numpy(), state.memory, deque([actions])
        if len(lost := (~is_same).nonzero()[0]):
            self._restart(lost, seeds[lost] + ages[lost], statistics)
            cause = "did not repeat when they were played again"
            if not is_held.all():
                cause = "are too long to be played again" if replays else "may not be played again"
            warnings.warn(
                f"{len(lost)} episodes under way {cause}, so they begin anew; "
                "the run goes on, but not as an unbroken one would",
                stacklevel=1,
            )

    def _peek(self, look: Look, which: np.ndarray) -> Generator[Request, Any, np.ndarray]:
        """The outputs for some environments' newest inputs. The memory stays as it was."""
        memory = memory_rows(self._memory, torch.from_numpy(which))
        outputs, _ = yield from look(self._inputs[which], np.zeros(len(which), bool), memory)
        return outputs.numpy()

    def _restart(self, which: np.ndarray, seeds: np.ndarray, statistics: Statistics) -> None:
        self._inputs[which] = self._environments.restart(_BATCH, which, seeds, statistics)
        self._seeds[which], self._ages[which], self._returns[which] = seeds, 0, 0
        for k in which.tolist():
            self._statistics[k] = statistics

    def _replayed(self) -> int:
        """The age of the oldest episode that a resume would play again."""
        return int(self._ages[self._ages * len(self._ages) <= MOST_REPLAYED].max(initial=0))
