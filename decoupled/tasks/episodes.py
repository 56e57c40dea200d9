"""Whole episodes of a Gymnasium environment, trained by REINFORCE."""

from dataclasses import dataclass
from functools import partial
from importlib import metadata

import torch

from decoupled.batch import Batch, Nest
from decoupled.config import Config
from decoupled.losses.loss import LossSpec
from decoupled.losses.reinforce import Reinforce, describe_policy, standardised_returns
from decoupled.seeds import generator, seeded_globals
from decoupled.tasks.envs.factory import ESCAPE, EXPLORE, EnvFactory, make_env
from decoupled.tasks.envs.spaces import Interface
from decoupled.tasks.envs.vector import Environments, LocalEnvironments
from decoupled.tasks.envs.workers import WorkerEnvironments
from decoupled.tasks.rollout import Actor
from decoupled.tasks.task import Label, Outcome, Play, Predict, Task


@dataclass(frozen=True)
class Episodes:
    """A Gymnasium id, or a function that makes an environment."""

    env: str | EnvFactory


class EpisodeTask(Task):
    evaluates, late_targets, chunked = False, True, True

    def __init__(self, config: Config, factory: EnvFactory | None = None) -> None:
        super().__init__(config)
        self._make = partial(make_env, config.task, factory)
        self._environments: Environments | None = None
        with seeded_globals(0):
            env = self._make()
        self.interface = Interface(env.observation_space, env.action_space)
        self.outputs = self.interface.policy.outputs
        self.loss = LossSpec.of(Reinforce, config, describe_policy(self.interface.policy))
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
        seeds = draws.integers(2**31, size=count)
        draws = draws.spawn(self.redraw)[-1] if self.redraw else draws
        actor = Actor(self.environments, self.interface.policy, self.dtype, self.cap, padded)
        rollout = yield from actor.play(step, seeds, draws, Predict)

        returns = standardised_returns(rollout.rewards, rollout.valid, self.config.loss.discount)
        advantage = torch.from_numpy(returns[rollout.shown]).to(self.dtype)
        targets = Nest.of({"action": torch.from_numpy(rollout.actions), "advantage": advantage})
        mask = torch.from_numpy(rollout.valid[rollout.shown]) if padded else None
        yield Label(Batch(targets=targets, mask=mask, count=int(rollout.valid.sum())))

        totals = rollout.rewards.sum(0)
        scores = rollout.terminated.astype(float) if self.is_maze else totals
        metrics = {"score": scores, "return": totals, "length": rollout.valid.sum(0)}
        means = {name: float(values.mean()) for name, values in metrics.items()}
        return Outcome(count, means, torch.from_numpy(scores))

    def example(self) -> Nest:
        return Nest((torch.zeros(2, self.interface.inputs, dtype=self.dtype),))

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
