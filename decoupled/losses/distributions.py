"""From the network's outputs to actions, and to their probabilities."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid


class Policy(Protocol):
    outputs: int

    def sample(self, logits: np.ndarray, draws: np.random.Generator) -> np.ndarray:
        """[samples, parts of the action]."""

    def mode(self, logits: np.ndarray) -> np.ndarray:
        """The likeliest action, in the same form."""

    def assess(self, logits: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
        """Each sample's log π(action) and entropy."""


class Categorical:
    """One softmax for each part of the action. A logit of -inf rules a choice out."""

    def __init__(self, sizes: Sequence[int]) -> None:
        self.sizes, self.outputs = list(sizes), sum(sizes)
        self._parts = [
            slice(end - size, end) for size, end in zip(sizes, accumulate(sizes), strict=True)
        ]

    def sample(self, logits: np.ndarray, draws: np.random.Generator) -> np.ndarray:
        return self.mode(logits + draws.gumbel(size=logits.shape))

    def mode(self, logits: np.ndarray) -> np.ndarray:
        return np.array([logits[:, part].argmax(1) for part in self._parts]).T

    def assess(self, logits: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
        parts = [part.log_softmax(1) for part in logits.split(self.sizes, 1)]
        chosen = torch.cat([part.gather(1, action[:, k, None]) for k, part in enumerate(parts)], 1)
        log_pi = torch.cat(parts, 1)
        finite = log_pi.masked_fill(log_pi.isneginf(), 0)  # 0 log 0 = 0
        return chosen.sum(1), -(log_pi.exp() * finite).sum(1)


class Bernoulli:
    """One logit for each switch."""

    CERTAIN = 1e4  # stands for an infinite logit

    def __init__(self, size: int) -> None:
        self.outputs = size

    def sample(self, logits: np.ndarray, draws: np.random.Generator) -> np.ndarray:
        return self.mode(logits + draws.logistic(size=logits.shape))

    def mode(self, logits: np.ndarray) -> np.ndarray:
        return (logits > 0).astype(np.int64)

    def assess(self, logits: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
        logits = logits.clamp(-self.CERTAIN, self.CERTAIN)
        on, off = logsigmoid(logits), logsigmoid(-logits)
        return on.where(action > 0, off).sum(1), -(on.exp() * on + off.exp() * off).sum(1)


class Gaussian:
    """The outputs are each part's mean, and then each part's log deviation."""

    LOG_DEVIATION = (-5.0, 2.0)

    def __init__(self, size: int) -> None:
        self.outputs = 2 * size

    def sample(self, logits: np.ndarray, draws: np.random.Generator) -> np.ndarray:
        mean, log_deviation = np.split(np.nan_to_num(logits), 2, 1)
        deviation = np.exp(log_deviation.clip(*self.LOG_DEVIATION))
        return (mean + deviation * draws.standard_normal(mean.shape)).astype(logits.dtype)

    def mode(self, logits: np.ndarray) -> np.ndarray:
        return np.nan_to_num(logits[:, : self.outputs // 2])

    def assess(self, logits: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
        mean, log_deviation = logits.chunk(2, 1)
        log_deviation = log_deviation.clamp(*self.LOG_DEVIATION)
        spread = (log_deviation + math.log(2 * math.pi) / 2).sum(1)
        squares = ((action - mean) / log_deviation.exp()).square().sum(1)
        return -spread - squares / 2, spread + mean.shape[1] / 2
