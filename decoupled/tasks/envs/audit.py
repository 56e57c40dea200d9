"""Checking that an episode follows from its seed and its actions, by playing it again.

Resuming, `task.workers` and batching all rest on this.
"""

import warnings
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any, NamedTuple

from decoupled.capture.generators import Globals
from decoupled.capture.python_state import has_same_state
from decoupled.errors import InputError
from decoupled.tasks.envs.instance import Instance, Start, attributes
from decoupled.tasks.envs.spaces import Interface

_WAY_OUT = "To train anyway, with runs that cannot be repeated, set task.check_env = false"
_NAMES_SHOWN = 6


class Recording(NamedTuple):
    """One episode: how it began, and each action with what came of it."""

    start: Start
    actions: list[Any]
    results: list[tuple[Any, ...]]  # the first is that of the reset

    def replay(self, instance: Instance, interface: Interface) -> list[tuple[Any, ...]]:
        """Play the episode again, up to the first difference. Later actions may be illegal."""
        results = [result_of(interface.encode([instance.reset(*self.start)], None)[0])]
        for time, sampled in enumerate(self.actions, 1):
            if results[-1] != self.results[time - 1]:
                break
            Globals.seed(self.start[0] + time)
            observation, reward, terminated, truncated = instance.step(interface.to_env(sampled)[0])
            inputs = interface.encode([observation], interface.to_env(sampled))[0]
            results.append(result_of(inputs, reward, terminated, truncated))
        return results


def result_of(
    inputs: Any, reward: float = 0.0, terminated: bool = False, truncated: bool = False
) -> tuple[Any, ...]:
    """The last observation is left out, since wrappers that skip frames may leave it stale."""
    return None if terminated or truncated else inputs.tobytes(), reward, terminated, truncated


def audit(
    recording: Recording, used: Instance, make: Callable[[], Instance], interface: Interface
) -> bool:
    """Whether a new copy, on its own, repeats an episode that `used` played among others."""
    with ExitStack() as stack:

        def new() -> Instance:
            instance = make()
            stack.enter_context(closing(instance.env))
            return instance

        first = new()
        alone = recording.replay(first, interface)
        if alone == recording.results == recording.replay(first, interface):
            return True
        if alone != recording.replay(new(), interface):
            warnings.warn(
                f"two new copies of {type(used.layers[0]).__name__} differ, given the same seed "
                "and actions, so this run cannot be repeated; draw from self.np_random",
                stacklevel=1,
            )
            return False
        fresh = new()
        used.reset(*recording.start)
        fresh.reset(*recording.start)
        if kept := _names(used, fresh, lambda a, b: not has_same_state(a, b)):
            raise InputError(
                f"the environment keeps state from earlier episodes ({kept}), which no checkpoint "
                f"can hold; clear it in reset, or keep it in a RunningMeanStd. {_WAY_OUT}"
            )
        shared = _names(used, fresh, lambda a, b: a is b and _is_mutable(a))
        raise InputError(
            "an episode depends on other episodes, through state that copies of the environment "
            f"share or keep{shared and f' ({shared})'}; give each its own. {_WAY_OUT}"
        )


def _names(one: Instance, other: Instance, is_suspect: Callable[[Any, Any], bool]) -> str:
    names = []
    for ours, theirs in zip(one.layers, other.layers, strict=True):
        values = dict(attributes(theirs))
        names += [
            f"{type(ours).__name__}.{name}"
            for name, value in attributes(ours)
            if name not in ("metadata", "spec", "_cached_spec", "_saved_kwargs")
            and is_suspect(value, values.get(name))
        ]
    return ", ".join(names[:_NAMES_SHOWN])


def _is_mutable(value: object) -> bool:
    return not callable(value) and (type(value).__hash__ is None or hasattr(value, "__dict__"))
