"""Whole episodes of a Gymnasium environment, and learning them by REINFORCE."""

import math
import warnings
from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import partial
from importlib import metadata
from typing import NamedTuple

import gymnasium as gym
import msgspec
import numpy as np
import torch
from torch import Tensor, nn

from decoupled.batch import Batch, Nest, Packing
from decoupled.config.settings import LossConfig, TaskConfig
from decoupled.errors import InputError
from decoupled.losses.advantages import standardised_returns
from decoupled.losses.distributions import read_out
from decoupled.losses.loss import LossSpec
from decoupled.seeds import generator
from decoupled.tasks.custom_policy import Readout, find_flaw, find_readout, has_batch_norm
from decoupled.tasks.envs.factory import ESCAPE, EXPLORE, EnvFactory, make_env
from decoupled.tasks.envs.instance import Instance
from decoupled.tasks.envs.spaces import Interface
from decoupled.tasks.envs.statistics import from_tensors, merged, to_tensors
from decoupled.tasks.envs.vector import LocalEnvironments
from decoupled.tasks.envs.workers import WorkerEnvironments
from decoupled.tasks.rollout import Acting, Ended, Environments, Rollout, play_rollout
from decoupled.tasks.task import Infer, Label, Outcome, Play, Predict, Request, Task
from decoupled.tensors import Named, State, Tensors

FOR_MEMORY = (
    "A policy of your own must treat each row alone; for memory, wrap the recurrent module in "
    "decoupled.Recurrent"
)


@dataclass(frozen=True)
class Episodes:
    """A Gymnasium id, or a function that makes an environment."""

    env: str | EnvFactory


class EpisodeSettings(NamedTuple):
    """The settings that playing and learning episodes depend on."""

    task: TaskConfig
    loss: LossConfig
    seed: int
    dtype: torch.dtype
    padded: bool  # finished episodes keep their rows until the whole rollout has ended
    policy_lag: int
    rounds: bool  # activations are computed or sent with fewer than 32 bits
    timeout: float  # seconds for which an environment worker may be frozen


class EpisodeTask(Task):
    """Plays a rollout in `task.batch` environments at each step. A subclass learns from it."""

    evaluates, has_episodes = False, True
    _learns_value = False

    def __init__(
        self, settings: EpisodeSettings, factory: EnvFactory | None, model: nn.Module | None
    ) -> None:
        """`model` is the user's own network, if it is not a built-in one."""
        self.settings, self.make_env = settings, partial(make_env, settings.task, factory)
        self._environments: Environments | None = None
        instance = Instance(self.make_env())
        env, bare = instance.env, instance.layers[0]
        self.interface = Interface(env.observation_space, env.action_space)
        self.statistics = self._first_statistics = instance.initial_statistics()
        self.is_maze = any(kind.__name__ == "MazeEnv" for kind in type(bare).__mro__)
        self._name = getattr(factory, "__qualname__", settings.task.env)
        self._module = type(bare).__module__
        width, example = self.interface.distribution.outputs, self.example().tensors[0]
        self._readout, self._flaw, self._fewest_rows = Readout(width + self._learns_value), None, 1
        if model is not None:
            self._readout = find_readout(model, example, width, self._learns_value)
            self._flaw, self._fewest_rows = find_flaw(model, example), 1 + has_batch_norm(model)
        self.outputs, self.notes = self._readout.width, self._readout.notes
        options = msgspec.to_builtins(self.interface.distribution)
        self.loss = LossSpec(settings.loss.kind, options | {"readout": self._readout.chosen})
        if settings.task.batch < self._fewest_rows:
            raise InputError("a policy with batch normalisation needs task.batch of at least 2")

        timed = [each for each in instance.layers if isinstance(each, gym.wrappers.TimeLimit)]
        limits = [each._max_episode_steps for each in timed]
        limit = min(limits, default=None) or (env.spec and env.spec.max_episode_steps)
        own_limit = getattr(bare, "max_episode_length", 0)  # POPGym's
        self.cap = limit or max(settings.task.episode_cap, own_limit + 1)
        self.limit = limit or own_limit or 0  # the environment's own, if it has one
        self.length = settings.task.rollout or self.limit or self.cap
        # The usual cap is there to keep whole episodes in memory, which fixed rollouts need not.
        is_uncut = settings.task.rollout and settings.task.episode_cap == TaskConfig.episode_cap
        self.rollout_cap = math.inf if is_uncut and not limit else self.cap
        if not self.limit:
            cut = f"cut at task.episode_cap = {self.cap} steps"
            cut = f"not cut in training; in `eval` they are {cut}" if is_uncut else cut
            self.notes += (f"{self._name} has no time limit, so episodes are {cut}",)
        env.close()

    @property
    def environments(self) -> Environments:
        """Made on first use, so that worker processes belong to the coordinator."""
        if self._environments is None:
            task, timeout = self.settings.task, self.settings.timeout
            local = partial(LocalEnvironments, self.make_env, self.interface, task.check_env)
            workers = min(task.workers, task.batch)
            self._environments = WorkerEnvironments(local, workers, timeout) if workers else local()
        return self._environments

    def perform(self, number: int, purpose: str, greedy: bool = False) -> Play:
        """Play a rollout from which nothing learns, not even the wrappers' statistics."""
        rollout = yield from self._roll_out(number, Infer, purpose, greedy=greedy, frozen=True)
        return self._outcome(rollout.ended)

    def read_out(self, outputs: Tensors) -> Tensor:
        return read_out(outputs, self._readout.chosen, self.settings.dtype)

    def choose(self, outputs: np.ndarray, draws: np.random.Generator | None) -> np.ndarray:
        """The actions for the network's outputs; with no `draws`, the likeliest."""
        distribution = self.interface.distribution
        logits = outputs[:, : distribution.outputs]
        return distribution.mode(logits) if draws is None else distribution.sample(logits, draws)

    def example(self) -> Nest:
        return Nest((torch.zeros(2, self.interface.inputs, dtype=self.settings.dtype),))

    def export(self) -> Named:
        return to_tensors(self.statistics)

    def load(self, exported: Named) -> None:
        """A run that saved no statistics has those that the wrappers are made with."""
        self.statistics = from_tensors(exported) or self._first_statistics

    def state(self) -> State:
        return {"statistics": self.export()} if self.statistics else {}

    def restore(self, state: State) -> None:
        """Warnings wait until here, since using a trained policy should give none."""
        self.load(state.get("statistics", {}))
        texts = [*self.interface.warnings(), *self._readout.warnings]
        if self._flaw and not self._flaw.only_in_training:
            texts.append(f"{self._flaw.cause}. {FOR_MEMORY}")
        for text in texts:
            warnings.warn(text, stacklevel=1)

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
        settings = self.settings
        count, draws = settings.task.batch, generator(settings.seed, purpose, number)
        seeds = draws.integers(2**31, size=count)
        draws = draws.spawn(self.redraw)[-1] if self.redraw else draws

        def act(inputs: np.ndarray, packing: Packing | None) -> Acting:
            seen = torch.from_numpy(inputs).to(settings.dtype)
            outputs = self.read_out((yield ask(Batch(Nest((seen,)), packing=packing))))
            return seen, outputs, self.choose(outputs.numpy(), None if greedy else draws)

        envs, fewest = self.environments, count if settings.padded else self._fewest_rows
        inputs = envs.reset(number, seeds, self.statistics, frozen)
        rollout = yield from play_rollout(envs, number, inputs, act, self.cap, fewest, bootstraps)
        self.statistics = merged(self.statistics, rollout.seen)
        return rollout

    def _outcome(self, ended: Ended, env_steps: int | None = None) -> Outcome:
        """A step in which no episode ended has no score."""
        scores = ended.terminated.astype(float) if self.is_maze else ended.returns
        metrics = {"score": scores, "return": ended.returns, "length": ended.lengths}
        means = {name: float(values.mean()) for name, values in metrics.items() if len(values)}
        counts = {"env_steps": env_steps or int(ended.lengths.sum())}
        return Outcome(len(scores), means, torch.from_numpy(scores), counts)


class ReinforceTask(EpisodeTask):
    """Learns by REINFORCE: the forward pass that plays a rollout is also differentiated."""

    late_targets = chunked = True

    @property
    def overlaps(self) -> bool:  # type: ignore[override]
        """A rollout cannot begin early if it starts from the last one's statistics."""
        return not self.statistics

    def play(self, step: int) -> Play:
        settings, rollout = self.settings, (yield from self._roll_out(step, Predict))
        returns = standardised_returns(rollout.rewards, rollout.valid, settings.loss.discount)
        advantage = torch.from_numpy(returns[rollout.shown]).to(settings.dtype)
        targets = Nest.of({"action": rollout.actions, "advantage": advantage})
        real = rollout.valid[rollout.shown]
        mask = torch.from_numpy(real) if settings.padded or not real.all() else None
        yield Label(Batch(targets=targets, mask=mask, count=int(real.sum())))
        return self._outcome(rollout.ended)
