"""Whole episodes of a Gymnasium environment, learnt by REINFORCE or by PPO."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import partial
from importlib import metadata

import gymnasium as gym
import msgspec
import numpy as np
import torch

from decoupled.batch import Batch, Nest
from decoupled.config import Config
from decoupled.config.registry import LOSSES, look_up
from decoupled.errors import InputError
from decoupled.losses.advantages import standardised_returns
from decoupled.losses.loss import LossSpec
from decoupled.losses.ppo import PPO
from decoupled.losses.reinforce import Reinforce, describe_policy
from decoupled.seeds import generator
from decoupled.tasks.custom_policy import traits_of
from decoupled.tasks.envs.factory import ESCAPE, EXPLORE, EnvFactory, make_env
from decoupled.tasks.envs.instance import Instance
from decoupled.tasks.envs.spaces import Interface
from decoupled.tasks.envs.statistics import from_tensors, merged, to_tensors
from decoupled.tasks.envs.vector import Environments, LocalEnvironments
from decoupled.tasks.envs.workers import WorkerEnvironments
from decoupled.tasks.experience import Learner, Memory
from decoupled.tasks.rollout import Actor, Rollout
from decoupled.tasks.task import Infer, Label, Outcome, Play, Predict, Request, Task
from decoupled.tensors import Named, State, Tensors


@dataclass(frozen=True)
class Episodes:
    """A Gymnasium id, or a function that makes an environment."""

    env: str | EnvFactory


class EpisodeTask(Task):
    evaluates = False

    def __init__(self, config: Config, factory: EnvFactory | None = None) -> None:
        super().__init__(config)
        self.make_env = partial(make_env, config.task, factory)
        self._environments: Environments | None = None
        instance = Instance(self.make_env())
        env, bare = instance.env, instance.layers[0]
        self.interface = Interface(env.observation_space, env.action_space)
        self.loss = LossSpec.of(Reinforce, config, describe_policy(self.interface.policy))
        self.statistics = self._first_statistics = instance.initial_statistics()
        self.is_maze = any(kind.__name__ == "MazeEnv" for kind in type(bare).__mro__)
        self._name = getattr(factory, "__qualname__", config.task.env)
        self._module = type(bare).__module__
        traits = traits_of(config, self.example().tensors[0])
        self._fewest = 2 if traits.has_batch_norm else 1
        if config.task.batch < self._fewest:
            raise InputError("a policy with batch normalisation needs task.batch of at least 2")

        self._ppo: Learner | None = None
        loss = look_up(LOSSES, config.loss.kind, "loss.kind")
        if isinstance(loss, type) and issubclass(loss, PPO):
            self._ppo = Learner(config, self.interface.policy, self._fewest)
            self.batches = self._ppo.updates
        elif config.schedule.policy_lag:
            raise InputError("schedule.policy_lag needs loss.kind = 'ppo'; set it to 0")
        self.outputs = self.interface.policy.outputs
        if self._ppo and traits.width == self.outputs:
            self.notes += (
                "the policy has no value output, so advantages are plain returns; "
                f"for a value, give it {self.outputs + 1} outputs",
            )
        elif self._ppo:
            self.outputs += 1
        self.late_targets = self.chunked = not self._ppo
        self.overlaps = not self._ppo and not self.statistics  # each batch starts from the last's

        timed = [each for each in instance.layers if isinstance(each, gym.wrappers.TimeLimit)]
        limits = [each._max_episode_steps for each in timed]
        limit = min(limits, default=None) or (env.spec and env.spec.max_episode_steps)
        own_limit = getattr(bare, "max_episode_length", 0)  # POPGym's
        self.cap = limit or max(config.task.episode_cap, own_limit + 1)
        self.length = limit or own_limit or self.cap
        if not limit and not own_limit:
            self.notes += (
                f"{self._name} has no time limit, so episodes are cut at "
                f"task.episode_cap = {self.cap} steps",
            )
        env.close()

    @property
    def environments(self) -> Environments:
        """Made on first use, so that worker processes belong to the coordinator."""
        if self._environments is None:
            task, timeout = self.config.task, self.config.recovery.timeout
            local = partial(LocalEnvironments, self.make_env, self.interface, task.check_env)
            workers = min(task.workers, task.batch)
            self._environments = WorkerEnvironments(local, workers, timeout) if workers else local()
        return self._environments

    def play(self, step: int) -> Play:
        return self._act_then_learn(step, self._ppo) if self._ppo else self._reinforce(step)

    def finish(self) -> Play:
        if self._ppo:
            yield from self._ppo.learn(until=self.config.steps)
        return Outcome(0)

    def perform(self, number: int, purpose: str, greedy: bool = False) -> Play:
        """A batch from which nothing learns, not even a wrapper."""
        rollout = yield from self._roll_out(number, Infer, purpose, greedy=greedy, frozen=True)
        return self._outcome(rollout)

    def choose(self, outputs: np.ndarray, draws: np.random.Generator | None) -> np.ndarray:
        """The actions for the network's outputs; with no `draws`, the likeliest."""
        policy = self.interface.policy
        logits = outputs[:, : policy.outputs]
        return policy.mode(logits) if draws is None else policy.sample(logits, draws)

    def example(self) -> Nest:
        return Nest((torch.zeros(2, self.interface.inputs, dtype=self.dtype),))

    def export(self) -> Named:
        return to_tensors(self.statistics)

    def load(self, exported: Named) -> None:
        """A run that saved no statistics has those that the wrappers are made with."""
        self.statistics = from_tensors(exported) or self._first_statistics

    def state(self) -> State:
        parts = {"statistics": self.export(), "ppo": self._ppo and self._ppo.memory}
        return {name: part for name, part in parts.items() if part}

    def restore(self, state: State) -> None:
        self.load(state.get("statistics", {}))
        if self._ppo:
            self._ppo.memory = msgspec.convert(state.get("ppo", {}), Memory)

    def describe(self) -> dict[str, str]:
        package = "popgym" if self._name in (ESCAPE, EXPLORE) else self._module.partition(".")[0]
        try:
            version = metadata.version(package)
        except metadata.PackageNotFoundError:
            version = "unknown"
        return {"env": self._name, "package": package, "version": version}

    def close(self) -> None:
        environments, self._environments = self._environments, None
        if environments:
            environments.close()

    def _reinforce(self, step: int) -> Play:
        """The forward pass that plays the episodes is the one that is differentiated."""
        rollout = yield from self._roll_out(step, Predict)
        returns = standardised_returns(rollout.rewards, rollout.valid, self.config.loss.discount)
        advantage = torch.from_numpy(returns[rollout.shown]).to(self.dtype)
        targets = Nest.of({"action": rollout.actions, "advantage": advantage})
        real = rollout.valid[rollout.shown]
        mask = torch.from_numpy(real) if self.config.mixing.padded or not real.all() else None
        yield Label(Batch(targets=targets, mask=mask, count=int(real.sum())))
        return self._outcome(rollout)

    def _act_then_learn(self, step: int, ppo: Learner) -> Play:
        """With `schedule.policy_lag = 1`, the two overlap:

        step      0    1    2    the end
        plays     0    1    2
        learns         0    1    2
        """
        due = step - self.config.schedule.policy_lag
        rolling = self._roll_out(step, Infer, bootstraps=True)
        outputs = yield next(rolling)  # which fixes the weights that play
        learnt = yield from ppo.learn(until=due)
        try:
            while True:
                outputs = yield rolling.send(outputs)
        except StopIteration as end:
            rollout: Rollout = end.value
        ppo.remember(step, rollout)
        learnt += yield from ppo.learn(until=due)
        return self._outcome(rollout, **({"policy_lag": step - learnt[0]} if learnt else {}))

    def _roll_out(
        self,
        number: int,
        ask: Callable[[Batch], Request],
        purpose: str = "episodes",
        *,
        greedy: bool = False,
        frozen: bool = False,
        bootstraps: bool = False,
    ) -> Generator[Request, Tensors, Rollout]:
        count, draws = self.config.task.batch, generator(self.config.seed, purpose, number)
        seeds = draws.integers(2**31, size=count)
        draws = draws.spawn(self.redraw)[-1] if self.redraw else draws
        choose = partial(self.choose, draws=None if greedy else draws)
        fewest = count if self.config.mixing.padded else self._fewest
        actor = Actor(self.environments, choose, ask, self.dtype, self.cap, fewest, bootstraps)
        inputs = self.environments.reset(number, seeds, self.statistics, frozen)
        rollout = yield from actor.play(number, inputs)
        self.statistics = merged(self.statistics, rollout.seen)
        return rollout

    def _outcome(self, rollout: Rollout, **extra: float) -> Outcome:
        totals, lengths = rollout.rewards.sum(0), rollout.valid.sum(0)
        scores = rollout.terminated.astype(float) if self.is_maze else totals
        metrics = {"score": scores, "return": totals, "length": lengths}
        means = {name: float(values.mean()) for name, values in metrics.items()}
        counts = {"env_steps": int(lengths.sum())}
        return Outcome(len(scores), means | extra, torch.from_numpy(scores), counts)
