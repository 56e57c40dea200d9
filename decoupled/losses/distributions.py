"""Distributions of actions, given `logits` of shape [samples, outputs].

`sample` draws actions and `mode` gives the likeliest, both as [samples, parts of the action].
`assess` gives each sample's log π(action) and entropy.
"""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np
import torch
from msgspec import Struct
from torch import Tensor
from torch.nn.functional import logsigmoid

from decoupled.tensors import Gradients

_CERTAIN = 1e4  # stands for an infinite logit
_LOG_DEVIATION = (-5.0, 2.0)  # the least and the most


class Categorical(Struct, tag=True):
    """One softmax for each part of the action. A logit of -inf rules a choice out."""

    sizes: list[int]

    @property
    def outputs(self) -> int:
        return sum(self.sizes)

    def sample(self, logits: np.ndarray, draws: np.random.Generator) -> np.ndarray:
        return self.mode(logits + draws.gumbel(size=logits.shape))

    def mode(self, logits: np.ndarray) -> np.ndarray:
        parts = pairwise(accumulate(self.sizes, initial=0))
        return np.array([logits[:, start:end].argmax(1) for start, end in parts]).T

    def assess(self, logits: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
        if self.sizes[1:]:
            log_pi = torch.cat([part.log_softmax(1) for part in logits.split(self.sizes, 1)], 1)
            action = action + action.new_tensor([0, *accumulate(self.sizes[:-1])])
        else:
            log_pi = logits.log_softmax(1)
        chosen = log_pi.gather(1, action)
        finite = log_pi.masked_fill(log_pi.isneginf(), 0)  # 0 log 0 = 0
        return chosen.sum(1), -(log_pi.exp() * finite).sum(1)


class Bernoulli(Struct, tag=True):
    """One logit for each switch."""

    outputs: int

    def sample(self, logits: np.ndarray, draws: np.random.Generator) -> np.ndarray:
        return self.mode(logits + draws.logistic(size=logits.shape))

    def mode(self, logits: np.ndarray) -> np.ndarray:
        return (logits > 0).astype(np.int64)

    def assess(self, logits: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
        logits = logits.clamp(-_CERTAIN, _CERTAIN)
        on, off = logsigmoid(logits), logsigmoid(-logits)
        return on.where(action > 0, off).sum(1), -(on.exp() * on + off.exp() * off).sum(1)


class Gaussian(Struct, tag=True):
    """The outputs are each part's mean, and then each part's log deviation."""

    outputs: int

    def sample(self, logits: np.ndarray, draws: np.random.Generator) -> np.ndarray:
        mean, log_deviation = np.split(np.nan_to_num(logits), 2, 1)
        deviation = np.exp(log_deviation.clip(*_LOG_DEVIATION))
        return (mean + deviation * draws.standard_normal(mean.shape)).astype(logits.dtype)

    def mode(self, logits: np.ndarray) -> np.ndarray:
        return np.nan_to_num(logits[:, : self.outputs // 2])

    def assess(self, logits: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
        mean, log_deviation = logits.chunk(2, 1)
        log_deviation = log_deviation.clamp(*_LOG_DEVIATION)
        spread = (log_deviation + math.log(2 * math.pi) / 2).sum(1)
        squares = ((action - mean) / log_deviation.exp()).square().sum(1)
        return -spread - squares / 2, spread + mean.shape[1] / 2


Distribution = Categorical | Bernoulli | Gaussian


def read_out(outputs: Sequence[Tensor], chosen: Sequence[int], dtype: torch.dtype) -> Tensor:
    """A network's logits and then any value, as one tensor. `chosen` numbers those among several
    outputs. A local head may give one tensor in their place."""
    if len(outputs) == 1 or not chosen:
        return outputs[0]
    return torch.cat([outputs[k].reshape(len(outputs[k]), -1).to(dtype) for k in chosen], 1)


def share_out(gradient: Tensor, outputs: Sequence[Tensor], chosen: Sequence[int]) -> Gradients:
    """The gradient at each of a network's outputs, from that at the tensor that `read_out` gave."""
    chosen = (0,) if len(outputs) == 1 or not chosen else chosen
    parts = gradient.split([outputs[k].shape[1:].numel() for k in chosen], 1)
    found = dict(zip(chosen, parts, strict=True))
    return tuple(
        torch.empty_like(x).copy_(found[k].reshape(x.shape)) if k in found else None
        for k, x in enumerate(outputs)
    )
