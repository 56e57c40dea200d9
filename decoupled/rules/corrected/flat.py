"""A group's gradient as one flat, real vector."""

import math

import torch
from torch import Tensor

from decoupled.tensors import Named, State, read_back

_TAME = 2.0**30  # beyond this factor from 1, a product of two gradients may leave float32's range


class Flat:
    """Goes between named gradients and one vector, in a unit that keeps their squares finite.

    Its methods take the rule's `state`, where it keeps the unit, and the layout of each weight
    that has had a gradient: its number of sparse dimensions, which is 0 if it is dense.
    """

    def __init__(self, weights: Named) -> None:
        self._like = {name: value.new_empty(0) for name, value in weights.items()}
        self._shapes = {name: _real(value).shape for name, value in weights.items()}
        reals = [_real(value) for value in weights.values()] or [torch.empty(0)]
        dtype = torch.float64 if any(x.dtype is torch.float64 for x in reals) else torch.float32
        self.zero = reals[0].new_zeros(sum(map(math.prod, self._shapes.values())), dtype=dtype)

    def join(self, gradients: Named, state: State) -> Tensor:
        layouts = state.setdefault("layouts", {})
        layouts |= {name: g.sparse_dim() for name, g in gradients.items()}
        pieces = [
            _real(gradients[name].to_dense()).flatten()
            if name in gradients
            else self.zero[: shape.numel()]
            for name, shape in self._shapes.items()
        ]
        flat = torch.cat([self.zero[:0], *pieces])
        if "unit" not in state and len(flat):
            (peak,) = read_back(flat.abs().max()[None])
            is_wild = 0 < peak < math.inf and not 1 / _TAME < peak < _TAME
            state["unit"] = 2.0 ** math.frexp(peak)[1] if is_wild else 1.0
        return flat if state.get("unit", 1) == 1 else flat / state["unit"]

    def split(self, flat: Tensor, state: State) -> Named:
        """Only for the weights that have had a gradient, each laid out as its own was."""
        flat = flat if state.get("unit", 1) == 1 else flat * state["unit"]
        pieces = flat.split_with_sizes([shape.numel() for shape in self._shapes.values()])
        named, layouts = {}, state["layouts"]
        for (name, shape), piece in zip(self._shapes.items(), pieces, strict=True):
            if name in layouts:
                g = piece.view(shape)
                g = torch.complex(*g.unbind(-1)) if self._like[name].is_complex() else g
                named[name] = g.to_sparse(layouts[name]) if layouts[name] else g
        return named


def _real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
