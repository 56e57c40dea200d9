"""Gymnasium's spaces, a batch at a time."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces

from decoupled.errors import FatalError, InputError
from decoupled.losses.distributions import Bernoulli, Categorical, Distribution, Gaussian

Space = spaces.Space[Any]
Flatten = Callable[[Sequence[Any]], np.ndarray]
# A new policy draws from about N(0, 1). It hardly gets beyond the first number, and nearly all its
# draws are clipped by a box that is narrower than the second. A bound past the third means none.
_FARTHEST, _NARROWEST, _UNBOUNDED = 5.0, 0.2, 1e30


def batch_flattener(space: Space) -> Flatten:
    """`gymnasium.spaces.flatten` for many items at once, as the rows of one array."""
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        sizes = np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec)
        sizes = sizes.astype(np.int64)  # sums overflow a small dtype, and make floats of uint64
        return partial(_one_hot, _start(space).ravel(), sizes, sizes.cumsum() - sizes)
    if isinstance(space, spaces.Tuple | spaces.Dict):
        parts = space.items() if isinstance(space, spaces.Dict) else enumerate(space)
        return partial(_side_by_side, {key: batch_flattener(part) for key, part in parts})
    if isinstance(space, spaces.Box | spaces.MultiBinary):
        width = spaces.flatdim(space)
        return lambda items: np.array(items, np.float32).reshape(len(items), width)
    return lambda items: np.array([spaces.flatten(space, item) for item in items], np.float32)


def _start(space: Any) -> np.ndarray:
    return np.asarray(space.start).astype(np.int64)


def _one_hot(
    start: np.ndarray, sizes: np.ndarray, offsets: np.ndarray, items: Sequence[Any]
) -> np.ndarray:
    values = np.ascontiguousarray(items, np.int64).reshape(len(items), -1) - start
    if (values.view(np.uint64) >= sizes.view(np.uint64)).any():  # a negative one is then huge
        raise ValueError("a value is out of range")
    hot = np.zeros((len(items), offsets[-1] + sizes[-1]), np.float32)
    hot[np.arange(len(items))[:, None], values + offsets] = 1
    return hot


def _side_by_side(parts: dict[Any, Flatten], items: Sequence[Any]) -> np.ndarray:
    if any(len(item) > len(parts) for item in items if not isinstance(item, Mapping)):
        raise ValueError("it has too many parts")
    return np.hstack([flatten([item[key] for item in items]) for key, flatten in parts.items()])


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

    def warnings(self) -> tuple[str, ...]:
        """Actions are clipped to a box and not scaled to it, so it should be near [-1, 1]."""
        if not isinstance(self.actions, spaces.Box):
            return ()
        low, high = np.array([self.actions.low.ravel(), self.actions.high.ravel()], np.float64)
        sizes = np.abs([low, high])
        is_odd = ((sizes > _FARTHEST) & (sizes < _UNBOUNDED)).any(0)
        is_odd |= (low < high) & (high < low + _NARROWEST)
        return tuple(
            f"an action has the bounds {low[k]:g} and {high[k]:g}, but a new policy draws from "
            "about -1 to 1 and is only clipped to the box, so it may never learn. Wrap the "
            "environment in gymnasium.wrappers.RescaleAction(env, -1, 1), or TransformAction"
            for k in is_odd.nonzero()[0][:1]
        )

    def to_env(self, sampled: np.ndarray) -> list[Any]:
        """The policy's [samples, parts] as actions that the environment takes."""
        space = self.actions
        if isinstance(space, spaces.Discrete):
            return (sampled[:, 0] + _start(space)).tolist()
        assert isinstance(space, spaces.MultiDiscrete | spaces.MultiBinary | spaces.Box)
        shaped = sampled.reshape(-1, *space.shape)
        if isinstance(space, spaces.MultiDiscrete):
            shaped = shaped + _start(space)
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
