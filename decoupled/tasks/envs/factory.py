"""Making an environment from a Gymnasium id or a factory."""

import copy
import importlib.util
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym

from decoupled.capture.generators import Globals
from decoupled.config import import_factory
from decoupled.config.keys import FACTORY, nearest
from decoupled.config.settings import TaskConfig
from decoupled.errors import InputError, missing_extra
from decoupled.tasks.envs.failures import describe

Env = gym.Env[Any, Any]
EnvFactory = Callable[..., Env]
ESCAPE, EXPLORE = "decoupled/Escape-v0", "decoupled/Explore-v0"


def make_env(settings: TaskConfig, factory: EnvFactory | None = None, /, **more: Any) -> Env:
    """Every copy is made from the same draws, and from arguments of its own."""
    name, kwargs = settings.env, copy.deepcopy(settings.env_kwargs) | more
    if factory is None and _names_a_factory(name):
        factory = import_factory(name, "task.env")
    elif factory is None:
        _import_popgym(name)
        if name in (ESCAPE, EXPLORE):
            kwargs.setdefault("step_penalty", settings.step_penalty)
        if name == EXPLORE:
            kwargs.setdefault("explore_reward", settings.explore_reward)
    try:
        with warnings.catch_warnings(), Globals():
            warnings.simplefilter("ignore")  # they would come once for each environment
            Globals.seed(0)
            env = (
                factory(**kwargs) if factory else gym.make(name, disable_env_checker=True, **kwargs)
            )
    except gym.error.UnregisteredEnv:
        guesses = ", ".join(nearest(name, gym.registry, 3))
        raise InputError(f"task.env = {name!r} is not a known id; the nearest: {guesses}") from None
    except Exception as error:  # Gymnasium's own message for a missing extra names the command
        raise InputError(f"task.env = {name!r} cannot be made: {describe(error)}") from error
    if not isinstance(env, gym.Env):
        raise InputError(f"the environment factory gave {type(env).__name__}, not a gymnasium.Env")
    return env


def _names_a_factory(name: str) -> bool:
    """`module:Name` is also Gymnasium's way to write an id that the module registers."""
    module, colon, rest = name.partition(":")
    if colon and str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    if not FACTORY.fullmatch(name):
        return False
    try:
        import_factory(name, "task.env")
    except InputError:
        if module in sys.modules and any(spec.name == rest for spec in gym.registry.values()):
            return False
        raise
    return True


def _import_popgym(name: str) -> None:
    """POPGym registers its ids on import, and silently leaves out the mazes without mazelib."""
    is_maze = name in (ESCAPE, EXPLORE) or name.startswith("popgym-Labyrinth")
    needed = ["popgym", "mazelib"] if is_maze else ["popgym"] * name.startswith("popgym-")
    for package in needed:
        if importlib.util.find_spec(package) is None:
            raise missing_extra(name, package, "popgym")
    if name not in gym.registry and importlib.util.find_spec("popgym"):
        importlib.import_module("popgym")
