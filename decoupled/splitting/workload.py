"""All that each group does with a batch, counted in its blocks' costs."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

from decoupled.splitting.partition import most_even

# A split also decides what is learnt at a lag, so an even one gives way only to a clear gain.
_WORTH = 1.1


class Workload(NamedTuple):
    """A group's work is `passes` times the cost of its blocks, and the `extra` at its end."""

    costs: Sequence[float]  # of each block's forward pass
    passes: Sequence[float]  # for each group
    # By the number of blocks up to a group's end: its local head's work, or the reward model's.
    extra: Sequence[float]

    def of(self, split: Sequence[int]) -> list[float]:
        """Each group's work."""
        bounds = pairwise(accumulate(split, initial=0))
        return [
            passes * sum(self.costs[start:stop]) + self.extra[stop]
            for passes, (start, stop) in zip(self.passes, bounds, strict=True)
        ]

    def improve(self, split: tuple[int, ...]) -> tuple[int, ...]:
        """The split whose busiest group has least to do, unless `split` is nearly as good."""
        is_uniform = len(set(self.passes)) == 1 and not any(self.extra)
        if is_uniform or len(split) in (1, len(self.costs)):
            return split
        best = most_even(self.costs, self.passes, self.extra)
        return best if max(self.of(split)) > _WORTH * max(self.of(best)) else split
