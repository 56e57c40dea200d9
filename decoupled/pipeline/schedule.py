"""Which batch's parts a group applies at each of its steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from decoupled.errors import FatalError


class Due(NamedTuple):
    """A number of batches for each part of the gradient."""

    own: int
    near: int
    late: int


@dataclass(frozen=True)
class Schedule:
    """For three groups at lag 1, these are the batches whose parts are applied at step t:

             forward, own    near     late
    group 0       t          t - 1    t - 3
    group 1       t          t - 1    t - 2
    group 2       t                   t - 1
    """

    ages: Due  # how many steps after its forward pass a batch's part is applied
    early: bool  # otherwise all parts are merged into the late one
    order: str = "fixed"  # `schedule.order`
    together: int = 1  # at lag 0, the batches that may be under way at once

    def fixed(self, step: int, forwarded: int) -> Due:
        """The batches whose parts are applied by the end of a step."""
        return Due(*(min(step + 1 - age, forwarded) for age in self.ages))

    def eager(self, fixed: Due, synthetic: int, true: int) -> Due:
        """All that has arrived, and at least what is due anyway."""
        arrived = min(synthetic, fixed.own), min(true, fixed.own)
        return Due(fixed.own, max(fixed.near, arrived[0]), max(fixed.late, arrived[1]))

    def replayed(self, fixed: Due, record: Sequence[tuple[int, int]], place: int) -> Due:
        if place >= len(record) or max(record[place]) > max(fixed.own, 0):
            raise FatalError(
                "schedule.record is not that of a run with these steps, lag and groups"
            )
        return self.eager(fixed, *record[place])
