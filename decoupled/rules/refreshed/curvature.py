"""How a gradient changes when the output that it belongs to moves: Δg ≈ s Δh C.

C is the running mean of gᵀg, for g as [rows, features]. For a mean log-likelihood it is the Fisher
matrix, and so stands for the curvature of all that follows. The factor s is fitted in `rule.py`.
"""

import torch
from torch import Tensor

from decoupled.seeds import generator
from decoupled.tensors import State, feature_axis

RATE = 0.05  # of the running mean
WIDEST = 1024  # a wider C costs more than the layers do, so it is kept as SᵀS
RANK = 256  # the rows of that sketch S


def as_rows(tensor: Tensor) -> Tensor:
    """[rows, features]. A row is a sample, or one position of one."""
    rows = tensor.movedim(feature_axis(tensor), -1)
    rows = rows.reshape(-1, rows.shape[-1] if rows.ndim > 1 else 1)
    return rows if rows.dtype is torch.float64 else rows.float()


def from_rows(rows: Tensor, like: Tensor) -> Tensor:
    axis = feature_axis(like)
    return rows.reshape(like.movedim(axis, -1).shape).movedim(-1, axis).to(like.dtype)


def size(features: int) -> int:
    """In bytes of float32. A sketch is updated by way of two more like it."""
    return 4 * features * (features if features <= WIDEST else 3 * RANK)


def fits(state: State, rows: Tensor) -> bool:
    """Whether there is a C, and for as many features as these rows have."""
    return "matrix" in state and state["matrix"].shape[1] == rows.shape[1]


def observe(state: State, g: Tensor, step: int) -> None:
    """Take in one batch's gradient. C is `unit`² times `matrix`, so that no square overflows."""
    features = g.shape[1]
    if not fits(state, g):
        matrix = g.new_zeros(features if features <= WIDEST else RANK, features)
        state |= {"matrix": matrix, "unit": g.new_zeros(()), "seen": 0}
    state["seen"] += 1
    rate, tiny = max(RATE, 1 / state["seen"]), torch.finfo(g.dtype).tiny
    unit = torch.maximum(g.abs().amax(), state["unit"] * (1 - rate) ** 0.5).clamp(min=tiny)
    kept, g = (1 - rate) ** 0.5 * state["unit"] / unit, g / unit
    if features <= WIDEST:
        state["matrix"].mul_(kept.square()).addmm_(g.T, g, alpha=rate)
    else:  # Each row joins one of the sketch's with a random sign, so SᵀS is right on average.
        draws = generator(0, "sketch", step)
        signs = torch.from_numpy(draws.choice([-1.0, 1.0], (len(g), 1))).to(g)
        slots = torch.from_numpy(draws.permutation(-(-len(g) // RANK) * RANK)).to(g.device)
        padded = torch.cat([g * signs, g.new_zeros(len(slots) - len(g), features)])
        state["matrix"].mul_(kept).add_(
            padded[slots].view(-1, RANK, features).sum(0), alpha=rate**0.5
        )
    state["unit"] = unit


def times(state: State, moved: Tensor) -> Tensor:
    """Δh C, in units of `unit`²."""
    matrix = state["matrix"]
    return moved @ matrix if matrix.shape[1] <= WIDEST else moved @ matrix.T @ matrix
