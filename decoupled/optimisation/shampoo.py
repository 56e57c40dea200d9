"""Shampoo for any block: whitened momentum for matrices, and AdamW for the rest."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from decoupled.optimisation.matrices import Matrices, as_one_matrix, matrices_among
from decoupled.tensors import Named, join

_STEP = 0.2  # the root mean square of an update, which is about Adam's, so one rate suits both
_WIDEST = 1024  # a longer side is not whitened, since its eigenvectors would cost more than a step


def shampoo(
    parameters: Named,
    embeddings: Collection[str],
    as_matrices: Matrices | None,
    lr: float,
    *,
    momentum: float = 0.93,
    decay: float = 0.95,
    damping: float = 0.006,
    every: int = 32,
    weight_decay: float = 0.0,
    **others: Any,
) -> list[Optimizer]:
    """The keyword arguments are `optimiser.options`: those of `Shampoo`, and `others` for AdamW."""
    if not (0 <= momentum < 1 and 0 <= decay <= 1):
        raise ValueError("momentum must be from 0 to below 1, and decay from 0 to 1")
    if not (damping > 0 and isinstance(every, int) and every >= 1):
        raise ValueError("damping must be above 0, and every a whole number from 1")
    stacks, rest = matrices_among(parameters, embeddings, as_matrices)
    settings = {"lr": lr, "momentum": momentum, "decay": decay, "damping": damping, "every": every}
    adam: dict[str, Any] = {"betas": (momentum, 0.999), "fused": "foreach" not in others} | others
    return [
        Shampoo(stacks, settings | {"weight_decay": weight_decay}, as_matrices or as_one_matrix),
        torch.optim.AdamW([{"params": rest}], lr, weight_decay=weight_decay, **adam),
    ]


class Shampoo(Optimizer):
    """Shampoo (Gupta et al., 2018), with the square roots of Morwani et al. (2024).

    For a matrix with the gradient G and Nesterov's momentum M, a step goes along

        L^(-1/2) M R^(-1/2),    L ← decay L + G Gᵀ,    R ← decay R + Gᵀ G.

    Directions in which the gradient is mostly noise are thus damped. The roots are taken anew
    `every` so many steps, with `damping` times the mean eigenvalue added to each eigenvalue.
    """

    def __init__(self, parameters: list[Tensor], defaults: dict[str, Any], split: Matrices) -> None:
        super().__init__([{"params": parameters}], defaults)
        self._split = split

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        for p in group["params"]:
            if p.grad is None:
                continue
            state, gradient = self.state[p], p.grad.to(torch.promote_types(p.dtype, torch.float32))
            if not state:
                state.update(count=0, mean=torch.zeros_like(gradient))
            mean = state["mean"].lerp_(gradient, 1 - group["momentum"])
            ahead = gradient.lerp(mean, group["momentum"])
            stacks = enumerate(zip(self._split(gradient), self._split(ahead), strict=True))
            pieces = [_update(state, group, k, *pair).flatten() for k, pair in stacks]
            if group["weight_decay"]:
                p.mul_(1 - group["lr"] * group["weight_decay"])
            p.sub_(join(pieces).view(p.shape), alpha=group["lr"])
            state["count"] += 1


def _update(
    state: dict[str, Any], group: dict[str, Any], stack: int, gradient: Tensor, ahead: Tensor
) -> Tensor:
    """For one stack of matrices, [matrices, rows, columns]."""
    moves = ahead.sign().abs_()  # a weight that has had no gradient, such as a masked one, stays
    for side, g in (("left", gradient), ("right", gradient.mT)):
        if not 1 < g.shape[1] <= _WIDEST:
            continue
        products, root = f"{side} {stack}", f"{side} root {stack}"
        if products not in state:
            state[products] = g.new_zeros(len(g), g.shape[1], g.shape[1])
        state[products].baddbmm_(g, g.mT, beta=group["decay"])
        if state["count"] % group["every"] == 0:
            state[root] = _inverse_root(state[products], group["damping"])
        ahead = state[root].bmm(ahead) if side == "left" else ahead.bmm(state[root])
    ahead = ahead * moves
    norms = torch.linalg.vector_norm(ahead, dim=(1, 2), keepdim=True).clamp_(min=1e-20)
    return ahead.mul_(_STEP * ahead[0].numel() ** 0.5 / norms)


def _inverse_root(products: Tensor, damping: float) -> Tensor:
    """Each matrix is first scaled to a mean eigenvalue of 1. One that is zero or not finite
    whitens nothing, so that a NaN reaches the weights and is reported like any other."""
    mean = products.diagonal(0, 1, 2).mean(1)[:, None, None]
    damped = (products / mean).nan_to_num_(0, 0, 0)
    damped.diagonal(0, 1, 2).add_(damping)
    values, vectors = torch.linalg.eigh(damped)
    return (vectors * values.clamp_(min=damping).rsqrt_()[:, None]).bmm(vectors.mT)
