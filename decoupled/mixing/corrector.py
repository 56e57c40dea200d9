"""The arithmetic of `corrected`: a synthetic gradient now, and two later corrections to it.

    update(t) = own(t) + λ_near M[near - own](t - lag) + λ_true M[true - near](t - D)

Here own and near are each scaled by their trust.
Gradients here are flat: all of a group's parameters in one vector.
"""

from typing import Literal

import torch
from msgspec import Struct
from torch import Tensor

DECAY = 0.95  # of the controller's sums, for each corrected batch
POOR = 0.1  # an estimate that explains less than this is of no use alone
_TINY = 1e-37


class Source(Struct):
    """One late estimate of the gradient, as a correction to the estimate before it.

    Only a slowly changing bias can be mended late, so the residuals are smoothed. λ asks whether
    their mean, as it stood when a batch went forward, foretold the residual that the batch brought.
    Tensors are replaced and never changed, since batches in flight hold on to them.
    """

    mean: Tensor
    sums: Tensor  # running <residual, mean then> and |mean then|²
    step: int = -1  # of the last batch seen

    @classmethod
    def start(cls, like: Tensor) -> "Source":
        return cls(torch.zeros_like(like), like.new_zeros(2))

    def observe(self, step: int, residual: Tensor, mean_then: Tensor, rate: float) -> None:
        batch = torch.stack([residual @ mean_then, mean_then @ mean_then])
        self.sums = batch.lerp(self.sums, DECAY)
        self.mean = self.mean.lerp(residual, rate)
        self.step = step

    def weight(
        self, setting: float | Literal["adaptive"], before: "Agreement", discount: float = 1.0
    ) -> Tensor:
        """λ. An adaptive one is at most `discount`, but 1 if the estimate `before` is poor."""
        if setting != "adaptive":
            return self.sums.new_full((), setting)
        factor = (self.sums[0] / self.sums[1].clamp(min=_TINY)).clamp(0, 1)
        return torch.where(before.is_poor(), 1.0, factor * discount)


class Agreement(Struct):
    """How well an estimate of the gradient has matched the best one that came back."""

    sums: Tensor  # running <estimate, best>, |estimate|² and |best|²

    def observe(self, estimate: Tensor, best: Tensor) -> None:
        batch = torch.stack([estimate @ best, estimate @ estimate, best @ best])
        self.sums = batch.lerp(self.sums, DECAY)

    def trust(self) -> Tensor:
        """The least-squares factor of the estimate on the best one; 1 until there is one."""
        return torch.where(self.sums[1] > 0, self.sums[0] / self.sums[1], 1.0).clamp(0, 1)

    def explained(self) -> Tensor:
        return self.trust() * self.sums[0] / self.sums[2].clamp(min=_TINY)

    def is_poor(self) -> Tensor:
        return (self.sums[2] > 0) & (self.explained() < POOR)
