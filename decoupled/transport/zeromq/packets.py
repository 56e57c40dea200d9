"""What a tcp connection carries once a run has begun."""

import struct
from enum import IntEnum
from typing import NamedTuple

_LAYOUT = struct.Struct("<BQhh")


class Kind(IntEnum):
    """A packet's first byte. No hello or welcome, which are msgpack maps, begins with one."""

    STREAM = 1  # a piece of a `Stream`
    PROBE = 2  # nothing: it shows who is at the other end of a connection
    FAILURE = 3  # why the sender is about to exit; it overtakes the stream
    HEARD = 4  # the answer to FAILURE
    OVER = 5  # from the coordinator: this token is an earlier attempt's
    WAIT = 6  # from the coordinator: the hello is accepted, and other groups are still to join


class Label(NamedTuple):
    """The start of each packet."""

    kind: int
    token: int  # drawn for each attempt, so that no packet passes from one into the next
    sender: int
    receiver: int

    def on(self, *parts: bytes | memoryview) -> bytes:
        return b"".join([_LAYOUT.pack(*self), *parts])

    def reply(self, kind: Kind) -> bytes:
        return Label(kind, self.token, self.receiver, self.sender).on()


def label_of(packet: bytes) -> Label | None:
    is_packet = len(packet) >= _LAYOUT.size and min(Kind) <= packet[0] <= max(Kind)
    return Label(*_LAYOUT.unpack_from(packet)) if is_packet else None


def body_of(packet: bytes) -> memoryview:
    return memoryview(packet)[_LAYOUT.size :]
