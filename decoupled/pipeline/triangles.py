"""A matrix that is symmetric but for rounding, as gᵀg is, in five eighths of its bytes.

Nothing is lost. The upper triangle is kept as it is. Each number of the lower one is kept as one
byte, which is the difference between its bits and those of its mirror image.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_SIDES = range(64, 2049)  # a smaller matrix saves little, and a larger one is a costly copy
_FAR = -128  # in place of a difference that does not fit a byte
_MOST_FAR = 0.25  # of the differences; with more, too little is saved


class Triangles(NamedTuple):
    """The numbers' bits, as integers."""

    upper: Tensor
    differences: Tensor
    far: Tensor  # the numbers of the lower triangle whose differences are `_FAR`


def fold(matrix: Tensor) -> Triangles | None:
    """None for any other tensor."""
    is_square = matrix.ndim == 2 and len(matrix) == matrix.shape[1]
    if not (is_square and matrix.dtype is torch.float32 and len(matrix) in _SIDES):
        return None
    bits = matrix.view(torch.int32)
    # The first row alone rules out most matrices.
    if _is_far(bits[:, 0] - bits[0]).float().mean() > _MOST_FAR:
        return None
    mask = _upper_mask(len(bits), bits.device)
    upper, lower = bits[mask], bits.T[mask]
    is_far = _is_far(differences := lower - upper)
    if is_far.float().mean() > _MOST_FAR:
        return None
    return Triangles(upper, differences.masked_fill_(is_far, _FAR).to(torch.int8), lower[is_far])


def unfold(triangles: Triangles, side: int) -> Tensor:
    upper, differences, far = triangles
    if side not in _SIDES or not len(upper) == len(differences) == side * (side + 1) // 2:
        raise ValueError("a triangle does not fill its matrix")
    lower = upper + differences
    lower[differences == _FAR] = far
    bits, mask = upper.new_empty(side, side), _upper_mask(side, upper.device)
    bits[mask], bits.T[mask] = upper, lower
    return bits.view(torch.float32)


def _is_far(differences: Tensor) -> Tensor:
    return (differences <= _FAR) | (differences >= -_FAR)


def _upper_mask(side: int, device: torch.device) -> Tensor:
    return torch.ones(side, side, dtype=torch.bool, device=device).triu_()
