"""Every random draw is a function of (seed, purpose, index), never of what was drawn before."""

import random
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


def generator(seed: int, purpose: str, *index: int) -> np.random.Generator:
    key = (zlib.crc32(purpose.encode()), *index)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


@contextmanager
def seeded_torch(draws: np.random.Generator, device: torch.device | None = None) -> Iterator[None]:
    """Seed PyTorch's global generators for code that uses them, and put them back afterwards."""
    generators = [torch.default_generator]
    if device is not None and device.type == "cuda" and torch.cuda.is_initialized():
        generators.append(torch.cuda.default_generators[device.index])
    states = [each.get_state() for each in generators]
    for each in generators:
        each.manual_seed(int(draws.integers(2**63)))
    try:
        yield
    finally:
        for each, state in zip(generators, states, strict=True):
            each.set_state(state)


@contextmanager
def seeded(draws: np.random.Generator, device: torch.device | None = None) -> Iterator[None]:
    """The same for every global generator: a user's code may draw from any."""
    with seeded_torch(draws, device), seeded_globals(int(draws.integers(2**63))):
        yield


def seed_globals(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed % 2**32)


@contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """The same for Python's and NumPy's global generators."""
    python, numpy = random.getstate(), np.random.get_state()
    seed_globals(seed)
    try:
        yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
