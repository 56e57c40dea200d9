"""Returns and baselines. Rewards are [time, sequences], and zero after a sequence's end."""

from collections.abc import Sequence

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


def unexplained(target: np.ndarray, regressors: Sequence[np.ndarray]) -> np.ndarray:
    """The residual of a least-squares fit; all are [samples].

    It is found by Gram-Schmidt, since the rounding of NumPy's solver depends on its threads.
    """
    basis: list[np.ndarray] = []

    def residual(x: np.ndarray) -> np.ndarray:
        for unit in basis:
            x = x - unit * (unit * x).sum()
        return x

    for regressor in regressors:
        new = residual(regressor)
        if (square := (new**2).sum()) > 1e-12 * (regressor**2).sum():  # else it adds only rounding
            basis.append(new / np.sqrt(square))
    return residual(target)
