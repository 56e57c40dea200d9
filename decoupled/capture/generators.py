"""The random generators that a user's code draws from: those that it holds, and the global ones."""

import random
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch

from decoupled.seeds import seed_globals

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)


def get_state(generator: Any) -> Any:
    """As a tensor or as plain data. It is None for anything that has no such state."""
    if isinstance(generator, np.random.Generator):
        return _with_lists(generator.bit_generator.state)
    if isinstance(generator, np.random.RandomState):
        return _with_lists(generator.get_state(legacy=False))
    if isinstance(generator, random.Random) and not isinstance(generator, random.SystemRandom):
        return generator.getstate()
    return generator.get_state() if isinstance(generator, torch.Generator) else None


def set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    else:
        (generator.setstate if isinstance(generator, random.Random) else generator.set_state)(state)


def reseed(generator: Any, seed: int) -> None:
    if isinstance(generator, np.random.Generator):
        set_state(generator, type(generator.bit_generator)(seed).state)
    else:
        (generator.manual_seed if isinstance(generator, torch.Generator) else generator.seed)(seed)


class Globals(AbstractContextManager["Globals"]):
    """Python's, NumPy's and PyTorch's global generators, as they stood when this was made.

    As a context manager, it puts them back at the end.
    """

    def __init__(self) -> None:
        self._python, self._numpy = random.getstate(), np.random.get_state()
        self._torch = torch.get_rng_state()

    @staticmethod
    def seed(seed: int) -> None:
        seed_globals(seed)
        torch.default_generator.manual_seed(seed)

    def were_used(self) -> bool:
        return self._key() != Globals()._key()

    def __exit__(self, *error: object) -> None:
        random.setstate(self._python)
        np.random.set_state(self._numpy)
        torch.set_rng_state(self._torch)

    def _key(self) -> tuple[object, ...]:
        numpy: Any = self._numpy
        return self._python, numpy[1].tobytes(), numpy[2:], self._torch.numpy().tobytes()


def _with_lists(state: Any) -> Any:
    if isinstance(state, dict):
        return {key: _with_lists(value) for key, value in state.items()}
    return state.tolist() if isinstance(state, np.ndarray) else state
