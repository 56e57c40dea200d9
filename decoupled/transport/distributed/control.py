"""The control connection to one peer: packets and heartbeats over Gloo."""

import struct
import threading
from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from functools import partial
from queue import Empty, SimpleQueue

import numpy as np
import torch
from torch import Tensor

from decoupled.pipeline.copies import Download
from decoupled.transport import codec
from decoupled.transport.clock import AwakeClock
from decoupled.transport.distributed.channels import GlooChannel

PACKET_BYTES = 1 << 21
# Sends are waited for, and their memory freed, once there are this many of them or of their bytes.
_UNSETTLED_SENDS, _UNSETTLED_BYTES = 64, 1 << 22
_PREFIX = struct.Struct("<B?I")  # the kind, whether all is in this packet, and the header's size


class Kind(IntEnum):
    HEARTBEAT = 0
    MESSAGE = 1  # a header, with its tensors behind it
    PUSH = 2  # from upstream: a header, whose tensors it will now send by NCCL
    OFFER = 3  # from downstream: a header, whose tensors it holds
    PULL = 4  # from upstream: send the oldest offer's tensors
    READY = 5  # from downstream: its end of the transfer is about to be posted
    CLOSE = 6


class Connection:
    """The packets to and from one peer.

    Each of Gloo's transfers costs a round trip, and each thread that wakes interrupts a computing
    one. So the caller posts its own sends, what fits goes as one packet into room that is waiting,
    and the sending thread waits for many sends at a time.
    """

    def __init__(self, peer: int, channel: GlooChannel, clock: AwakeClock) -> None:
        self.peer, self._channel, self._clock = peer, channel, clock
        self.heard: float | None = clock.now  # None once the peer has closed
        self._lock = threading.Lock()
        self._chores: SimpleQueue[Callable[[], object] | None] = SimpleQueue()
        self._unsettled: list[Callable[[], object]] = []  # each waits for a send
        self._unsettled_bytes = 0
        self._unread: np.ndarray | None = None  # the rest of a packet that held all

    def send(self, kind: Kind, header: bytes = b"", frames: Sequence[Tensor] = ()) -> None:
        packets = _packets(kind, header, frames)
        with self._lock:
            for packet in packets:
                self._unsettled.append(self._channel.send(self.peer, packet))
                self._unsettled_bytes += packet.numel()
            if (
                kind in (Kind.HEARTBEAT, Kind.CLOSE)
                or len(self._unsettled) >= _UNSETTLED_SENDS
                or self._unsettled_bytes >= _UNSETTLED_BYTES
            ):
                self._chores.put(partial(_call_all, self._unsettled))
                self._unsettled, self._unsettled_bytes = [], 0
        if kind == Kind.CLOSE:
            self._chores.put(None)

    def send_later(self, kind: Kind, header: bytes = b"", frames: Download | None = None) -> None:
        """Once a GPU has written the frames, and after all else that was sent this way."""
        self._chores.put(lambda: self.send(kind, header, frames.wait() if frames else ()))

    def keep_sending(self, interval: float) -> None:
        """A thread's work: see the sends through, and send a heartbeat when there is no chore."""
        while True:
            try:
                chore = self._chores.get(timeout=interval)
            except Empty:
                chore = partial(self.send, Kind.HEARTBEAT)
            if chore is None:
                return
            chore()

    def headers(self) -> Iterator[tuple[Kind, bytes]]:
        """Until the peer closes. After a `MESSAGE`, the caller must `read` each of its frames."""
        packet = torch.empty(PACKET_BYTES, dtype=torch.uint8)
        data = packet.numpy()
        while True:
            self._receive(packet)
            kind, is_whole, size = _PREFIX.unpack_from(data.data)
            if size > codec.MAX_HEADER_BYTES or kind > Kind.CLOSE:
                raise codec.MalformedError(f"a packet of kind {kind} has a header of {size} bytes")
            if kind == Kind.CLOSE:
                self.heard = None
                return
            if is_whole:
                header, self._unread = data[_PREFIX.size :][:size], data[_PREFIX.size + size :]
            else:
                header, self._unread = np.empty(size, np.uint8), None
                self.read(torch.from_numpy(header))
            yield Kind(kind), header.tobytes()

    def read(self, room: Tensor) -> None:
        if self._unread is None:
            for piece in _pieces([room]):
                self._receive(piece)
        elif (size := room.numel()) > len(self._unread):
            raise codec.MalformedError("its tensors do not fit its packet")
        else:
            room.numpy()[:], self._unread = self._unread[:size], self._unread[size:]

    def _receive(self, room: Tensor) -> None:
        self._channel.receive(self.peer, room)
        self.heard = self._clock.now


def _packets(kind: Kind, header: bytes, frames: Sequence[Tensor]) -> list[Tensor]:
    is_whole = _PREFIX.size + len(header) + codec.size_of(frames) <= PACKET_BYTES
    prefix = _PREFIX.pack(kind, is_whole, len(header))
    if is_whole:
        return [_joined(prefix, header, *(frame.numpy().data for frame in frames))]
    return _pieces([_joined(prefix), _joined(header), *frames])


def _call_all(waits: list[Callable[[], object]]) -> None:
    while waits:
        waits.pop(0)()  # which frees that send's packet


def _joined(*parts: bytes | memoryview) -> Tensor:
    return torch.frombuffer(bytearray().join(parts), dtype=torch.uint8)


def _pieces(frames: Sequence[Tensor]) -> list[Tensor]:
    """Each that arrives counts as a heartbeat, however long the whole takes."""
    return [piece for frame in frames if len(frame) for piece in frame.split(PACKET_BYTES)]
