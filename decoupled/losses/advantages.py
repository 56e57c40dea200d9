"""Returns and advantages. Arrays are [time, episodes], and zero after an episode's end."""

import numpy as np


def discounted_sums(rewards: np.ndarray, discount: float) -> np.ndarray:
    sums = rewards.copy()
    for t in reversed(range(len(sums) - 1)):
        sums[t] += discount * sums[t + 1]
    return sums


def standardised_returns(rewards: np.ndarray, valid: np.ndarray, discount: float) -> np.ndarray:
    returns = discounted_sums(rewards, discount)
    return (returns - returns[valid].mean()) / (returns[valid].std() + 1e-8)


def generalised_advantages(
    rewards: np.ndarray, values: np.ndarray, valid: np.ndarray, discount: float, gae: float
) -> np.ndarray:
    """GAE. `values` has one more row, and just after an episode's end it holds the value of the
    last observation if a time limit cut the episode, and 0 if it truly ended."""
    errors = rewards + discount * values[1:] - values[:-1]
    return discounted_sums(np.where(valid, errors, 0), discount * gae)
