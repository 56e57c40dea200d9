"""Which batch's parts a group applies at each of its steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from decoupled.config.settings import ScheduleConfig
from decoupled.errors import FatalError


class Due(NamedTuple):
    """For each part, the number of batches whose part is applied by the end of a step."""

    own: int
    neighbour: int
    late: int


@dataclass(frozen=True)
class Schedule:
    settings: ScheduleConfig
    group: int
    groups: int
    episodic: bool

    @property
    def early(self) -> bool:
        """Otherwise all parts are merged into the late one."""
        return self.settings.early and self.settings.lag > 0

    def fixed(self, step: int, forwarded: int) -> Due:
        """Episodes are still being played when the next batch begins, so their own part waits."""
        lag = self.settings.lag
        ages = lag * self.episodic, lag, lag * (self.groups - self.group)
        return Due(*(min(step + 1 - age, forwarded) for age in ages))

    def eager(self, fixed: Due, synthetic: int, true: int) -> Due:
        """All that has arrived, and at least what is due anyway."""
        arrived = min(synthetic, fixed.own), min(true, fixed.own)
        return Due(fixed.own, max(fixed.neighbour, arrived[0]), max(fixed.late, arrived[1]))

    def replayed(self, fixed: Due, record: Sequence[tuple[int, int]], place: int) -> Due:
        if place >= len(record) or max(record[place]) > max(fixed.own, 0):
            raise FatalError(
                "schedule.record is not that of a run with these steps, lag and groups"
            )
        return self.eager(fixed, *record[place])


def batches_in_flight(settings: ScheduleConfig, groups: int, episodic: bool) -> int:
    """How far the coordinator runs ahead of the logits."""
    return settings.lag * (1 if episodic else groups) + 1
