"""The random generators that a user's code draws from: those that it holds, and the global ones."""

import ctypes
import random
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch

from decoupled.seeds import seed_globals

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)
_TWISTER_BYTES = 4 * (624 + 1)  # the Mersenne Twister's words, and its place among them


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
        self._python, self._numpy = random.getstate(), np.random.get_state(legacy=False)
        self._torch, self._twister = torch.get_rng_state(), _twister()

    @staticmethod
    def seed(seed: int) -> None:
        seed_globals(seed)
        torch.default_generator.manual_seed(seed)

    def were_used(self) -> bool:
        """Whether any has been drawn from since. This is asked at each time step, so NumPy's slow
        `get_state` is called only if it held a spare normal number, which it hands out with no
        change to its bit generator."""
        is_same = random.getstate() == self._python and torch.get_rng_state().equal(self._torch)
        if self._numpy["has_gauss"] and not np.random.get_state(legacy=False)["has_gauss"]:
            return True
        return not is_same or _twister() != self._twister

    def __exit__(self, *error: object) -> None:
        random.setstate(self._python)
        np.random.set_state(self._numpy)
        torch.set_rng_state(self._torch)


def _twister() -> bytes:
    """The state of NumPy's global bit generator. The usual kind's is read in place."""
    generator = np.random.mtrand.get_bit_generator()
    if type(generator) is not np.random.MT19937:
        return repr(_with_lists(generator.state)).encode()
    return ctypes.string_at(generator.ctypes.state_address, _TWISTER_BYTES)


def _with_lists(state: Any) -> Any:
    if isinstance(state, dict):
        return {key: _with_lists(value) for key, value in state.items()}
    return state.tolist() if isinstance(state, np.ndarray) else state
