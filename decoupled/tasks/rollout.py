"""Playing a batch of episodes to their ends, one time step for each request."""

from collections.abc import Callable, Generator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from decoupled.batch import Batch, Nest, Packing
from decoupled.tasks.envs.statistics import Statistics
from decoupled.tasks.envs.vector import LocalEnvironments
from decoupled.tasks.envs.workers import WorkerEnvironments
from decoupled.tasks.task import Request
from decoupled.tensors import Tensors

Environments = LocalEnvironments | WorkerEnvironments
Choose = Callable[[np.ndarray], np.ndarray]  # from the network's outputs to actions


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


@dataclass(frozen=True)
class Actor:
    """Shows observations to the network by `ask`, and steps the environments on its outputs."""

    environments: Environments
    ask: Callable[[Batch], Request]
    read_out: Callable[[Tensors], Tensor]
    choose: Choose
    dtype: torch.dtype
    cap: int  # the most time steps
    fewest: int  # rows in a request; finished episodes repeat their last input to make them up
    bootstraps: bool  # the last observation of an episode that was cut short is shown too

    def play(self, number: int, inputs: np.ndarray) -> Generator[Request, Tensors, Rollout]:
        """Play the environments' batch `number` on from its first `inputs`, and release it."""
        count = len(inputs)
        alive, terminated = np.ones(count, bool), np.zeros(count, bool)
        wanted, shown = alive.copy(), alive.copy()
        masks: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        rows: list[tuple[Tensor, Tensor, Tensor]] = []
        while wanted.any():
            packing = None
            if wanted.sum() < shown.sum() > self.fewest:
                spare = (shown & ~wanted).nonzero()[0]
                wanted[spare[: max(self.fewest - wanted.sum(), 0)]] = True
                going_on, shown = torch.from_numpy(wanted[shown].nonzero()[0]), wanted
                packing = Packing((len(going_on),), (going_on,))
            seen = torch.from_numpy(inputs[shown]).to(self.dtype)
            outputs = self.read_out((yield self.ask(Batch(Nest((seen,)), packing=packing))))
            actions, rewards = self.choose(outputs.numpy()), np.zeros(count)
            acting, alive = alive, alive.copy()
            if len(live := acting.nonzero()[0]):
                stepped = self.environments.step(number, live, actions[acting[shown]])
                inputs[live], rewards[live] = stepped.inputs, stepped.reward
                terminated[live] = stepped.terminated
                alive[live] = ~(stepped.terminated | stepped.truncated) & (len(rows) + 1 < self.cap)
            masks.append((shown, acting, rewards))
            rows.append((seen, outputs, torch.from_numpy(actions)))
            wanted = acting & ~terminated if self.bootstraps else alive.copy()
        shown, valid, rewards = map(np.array, zip(*masks, strict=True))
        seen, outputs, taken = map(torch.cat, zip(*rows, strict=True))
        added = self.environments.release(number)
        return Rollout(shown, valid, rewards, seen, outputs, taken, terminated, added)
