"""Which rows of its source each neuron of a layer reads, and where its weights lie."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Wiring:
    """A layer's neurons, in one or two banks of equal fan-in.

    The weights are one flat tensor with a matrix for each neuron. It has a column for each input
    and then the bias, and the rows are the keys (whose bias stays zero) and then the maps, slot by
    slot. A predictor's matrix has the maps alone.
    """

    banks: tuple[Tensor, ...]  # each [neurons, inputs], of row numbers
    sources: int
    q: int
    slots: int
    residual: bool  # h = tanh(hbar) + the source's rows at the same neuron

    @cached_property
    def neurons(self) -> int:
        return sum(len(bank) for bank in self.banks)

    @cached_property
    def outputs(self) -> int:
        return self.neurons * self.q

    @cached_property
    def scale(self) -> float:
        """1 / sqrt(d), where d is the first bank's fan-in for every neuron."""
        return float(self.banks[0].shape[1] ** -0.5)

    def height(self, *, predictor: bool) -> int:
        return self.slots * (self.q + (0 if predictor else 1))

    def size(self, *, predictor: bool) -> int:
        return self.height(predictor=predictor) * self._columns

    def matrices(self, weights: Tensor) -> list[Tensor]:
        """Views of flat weights, one [neurons, height, inputs + 1] for each bank."""
        height = len(weights) // self._columns
        shapes = [(len(bank), height, bank.shape[1] + 1) for bank in self.banks]
        pieces = weights.split_with_sizes([a * b * c for a, b, c in shapes])
        return [piece.view(shape) for piece, shape in zip(pieces, shapes, strict=True)]

    def check_rows(self) -> None:
        """Stored wiring comes from a file, and compiled kernels follow it without looking."""
        if any(bank.min() < 0 or bank.max() >= self.sources for bank in self.banks):
            raise ValueError(f"the wiring reads rows outside 0 to {self.sources - 1}")

    @cached_property
    def with_bias(self) -> list[Tensor]:
        """Each bank's rows, flat, where row `sources` stands for the bias's 1."""
        pad = torch.nn.functional.pad
        return [pad(bank, (0, 1), value=self.sources).flatten() for bank in self.banks]

    @cached_property
    def _columns(self) -> int:
        return sum(bank.numel() + len(bank) for bank in self.banks)
