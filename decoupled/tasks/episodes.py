"""Whole episodes of a Gymnasium environment, trained by REINFORCE."""

from dataclasses import dataclass
from functools import partial
from importlib import metadata

import numpy as np
import torch

from decoupled.config import Config
from decoupled.losses.distributions import policy_gradient
from decoupled.seeds import generator, seeded_globals
from decoupled.tasks.envs.factory import ESCAPE, EXPLORE, EnvFactory, make_env
from decoupled.tasks.envs.spaces import Interface
from decoupled.tasks.envs.vector import Environments, LocalEnvironments
from decoupled.tasks.envs.workers import WorkerEnvironments
from decoupled.tasks.task import Observation, Outcome, Play, Task
from decoupled.tensors import Tensors


@dataclass(frozen=True)
class Episodes:
    """A Gymnasium id, or a function that makes an environment."""

    env: str | EnvFactory


class EpisodeTask(Task):
    episodic = True

    def __init__(self, config: Config, factory: EnvFactory | None = None) -> None:
        super().__init__(config)
        self._make = partial(make_env, config.task, factory)
        self._environments: Environments | None = None
        with seeded_globals(0):
            env = self._make()
        self.interface = Interface(env.observation_space, env.action_space)
        self.outputs = self.interface.policy.outputs
        self.is_maze = any(kind.__name__ == "MazeEnv" for kind in type(env.unwrapped).__mro__)
        self._name = getattr(factory, "__qualname__", config.task.env)
        self._module = type(env.unwrapped).__module__
        limit = env.spec and env.spec.max_episode_steps
        own_limit = getattr(env.unwrapped, "max_episode_length", 0)  # POPGym's
        self.cap = limit or max(config.task.episode_cap, own_limit + 1)
        self.length = limit or own_limit or self.cap
        if not limit and not own_limit:
            self.notes = (
                f"{self._name} has no time limit, so episodes are cut at "
                f"task.episode_cap = {self.cap} steps",
            )
        env.close()

    @property
    def environments(self) -> Environments:
        """Made on first use, so that worker processes belong to the coordinator."""
        if self._environments is None:
            local = partial(LocalEnvironments, self._make, self.interface)
            workers = min(self.config.task.workers, self.config.task.batch)
            timeout = self.config.recovery.timeout
            self._environments = WorkerEnvironments(local, workers, timeout) if workers else local()
        return self._environments

    def play(self, step: int, purpose: str = "episodes") -> Play:
        count, padded = self.config.task.batch, self.config.mixing.padded
        draws = generator(self.config.seed, purpose, step)
        inputs = self.environments.reset(step, draws.integers(2**31, size=count))
        draws = draws.spawn(self.redraw)[-1] if self.redraw else draws
        alive, success = np.ones(count, bool), np.zeros(count, bool)
        rows, survivors = np.arange(count), None  # the episodes that go through the network
        logits: list[torch.Tensor] = []
        actions, rewards, valid, shown = [], [], [], []
        while alive.any() and len(logits) < self.cap:
            if not padded and not alive[rows].all():
                survivors, rows = torch.from_numpy(alive[rows].nonzero()[0]), rows[alive[rows]]
            seen = inputs[rows]  # a finished episode repeats its last input
            (output,) = yield Observation((torch.from_numpy(seen).to(self.dtype),), survivors)
            sampled = self.interface.policy.sample(output.numpy(), draws)
            live, survivors = alive.nonzero()[0], None
            stepped = self.environments.step(step, live, sampled[alive[rows]])
            logits.append(output)
            actions.append(sampled)
            shown.append(alive | padded)
            valid.append(alive.copy())
            rewards.append(np.zeros(count))
            inputs[live], rewards[-1][live] = stepped.inputs, stepped.reward
            success[live] = stepped.terminated
            alive[live] = ~(stepped.terminated | stepped.truncated)
        self.environments.release(step)

        reward, is_valid, is_shown = np.array(rewards), np.array(valid), np.array(shown)
        advantage = standardised_returns(reward, is_valid, self.config.loss.discount)[is_shown]
        mask = torch.from_numpy(is_valid[is_shown]) if padded else None
        gradient, entropy = policy_gradient(
            self.interface.policy,
            torch.cat(logits),
            torch.from_numpy(np.concatenate(actions)),
            torch.from_numpy(advantage).to(self.dtype),
            self.config.loss.entropy,
            mask,
        )
        scores = success.astype(float) if self.is_maze else reward.sum(0)
        metrics = {"score": scores.mean(), "return": reward.sum(0).mean(), "entropy": entropy}
        metrics["length"] = is_valid.sum(0).mean()
        plain = {name: float(value) for name, value in metrics.items()}
        return Outcome((gradient,), count, plain, valid=mask, scores=torch.from_numpy(scores))

    def example(self) -> Tensors:
        return (torch.zeros(2, self.interface.inputs, dtype=self.dtype),)

    def describe(self) -> dict[str, str]:
        package = "popgym" if self._name in (ESCAPE, EXPLORE) else self._module.partition(".")[0]
        try:
            version = metadata.version(package)
        except metadata.PackageNotFoundError:
            version = "unknown"
        return {"env": self._name, "package": package, "version": version}

    def close(self) -> None:
        if self._environments:
            self._environments.close()
        self._environments = None


def standardised_returns(reward: np.ndarray, valid: np.ndarray, discount: float) -> np.ndarray:
    """[time, episodes] discounted sums to each episode's end, standardised over the valid steps."""
    returns = reward.copy()
    for t in reversed(range(len(returns) - 1)):
        returns[t] += discount * returns[t + 1]
    return (returns - returns[valid].mean()) / (returns[valid].std() + 1e-8)
