"""Every generator that an environment may draw from: the global ones, and those that it holds."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from gymnasium import spaces

GENERATORS = (
    spaces.Space,
    np.random.Generator,
    np.random.RandomState,
    random.Random,
    torch.Generator,
)


def reseed(source: Any, seed: int) -> None:
    """One of `GENERATORS`, in place."""
    if isinstance(source, np.random.Generator):
        source.bit_generator.state = type(source.bit_generator)(seed).state
    elif isinstance(source, torch.Generator):
        source.manual_seed(seed)
    else:
        source.seed(seed)


class Globals:
    """Python's, NumPy's and PyTorch's global generators, as they stood when this was made."""

    def __init__(self) -> None:
        self._python, self._numpy = random.getstate(), np.random.get_state()
        self._torch = torch.get_rng_state()

    @staticmethod
    def seed(seed: int) -> None:
        random.seed(seed)
        np.random.seed(seed % 2**32)
        torch.default_generator.manual_seed(seed)

    def were_used(self) -> bool:
        return self._key() != Globals()._key()

    def restore(self) -> None:
        random.setstate(self._python)
        np.random.set_state(self._numpy)
        torch.set_rng_state(self._torch)

    def _key(self) -> tuple[object, ...]:
        numpy: Any = self._numpy
        return self._python, numpy[1].tobytes(), numpy[2:], self._torch.numpy().tobytes()


@contextmanager
def borrowed_globals() -> Iterator[None]:
    """Whatever is seeded or drawn inside, the caller's draws go on as they would have."""
    before = Globals()
    try:
        yield
    finally:
        before.restore()
