"""Playing a batch of episodes to their ends, one time step for each request."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from decoupled.batch import Packing
from decoupled.tasks.envs.statistics import Statistics
from decoupled.tasks.envs.vector import LocalEnvironments
from decoupled.tasks.envs.workers import WorkerEnvironments
from decoupled.tasks.task import Request
from decoupled.tensors import Tensors

Environments = LocalEnvironments | WorkerEnvironments
# A time step in the network: it ends in the inputs as they were shown, the outputs and the actions.
Acting = Generator[Request, Tensors, tuple[Tensor, Tensor, np.ndarray]]
Act = Callable[[np.ndarray, Packing | None], Acting]


class Ended(NamedTuple):
    """Episodes that have ended."""

    returns: np.ndarray
    lengths: np.ndarray
    terminated: np.ndarray


@dataclass(frozen=True)
class Rollout:
    """A batch of episodes, played to their ends."""

    # [time, episodes]
    shown: np.ndarray  # the observation went through the network
    valid: np.ndarray  # and its action was taken
    rewards: np.ndarray
    # A row for each shown step, time step after time step.
    inputs: Tensor
    outputs: Tensor
    actions: Tensor
    # [episodes]
    terminated: np.ndarray  # the episode ended by itself, and not at a time limit
    seen: list[Statistics]  # what the episode added to its wrappers' statistics

    @property
    def ended(self) -> Ended:
        return Ended(self.rewards.sum(0), self.valid.sum(0), self.terminated)


def play_rollout(
    environments: Environments,
    number: int,
    inputs: np.ndarray,
    act: Act,
    cap: int,
    fewest: int,
    bootstraps: bool,
) -> Generator[Request, Tensors, Rollout]:
    """Play the environments' batch `number` from its first `inputs`, for at most `cap` steps.

    Finished episodes repeat their last input, so that a request has the `fewest` rows at least.
    With `bootstraps`, the last observation of an episode that was cut short is shown too.
    """
    count = len(inputs)
    alive, terminated = np.ones(count, bool), np.zeros(count, bool)
    wanted, shown = alive.copy(), alive.copy()
    masks: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
    rows: list[tuple[Tensor, Tensor, Tensor]] = []
    while wanted.any():
        packing = None
        if wanted.sum() < shown.sum() > fewest:
            spare = (shown & ~wanted).nonzero()[0]
            wanted[spare[: max(fewest - wanted.sum(), 0)]] = True
            going_on, shown = torch.from_numpy(wanted[shown].nonzero()[0]), wanted
            packing = Packing((len(going_on),), (going_on,))
        seen, outputs, actions = yield from act(inputs[shown], packing)
        rewards = np.zeros(count)
        acting, alive = alive, alive.copy()
        if len(live := acting.nonzero()[0]):
            stepped = environments.step(number, live, actions[acting[shown]])
            inputs[live], rewards[live] = stepped.inputs, stepped.reward
            terminated[live] = stepped.terminated
            alive[live] = ~(stepped.terminated | stepped.truncated) & (len(rows) + 1 < cap)
        masks.append((shown, acting, rewards))
        rows.append((seen, outputs, torch.from_numpy(actions)))
        wanted = acting & ~terminated if bootstraps else alive.copy()
    shown, valid, rewards = map(np.array, zip(*masks, strict=True))
    seen, outputs, taken = map(torch.cat, zip(*rows, strict=True))
    added = environments.release(number)
    return Rollout(shown, valid, rewards, seen, outputs, taken, terminated, added)
