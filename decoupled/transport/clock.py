"""The clock by which a peer's silence is judged."""

import time

_LONGEST_TICK = 0.5  # seconds


class AwakeClock:
    """It runs only while it is being ticked. So when a whole job is suspended, by Ctrl-Z, a
    scheduler or a closed lid, its processes do not take each other for dead."""

    def __init__(self) -> None:
        self.now, self._last = 0.0, time.monotonic()

    def tick(self) -> float:
        before, self._last = self._last, time.monotonic()
        self.now += min(self._last - before, _LONGEST_TICK)
        return self.now


def no_heartbeat(peer: str, node: str, timeout: float) -> str:
    return f"{peer} sent {node} no heartbeat for {timeout:g} s (frozen, or its link is cut)"
