"""The arithmetic of `corrected`: a synthetic gradient now, and two later corrections to it.

    update(t) = own(t) + λ_near M[near - own](t - lag) + λ_true M[true - near](t - D)

own is the gradient from the group's local head, near that from the next group's head, and true
that from the loss, which is D steps late. own and near are each scaled by their trust, and M is a
running mean. Gradients here are flat: all of a group's parameters in one vector.
"""

import torch
from torch import Tensor

from decoupled.tensors import State

DECAY = 0.95  # of the controller's sums, for each corrected batch
POOR = 0.1  # an estimate that explains less than this is of no use alone
_TINY = 1e-37


class Source:
    """One late estimate of the gradient, as a correction to the estimate before it.

    Only a slowly changing bias can be mended late, so the residuals are smoothed. λ asks whether
    their mean, as it stood when a batch went forward, foretold the residual that the batch brought.
    Tensors are replaced and never changed, since batches in flight hold on to them.
    """

    def __init__(self, state: State) -> None:
        self._state = state

    @property
    def mean(self) -> Tensor:
        return self._state["mean"]

    @staticmethod
    def start(like: Tensor) -> State:
        """`sums` are the running <residual, mean then> and |mean then|², and `step` is that of
        the last batch seen."""
        return {"mean": torch.zeros_like(like), "sums": like.new_zeros(2), "step": -1}

    def observe(self, step: int, residual: Tensor, mean_then: Tensor | None, rate: float) -> None:
        if mean_then is not None:
            mean_then = mean_then.to(residual.dtype)
            _track(self._state, [residual @ mean_then, mean_then @ mean_then])
        self._state |= {"mean": self.mean.lerp(residual, rate), "step": step}

    def weight(self, setting: float | str, before: "Agreement", discount: float = 1.0) -> Tensor:
        """λ. An adaptive one is at most `discount`, but 1 if the estimate `before` is poor."""
        sums = self._state["sums"]
        if not isinstance(setting, str):
            return sums.new_full((), setting)
        factor = (sums[0] / sums[1].clamp(min=_TINY)).clamp(0, 1)
        return torch.where(before.is_poor(), 1.0, factor * discount)


class Agreement:
    """How well an estimate of the gradient has matched the best one that came back."""

    def __init__(self, state: State) -> None:
        self._state = state

    @staticmethod
    def start(like: Tensor) -> State:
        return {"sums": like.new_zeros(3)}

    @property
    def sums(self) -> Tensor:
        """The running <estimate, best>, |estimate|² and |best|²."""
        return self._state["sums"]

    def observe(self, estimate: Tensor, best: Tensor) -> None:
        _track(self._state, [estimate @ best, estimate @ estimate, best @ best])

    def trust(self) -> Tensor:
        """The least-squares factor of the estimate on the best one; 1 until there is one."""
        return torch.where(self.sums[1] > 0, self.sums[0] / self.sums[1], 1.0).clamp(0, 1)

    def explained(self) -> Tensor:
        return self.trust() * self.sums[0] / self.sums[2].clamp(min=_TINY)

    def is_poor(self) -> Tensor:
        return (self.sums[2] > 0) & (self.explained() < POOR)


def _track(state: State, products: list[Tensor]) -> None:
    """Take a batch into the running sums, unless its products overflow."""
    batch = torch.stack(products)
    state["sums"] = batch.lerp(state["sums"], DECAY).where(batch.isfinite().all(), state["sums"])
