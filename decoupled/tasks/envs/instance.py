"""One copy of the user's environment, set up so that an episode follows from its seed."""

import copy
import random
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from decoupled.capture.generators import GENERATORS, Globals, reseed
from decoupled.errors import FatalError, InputError
from decoupled.tasks.envs.factory import Env
from decoupled.tasks.envs.lazy_seeding import LazySeeding
from decoupled.tasks.envs.statistics import Statistics, Tracker

_SEEDED = (gym.Space, *GENERATORS)  # a space has a generator, for its `sample`
Start = tuple[int, Statistics | None, bool]  # the arguments of `Instance.reset`
Transition = tuple[Any, float, bool, bool]  # observation, reward, terminated, truncated


def layers_of(env: Env) -> list[Env]:
    """The bare environment, and then each wrapper."""
    return [*layers_of(env.env), env] if isinstance(env, gym.Wrapper) else [env]


def attributes(layer: Env) -> Iterator[tuple[str, Any]]:
    """A layer's attributes and those of its classes, without the environment that it wraps."""
    found: dict[str, Any] = {}
    for owner in (*reversed(type(layer).__mro__), layer):
        found |= vars(owner)
    for name, value in found.items():
        if not name.startswith("__") and not isinstance(value, gym.Env):
            yield name, value


class Instance:
    """An environment that has its own copy of each generator and running statistic in it."""

    def __init__(self, env: Env) -> None:
        self.env, self.layers = env, layers_of(env)
        self._generators: list[Any] = []
        self._trackers: dict[str, Tracker] = {}
        held = [
            (f"{depth}.{type(layer).__name__}.{name}", layer, name, value)
            for depth, layer in enumerate(self.layers)
            for name, value in attributes(layer)
            if name != "_np_random" and (isinstance(value, _SEEDED) or Tracker.suits(value))
            if not isinstance(value, random.SystemRandom)  # which has no state to copy or seed
        ]
        copies = copy.deepcopy([value for *_, value in held])  # other environments may hold them
        for k, ((title, layer, name, _), own) in enumerate(zip(held, copies, strict=True)):
            setattr(layer, name, own)
            if any(own is earlier for earlier in copies[:k]):
                continue
            if isinstance(own, _SEEDED):
                self._generators.append(LazySeeding.of(own))
            else:
                self._trackers[title] = Tracker(own)

    def initial_statistics(self) -> Statistics:
        return {name: tracker.initial for name, tracker in self._trackers.items()}

    def load(self, statistics: Statistics | None, frozen: bool) -> None:
        """None stands for the statistics that the wrappers were made with."""
        if statistics is not None and statistics.keys() != self._trackers.keys():
            raise InputError(
                f"the run has running statistics for {sorted(statistics) or 'no wrapper'}, "
                f"but this environment keeps them for {sorted(self._trackers) or 'no wrapper'}"
            )
        for name, tracker in self._trackers.items():
            tracker.start(statistics[name] if statistics else tracker.initial, frozen)

    def seen(self) -> Statistics:
        """What the wrappers added to their statistics since `load`, or since the last call."""
        return {name: seen for name, tracker in self._trackers.items() if (seen := tracker.seen())}

    def reset(self, seed: int, statistics: Statistics | None, frozen: bool) -> Any:
        """The first observation. It seeds the global generators."""
        self.load(statistics, frozen)
        for layer in self.layers:
            if isinstance(layer, gym.wrappers.NormalizeReward):  # its own reset keeps this
                layer.discounted_reward = np.zeros(1)
        for number, source in enumerate(self._generators, 1):
            reseed(source, (seed + number * 0x9E3779B9) % 2**32)
        gym.Env.reset(self.layers[0], seed=seed)  # for a `reset` that does not pass its seed on
        Globals.seed(seed)
        result = self.env.reset(seed=seed)
        if not isinstance(result, tuple) or len(result) != 2:
            raise InputError("the environment's reset must return (observation, info)")
        return _snapshot(result[0])

    def step(self, action: Any) -> Transition:
        result = self.env.step(action)
        try:
            observation, reward, terminated, truncated, _ = result
            reward = reward if type(reward) is float else float(np.asarray(reward).item())
            observation = observation if type(observation) is int else _snapshot(observation)
            return observation, reward, bool(terminated), bool(truncated)
        except (TypeError, ValueError) as error:
            raise FatalError(
                "the environment's step must return (observation, one reward, terminated, "
                f"truncated, info), not {result!r:.200}"
            ) from error


def _snapshot(value: Any) -> Any:
    """The environment, or another copy of it, may write to the same array again."""
    if isinstance(value, int | np.generic):
        return value
    if isinstance(value, np.ndarray):
        return value.copy()
    return tuple(map(_snapshot, value)) if isinstance(value, tuple) else copy.deepcopy(value)
