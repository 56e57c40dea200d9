"""Playing a batch of episodes to their ends, one time step for each request."""

from collections.abc import Callable, Generator
from dataclasses import dataclass

import numpy as np
import torch

from decoupled.batch import Batch, Nest, Packing
from decoupled.losses.distributions import Policy
from decoupled.tasks.envs.vector import Environments
from decoupled.tasks.task import Request
from decoupled.tensors import Tensors


@dataclass(frozen=True)
class Rollout:
    """Arrays are [time, episodes], but for `actions`, which has a row for each shown step."""

    actions: np.ndarray
    rewards: np.ndarray
    valid: np.ndarray  # the episode had not ended
    shown: np.ndarray  # it went through the network
    terminated: np.ndarray  # [episodes]: it ended by itself, and not at a time limit


@dataclass(frozen=True)
class Actor:
    environments: Environments
    policy: Policy
    dtype: torch.dtype
    cap: int  # the most time steps
    padded: bool  # a finished episode goes on through the network, repeating its last input

    def play(
        self,
        number: int,
        seeds: np.ndarray,
        draws: np.random.Generator,
        ask: Callable[[Batch], Request],
    ) -> Generator[Request, Tensors, Rollout]:
        inputs, count = self.environments.reset(number, seeds), len(seeds)
        alive, terminated = np.ones(count, bool), np.zeros(count, bool)
        rows = np.arange(count)  # the episodes that go through the network
        actions, rewards, valid = [], [], list[np.ndarray]()
        while alive.any() and len(valid) < self.cap:
            packing = None
            if not self.padded and not alive[rows].all():
                going_on, rows = torch.from_numpy(alive[rows].nonzero()[0]), rows[alive[rows]]
                packing = Packing((len(rows),), (going_on,))
            seen = Nest((torch.from_numpy(inputs[rows]).to(self.dtype),))
            (output,) = yield ask(Batch(seen, packing=packing))
            actions.append(self.policy.sample(output.numpy(), draws))
            live = alive.nonzero()[0]
            stepped = self.environments.step(number, live, actions[-1][alive[rows]])
            valid.append(alive.copy())
            rewards.append(np.zeros(count))
            inputs[live], rewards[-1][live] = stepped.inputs, stepped.reward
            terminated[live] = stepped.terminated
            alive[live] = ~(stepped.terminated | stepped.truncated)
        self.environments.release(number)
        real = np.array(valid)
        return Rollout(
            np.concatenate(actions), np.array(rewards), real, real | self.padded, terminated
        )
