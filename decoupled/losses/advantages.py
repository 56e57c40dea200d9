"""Discounted returns. Arrays are [time, sequences], and zero after a sequence's end."""

import numpy as np


def discounted_sums(
    rewards: np.ndarray, discount: float, ends: np.ndarray | None = None
) -> np.ndarray:
    """`ends` marks each episode's last time step, where a sequence holds several episodes."""
    sums = rewards.copy()
    for t in reversed(range(len(sums) - 1)):
        sums[t] += discount * (sums[t + 1] if ends is None else sums[t + 1] * ~ends[t])
    return sums


def standardised_returns(rewards: np.ndarray, valid: np.ndarray, discount: float) -> np.ndarray:
    returns = discounted_sums(rewards, discount)
    return (returns - returns[valid].mean()) / (returns[valid].std() + 1e-8)
