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
    """Each of Gloo's transfers costs a round trip and a thread's turn at the interpreter. So the
    caller posts its own sends, and what fits goes as one packet, into room that is waiting."""

    def __init__(self, peer: int, channel: GlooChannel, clock: AwakeClock) -> None:
        self.peer, self._channel, self._clock = peer, channel, clock
        self.heard: float | None = clock.now  # None once the peer has closed
        self._lock = threading.Lock()
        self._chores: SimpleQueue[Callable[[], object] | None] = SimpleQueue()
        self._unread: np.ndarray | None = None  # the rest of a packet that held all

    def send(self, kind: Kind, header: bytes = b"", frames: Sequence[Tensor] = ()) -> None:
        for wait in self._post(kind, header, frames):
            self._chores.put(wait)
        if kind == Kind.CLOSE:
            self._chores.put(None)

    def send_later(self, kind: Kind, header: bytes = b"", frames: Download | None = None) -> None:
        """Once a GPU has written the frames, and after all else that was sent this way."""
        self._chores.put(lambda: self.send(kind, header, frames.wait() if frames else ()))

    def keep_sending(self, interval: float) -> None:
        """A thread's work: see each send through, and send a heartbeat when there is none."""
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
        elif len(room) > len(self._unread):
            raise codec.MalformedError("its tensors do not fit its packet")
        else:
            room.numpy()[:], self._unread = self._unread[: len(room)], self._unread[len(room) :]

    def _receive(self, room: Tensor) -> None:
        self._channel.receive(self.peer, room)
        self.heard = self._clock.now

    def _post(
        self, kind: Kind, header: bytes, frames: Sequence[Tensor]
    ) -> list[Callable[[], object]]:
        is_whole = _PREFIX.size + len(header) + sum(map(len, frames)) <= PACKET_BYTES
        prefix = _PREFIX.pack(kind, is_whole, len(header))
        if is_whole:
            packets = [_joined(prefix, header, *(frame.numpy().data for frame in frames))]
        else:
            packets = _pieces([_joined(prefix), _joined(header), *frames])
        with self._lock:
            return [self._channel.send(self.peer, packet) for packet in packets]


def _joined(*parts: bytes | memoryview) -> Tensor:
    return torch.frombuffer(bytearray().join(parts), dtype=torch.uint8)


def _pieces(frames: Sequence[Tensor]) -> list[Tensor]:
    """Each that arrives counts as a heartbeat, however long the whole takes."""
    return [piece for frame in frames if len(frame) for piece in frame.split(PACKET_BYTES)]
