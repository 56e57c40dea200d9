"""Which rows of its source each neuron of a layer reads, and where its weights lie."""

from collections.abc import Sequence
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
        return self.height(predictor=predictor) * self.columns

    @cached_property
    def columns(self) -> int:
        """Of all the neurons' matrices together."""
        return sum(neurons * columns for neurons, columns in self._shapes)

    def matrices(self, weights: Tensor) -> list[Tensor]:
        """Views of flat weights, one [neurons, height, inputs + 1] for each bank."""
        height = weights.shape[0] // self.columns
        pieces = weights.split_with_sizes([a * height * b for a, b in self._shapes])
        return [x.view(a, height, b) for x, (a, b) in zip(pieces, self._shapes, strict=True)]

    def inputs(self, gathered: Tensor) -> list[Tensor]:
        """Views of [columns, samples], one [neurons, inputs + 1, samples] for each bank."""
        pieces = gathered.split_with_sizes([a * b for a, b in self._shapes])
        return [x.view(a, b, -1) for x, (a, b) in zip(pieces, self._shapes, strict=True)]

    def by_bank(self, tensor: Tensor) -> Sequence[Tensor]:
        """Views of [neurons, ...], one for each bank."""
        return tensor.split_with_sizes([neurons for neurons, _ in self._shapes])

    def check_rows(self) -> None:
        """Stored wiring comes from a file, and compiled kernels follow it without looking."""
        if any(bank.min() < 0 or bank.max() >= self.sources for bank in self.banks):
            raise ValueError(f"the wiring reads rows outside 0 to {self.sources - 1}")

    @cached_property
    def rows(self) -> Tensor:
        """[columns]: the row that each column reads, where row `sources` is the bias's 1."""
        pad = torch.nn.functional.pad
        return torch.cat([pad(bank, (0, 1), value=self.sources).flatten() for bank in self.banks])

    @cached_property
    def readers(self) -> tuple[Tensor, Tensor]:
        """The reverse of `rows`: the columns that read the source, sorted by their row, and how
        many of them come before each row, [sources + 1]."""
        rows, columns = self.rows.sort(stable=True)
        every = torch.arange(self.sources + 1, device=rows.device)
        return columns[: self.columns - self.neurons], torch.searchsorted(rows, every)

    @cached_property
    def _shapes(self) -> list[tuple[int, int]]:
        return [(len(bank), bank.shape[1] + 1) for bank in self.banks]
