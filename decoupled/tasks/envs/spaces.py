"""Gymnasium's spaces, a batch at a time."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces

from decoupled.errors import FatalError, InputError
from decoupled.losses.distributions import Bernoulli, Categorical, Distribution, Gaussian

Space = spaces.Space[Any]


def batch_flattener(space: Space) -> Callable[[Sequence[Any]], np.ndarray]:
    """`gymnasium.spaces.flatten` for many items at once, as the rows of one array."""
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        sizes = np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec)
        return partial(_one_hot, np.ravel(space.start), sizes, sizes.cumsum() - sizes)
    if isinstance(space, spaces.Tuple):
        return partial(_side_by_side, [batch_flattener(part) for part in space.spaces])
    if isinstance(space, spaces.Box | spaces.MultiBinary):
        return partial(_as_rows, spaces.flatdim(space))
    return partial(_one_by_one, space)


def _as_rows(width: int, items: Sequence[Any]) -> np.ndarray:
    return np.array(items, np.float32).reshape(len(items), width)


def _one_hot(
    start: np.ndarray, sizes: np.ndarray, offsets: np.ndarray, items: Sequence[Any]
) -> np.ndarray:
    values = np.asarray(items, np.int64).reshape(len(items), -1) - start
    if ((values < 0) | (values >= sizes)).any():
        raise ValueError("a value is out of range")
    hot = np.zeros((len(items), offsets[-1] + sizes[-1]), np.float32)
    hot[np.arange(len(items))[:, None], values + offsets] = 1
    return hot


def _side_by_side(parts: list[Callable[[Any], np.ndarray]], items: Sequence[Any]) -> np.ndarray:
    columns = zip(*items, strict=True)
    return np.hstack([flatten(column) for flatten, column in zip(parts, columns, strict=True)])


def _one_by_one(space: Space, items: Sequence[Any]) -> np.ndarray:
    return np.stack([np.asarray(spaces.flatten(space, item), np.float32) for item in items])


class Interface:
    """An environment as the network sees it.

    An input is the observation, the previous action and a flag for the first step, flattened:
    what POPGym's PreviousAction, Antialias and Flatten wrappers give.
    """

    def __init__(self, observations: Space, actions: Space) -> None:
        self.observations, self.actions = observations, actions
        self._flatten = batch_flattener(observations), batch_flattener(actions)
        self.distribution: Distribution
        if isinstance(actions, spaces.Discrete):
            self.distribution = Categorical([int(actions.n)])
        elif isinstance(actions, spaces.MultiDiscrete):
            self.distribution = Categorical(actions.nvec.ravel().tolist())
        elif isinstance(actions, spaces.MultiBinary):
            self.distribution = Bernoulli(spaces.flatdim(actions))
        elif isinstance(actions, spaces.Box):
            self.distribution = Gaussian(2 * actions.low.size)
        else:
            raise InputError(
                f"actions must be Discrete, MultiDiscrete, MultiBinary or Box, not {actions}"
            )
        if not observations.is_np_flattenable:
            raise InputError(f"the observations, {observations}, do not flatten to an array")
        self.inputs = spaces.flatdim(observations) + spaces.flatdim(actions) + 2

    def to_env(self, sampled: np.ndarray) -> list[Any]:
        """The policy's [samples, parts] as actions that the environment takes."""
        space = self.actions
        if isinstance(space, spaces.Discrete):
            return (sampled[:, 0] + space.start).tolist()
        assert isinstance(space, spaces.MultiDiscrete | spaces.MultiBinary | spaces.Box)
        shaped = sampled.reshape(-1, *space.shape)
        if isinstance(space, spaces.MultiDiscrete):
            shaped = shaped + space.start
        elif isinstance(space, spaces.Box):
            is_whole = not np.issubdtype(space.dtype, np.floating)
            shaped = (shaped.round() if is_whole else shaped).clip(space.low, space.high)
        return list(shaped.astype(space.dtype))

    def encode(self, observations: Sequence[Any], actions: Sequence[Any] | None) -> np.ndarray:
        """[samples, inputs]. With no actions, it is the first step."""
        try:
            seen = self._flatten[0](observations)
        except (ValueError, TypeError, KeyError, IndexError) as error:
            raise FatalError(
                f"an observation lies outside its space, {self.observations}: {error}"
            ) from error
        if not np.isfinite(seen).all():
            raise FatalError("the environment gave an observation that is NaN or infinite")
        flag = np.zeros((len(observations), 2), np.float32)
        flag[:, int(actions is None)] = 1
        before = [self._null_action()] * len(flag) if actions is None else actions
        return np.concatenate([seen, self._flatten[1](before), flag], 1)

    def _null_action(self) -> Any:
        space: Any = self.actions
        zero = np.zeros(space.shape, space.dtype)
        if space.contains(zero):
            return zero
        if isinstance(space, spaces.Box):
            return np.where(space.bounded_below, space.low, zero.clip(None, space.high))
        return space.start
