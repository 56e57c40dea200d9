"""A step's statistics while they are still a tensor."""

from msgspec import Struct
from torch import Tensor

Statistics = dict[str, dict[str, float]]  # by block, then by name


class Gauges(Struct, frozen=True):
    keys: tuple[tuple[str, str], ...]  # each value's block and name
    values: Tensor

    def add_to(self, statistics: Statistics) -> None:
        for (block, name), number in zip(self.keys, self.values.tolist(), strict=True):
            statistics[block][name] = statistics[block].get(name, 0.0) + number
