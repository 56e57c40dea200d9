"""Slow links on one machine: `emulate.link_mbit` and `emulate.link_ms`."""

import heapq
import itertools
import time
from collections import defaultdict

from decoupled.config.settings import EmulateConfig
from decoupled.tensors import map_tensors
from decoupled.transport.codec import Envelope


class SlowLinks:
    """The sender works out when a message would arrive, and the receiver holds it until then.

    Each direction of each link carries one message at a time.
    """

    def __init__(self, settings: EmulateConfig) -> None:
        self._delay, self._rate = settings.link_ms / 1000, settings.link_mbit * 1e6 / 8
        self._free_at: dict[int, float] = defaultdict(float)
        self._held: list[tuple[float, int, Envelope]] = []
        self._serial = itertools.count()

    def due(self, peer: int, content: object) -> float:
        """For the tensors of a message that is sent now. 0 if links are not slowed."""
        if not (self._delay or self._rate):
            return 0.0
        sizes: list[int] = []
        map_tensors(lambda tensor: sizes.append(tensor.nbytes), content)
        start = max(time.time(), self._free_at[peer])
        self._free_at[peer] = start + (sum(sizes) / self._rate if self._rate else 0.0)
        return self._free_at[peer] + self._delay

    def hold(self, envelope: Envelope) -> None:
        heapq.heappush(self._held, (envelope.due, next(self._serial), envelope))

    def wait(self) -> float | None:
        """Seconds until the next message is due, if any is held."""
        return max(0.0, self._held[0][0] - time.time()) if self._held else None

    def release(self) -> Envelope:
        return heapq.heappop(self._held)[2]
