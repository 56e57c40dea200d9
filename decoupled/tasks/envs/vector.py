"""Batches of environments, stepped in this process."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, Protocol

import numpy as np

from decoupled.errors import DecoupledError, RunError
from decoupled.seeds import seed_globals, seeded_globals
from decoupled.tasks.envs.factory import Env
from decoupled.tasks.envs.spaces import Interface


class Stepped(NamedTuple):
    inputs: np.ndarray
    reward: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray


class Environments(Protocol):
    """Several batches can be under way at once. An episode follows from its seed and actions."""

    def reset(self, batch: int, seeds: np.ndarray) -> np.ndarray: ...

    def step(self, batch: int, live: np.ndarray, sampled: np.ndarray) -> Stepped: ...

    def release(self, batch: int) -> None: ...

    def close(self) -> None: ...


class LocalEnvironments:
    def __init__(self, make: Callable[[], Env], interface: Interface) -> None:
        self._make, self._interface = make, interface
        self._idle: list[Env] = []
        self.batches: dict[int, list[Env]] = {}
        self._seeds: dict[int, list[int]] = {}

    def reset(self, batch: int, seeds: np.ndarray) -> np.ndarray:
        self._seeds[batch] = seeds.tolist()
        with _guarded("reset"), seeded_globals(0):
            self.batches[batch] = [self._idle.pop() if self._idle else self._make() for _ in seeds]
            observations = []
            for env, seed in zip(self.batches[batch], self._seeds[batch], strict=True):
                seed_globals(seed)
                observations.append(env.reset(seed=seed)[0])
            return self._interface.encode(observations, None)

    def step(self, batch: int, live: np.ndarray, sampled: np.ndarray) -> Stepped:
        envs, actions = self.batches[batch], self._interface.to_env(sampled)
        with _guarded("step"):
            if type(envs[0].unwrapped).__module__ == "decoupled.tasks.mazes":
                results = [envs[k].step(a) for k, a in zip(live.tolist(), actions, strict=True)]
            else:
                results = list(self._step_apart(batch, live.tolist(), actions))
            observations, reward, terminated, truncated, _ = zip(*results, strict=True)
            flags = np.array([terminated, truncated], bool).reshape(2, -1)
            inputs = self._interface.encode(observations, actions)
            return Stepped(inputs, np.array(reward, np.float64).ravel(), *flags)

    def release(self, batch: int) -> None:
        self._idle += self.batches.pop(batch)
        del self._seeds[batch]

    def close(self) -> None:
        for env in [*self._idle, *(env for envs in self.batches.values() for env in envs)]:
            env.close()

    def _step_apart(
        self, batch: int, live: Sequence[int], actions: Sequence[object]
    ) -> Iterator[tuple[object, ...]]:
        """An environment that draws from a global generator must not see its neighbours' draws."""
        with seeded_globals(0):
            for k, action in zip(live, actions, strict=True):
                self._seeds[batch][k] += 1
                seed_globals(self._seeds[batch][k])
                yield self.batches[batch][k].step(action)


@contextmanager
def _guarded(method: str) -> Iterator[None]:
    try:
        yield
    except DecoupledError:
        raise
    except Exception as error:
        raise RunError(
            f"the environment's {method} raised {type(error).__name__}: {error}"
        ) from error
