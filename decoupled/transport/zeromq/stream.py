"""Bytes that reach a peer once and in order, on paths that may lose any packet.

Bytes are numbered, and kept until they are acknowledged. Every packet, even an empty one, says how
far its sender has sent and received. A path keeps its packets in order, so a receiver that finds
the sender ahead of it knows that some were lost, and says so. The sender then goes back to the last
byte acknowledged, and begins a new epoch, so that it answers the news of one gap only once.
No timer is needed, and neither end has to know which connection dropped.
"""

import math
import struct
from collections import deque
from collections.abc import Iterable, Iterator

from decoupled.transport.codec import MalformedError

# The epoch, the peer's last epoch with a gap, bytes sent before this packet, bytes received, the
# sender's clock, and the peer's clock as last heard plus the time since.
_STATE = struct.Struct("<IIQQdd")
# The window is the most that may be unacknowledged. It follows the path's rate, so that about
# `_QUEUE` seconds of bytes wait in front of a heartbeat or a failing process's reason.
_FIRST_WINDOW, _LEAST_WINDOW, _MOST_WINDOW = 1 << 18, 1 << 15, 1 << 26
_QUEUE = 0.25
# Only a whole packet counts as a sign of life, so one must take a small part of that time.
_PIECES_A_WINDOW, _LARGEST_PIECE = 16, 1 << 18
# Fewer bytes cannot stall the sender, so their acknowledgement waits for the next packet.
_WORTH_AN_ANSWER = _LEAST_WINDOW // 4
_MEMORY = 10.0  # seconds for which the shortest round trip is remembered, at least


class Stream:
    """One end of the traffic between two nodes. It has no sockets and reads no clock."""

    def __init__(self) -> None:
        self.written = self.acknowledged = self.received = 0
        self.setbacks = 0  # times that it has gone back since a byte was last acknowledged
        self._sent, self._window = 0, _FIRST_WINDOW
        self._unsent: deque[memoryview] = deque()
        self._unacknowledged: deque[memoryview] = deque()
        self._epoch, self._gap = 1, 0
        self._owes_answer, self._reported = False, 0
        self._clock_offset = math.nan
        self._shortest, self._forget_at = [math.inf, math.inf], 0.0

    @property
    def round_trip(self) -> float:
        """The shortest of late, in seconds, which leaves out queues. Infinite until it is known."""
        return min(self._shortest)

    def forget_round_trip(self) -> None:
        self._shortest = [math.inf, math.inf]

    def write(self, parts: Iterable[bytes | memoryview]) -> None:
        """They are not copied, and must not change."""
        for part in filter(len, parts):
            self._unsent.append(memoryview(part))
            self.written += len(part)

    def packets(self, now: float, *, at_least_one: bool) -> Iterator[list[bytes | memoryview]]:
        """What to send now, each in parts."""
        is_due, self._owes_answer = at_least_one or self._owes_answer, False
        size = min(self._window // _PIECES_A_WINDOW, _LARGEST_PIECE)
        while (has_room := self._sent - self.acknowledged < self._window) or is_due:
            piece = _take(self._unsent, size * has_room)
            if not (piece or is_due):
                return
            clocks = now, now + self._clock_offset
            state = _STATE.pack(self._epoch, self._gap, self._sent, self.received, *clocks)
            self._unacknowledged += piece
            self._sent += sum(map(len, piece))
            is_due, self._reported = False, self.received
            yield [state, *piece]

    def read(self, packet: memoryview, now: float) -> memoryview:
        """Take in a packet from the peer. Returns the bytes in it that come next, if any."""
        if len(packet) < _STATE.size:
            raise MalformedError("a packet is cut short")
        epoch, gap, offset, acknowledged, stamp, echo = _STATE.unpack_from(packet)
        if acknowledged > self.written:
            raise MalformedError("it acknowledges bytes that were never sent")
        self._clock_offset = stamp - now
        if (delay := now - echo) >= 0:  # it is NaN until the peer has heard from this end
            self._note_delay(delay, now)
        if acknowledged > self.acknowledged:
            self._advance(acknowledged, is_queued=delay > self.round_trip + _QUEUE)
        if gap == self._epoch:
            self._go_back()
        piece = packet[_STATE.size :]
        if offset > self.received:
            self._owes_answer |= epoch > self._gap
            self._gap = max(self._gap, epoch)
            return piece[:0]
        piece = piece[self.received - offset :]
        self.received += len(piece)
        self._owes_answer |= self.received - self._reported >= _WORTH_AN_ANSWER
        return piece

    def _note_delay(self, delay: float, now: float) -> None:
        if now > self._forget_at:
            self._shortest, self._forget_at = [self._shortest[1], math.inf], now + _MEMORY
        self._shortest[1] = min(self._shortest[1], delay)

    def _advance(self, acknowledged: int, *, is_queued: bool) -> None:
        count, in_flight = acknowledged - self.acknowledged, self._sent - self.acknowledged
        _take(self._unacknowledged, count)
        _take(self._unsent, count - in_flight)  # bytes that had arrived before it went back
        self.acknowledged, self._sent = acknowledged, max(self._sent, acknowledged)
        self.setbacks = 0
        if is_queued:
            self._window = max(self._window - count // 2, _LEAST_WINDOW)
        elif 2 * in_flight >= self._window:
            self._window = min(self._window + count, _MOST_WINDOW)

    def _go_back(self) -> None:
        """The next path may be slower, so the window starts small again."""
        self._unsent.extendleft(reversed(self._unacknowledged))
        self._unacknowledged.clear()
        self._sent, self._epoch = self.acknowledged, self._epoch + 1
        self._window = max(min(self._window // 2, _FIRST_WINDOW), _LEAST_WINDOW)
        self.setbacks += 1


def _take(queue: deque[memoryview], count: int) -> list[memoryview]:
    """Remove up to that many bytes from the front."""
    taken = []
    while queue and count > 0:
        if len(part := queue.popleft()) > count:
            queue.appendleft(part[count:])
        taken.append(part[:count])
        count -= len(taken[-1])
    return taken
