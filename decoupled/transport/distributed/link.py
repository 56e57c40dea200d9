"""Links over torch.distributed, by a protocol that obeys NCCL's rules.

NCCL has no tags, matches transfers by order, must not be used from two threads, and spins on a
receive that is posted early. So headers travel on a control channel (Gloo), and between two groups:

- the upstream end decides the order of all transfers on the link;
- it posts a transfer only once the downstream end has answered READY;
- each process has one thread for transfers, which does one at a time.

That thread only ever waits on its downstream neighbour, so waits cannot form a cycle. The
coordinator has no GPU, and its tensors follow their header on the control channel.
"""

import struct
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from enum import IntEnum
from queue import Empty, SimpleQueue
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from decoupled.errors import DecoupledError, PeerLostError
from decoupled.pipeline.topology import COORDINATOR, name_of
from decoupled.transport import codec
from decoupled.transport.codec import Envelope, MalformedError

_FRAME, _PREFIX = 512, struct.Struct("<BI")


class Wire(Protocol):
    """Calls block until the peer has made the matching one."""

    def send_control(self, peer: int, data: Tensor) -> None: ...

    def receive_control(self, peer: int, data: Tensor) -> None: ...

    def allocate(self, size: int) -> Tensor: ...

    def produced(self) -> Any:
        """A mark after the work queued so far on the calling thread's stream."""

    def send_data(self, peer: int, frames: Sequence[Tensor], after: Any) -> None: ...

    def receive_data(self, peer: int, frames: Sequence[Tensor]) -> None: ...


class _Word(IntEnum):
    BEAT = 0
    DIRECT = 1  # a header, with its tensors behind it
    PUSH = 2  # from upstream: a header, whose tensors it will now send
    OFFER = 3  # from downstream: a header, whose tensors it holds
    PULL = 4  # from upstream: send the oldest offer's tensors
    READY = 5  # from downstream: its end of the transfer is about to be posted
    CLOSE = 6


class RankLink:
    def __init__(self, node: int, peers: list[int], wire: Wire, timeout: float) -> None:
        self.node, self.peers, self._wire, self._timeout = node, peers, wire, timeout
        self._arrivals: SimpleQueue[Envelope | Exception] = SimpleQueue()
        self._outboxes = {peer: SimpleQueue[tuple[_Word, bytes, list[Tensor]]]() for peer in peers}
        self._jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._ready = threading.Semaphore(0)
        self._offered: deque[tuple[list[Tensor], Any]] = deque()
        self._heard = dict.fromkeys(peers, time.monotonic())
        self._talking = set(peers)
        self._mover = self._start(self._move, node)
        self._threads = [self._start(job, p) for p in peers for job in (self._speak, self._listen)]

    def send(self, peer: int, envelope: Envelope) -> int:
        header, frames = codec.encode(envelope)
        frames = [frame for frame in frames if len(frame)]
        if COORDINATOR in (peer, self.node):
            self._say(peer, _Word.DIRECT, header, [codec.to_host(frame) for frame in frames])
        elif peer > self.node:
            mark = self._wire.produced()
            self._jobs.put(lambda: self._push(header, frames, mark))
        else:
            if frames:
                self._offered.append((frames, self._wire.produced()))
            self._say(peer, _Word.OFFER, header)
        return len(header) + sum(map(len, frames))

    def receive(self, timeout: float | None) -> Envelope | None:
        deadline = None if timeout is None else time.monotonic() + timeout
        while True:
            wait = 0.1 if deadline is None else max(0.0, min(0.1, deadline - time.monotonic()))
            try:
                arrival = self._arrivals.get(timeout=wait)
            except Empty:
                self._require_heartbeats()
                if wait < 0.1:
                    return None
                continue
            if isinstance(arrival, Exception):
                raise arrival
            if arrival.message is not None:
                return arrival
            self._talking.discard(arrival.sender)

    def close(self, *, clean: bool) -> None:
        if not clean:
            time.sleep(0.2)  # for the last words to leave; threads inside Gloo cannot be woken
            return
        for peer in self.peers:
            self.send(peer, Envelope(self.node, 0.0, None))
        while self._talking or self._offered:
            self.receive(0.002)
        self._jobs.put(None)
        self._join([self._mover])
        for peer in self.peers:
            self._say(peer, _Word.CLOSE)
        self._join(self._threads)

    # The transfer thread.

    def _move(self, node: int) -> None:
        while job := self._jobs.get():
            job()

    def _push(self, header: bytes, frames: list[Tensor], mark: Any) -> None:
        self._say(self.node + 1, _Word.PUSH, header)
        if frames:
            self._ready.acquire()
            self._wire.send_data(self.node + 1, frames, mark)

    def _take(self, peer: int, header: bytes) -> None:
        envelope, frames = _make_room(header, self._wire.allocate)
        if frames:
            self._say(peer, _Word.PULL if peer > self.node else _Word.READY)
            if peer > self.node:
                self._ready.acquire()
            self._wire.receive_data(peer, frames)
        self._arrivals.put(envelope)

    def _hand_over(self) -> None:
        self._say(self.node - 1, _Word.READY)
        self._wire.send_data(self.node - 1, *self._offered[0])
        self._offered.popleft()

    # The control channel: a thread for each peer and direction, since Gloo's calls block.

    def _say(
        self, peer: int, word: _Word, header: bytes = b"", frames: Sequence[Tensor] = ()
    ) -> None:
        self._outboxes[peer].put((word, header, list(frames)))

    def _speak(self, peer: int) -> None:
        word = _Word.BEAT
        while word != _Word.CLOSE:
            try:
                word, header, frames = self._outboxes[peer].get(timeout=min(self._timeout / 5, 1))
            except Empty:
                word, header, frames = _Word.BEAT, b"", []
            data = bytearray((_PREFIX.pack(word, len(header)) + header).ljust(_FRAME))
            whole = torch.from_numpy(np.frombuffer(data, np.uint8))
            for piece in (whole[:_FRAME], whole[_FRAME:], *frames):
                if len(piece):
                    self._wire.send_control(peer, piece)

    def _listen(self, peer: int) -> None:
        first = torch.empty(_FRAME, dtype=torch.uint8)
        while True:
            self._wire.receive_control(peer, first)
            self._heard[peer] = time.monotonic()
            data = first.numpy().tobytes()
            word, size = _PREFIX.unpack_from(data)
            if size > codec.MAX_HEADER_BYTES or word > _Word.CLOSE:
                raise MalformedError(f"word {word} with a header of {size} bytes")
            if (rest := _PREFIX.size + size - _FRAME) > 0:
                self._wire.receive_control(peer, more := torch.empty(rest, dtype=torch.uint8))
                data += more.numpy().tobytes()
            if word == _Word.CLOSE:
                del self._heard[peer]
                return
            self._obey(peer, word, data[_PREFIX.size : _PREFIX.size + size])

    def _obey(self, peer: int, word: int, header: bytes) -> None:
        if word == _Word.DIRECT:
            envelope, frames = _make_room(
                header, lambda size: codec.host_buffer(size, pinned=False)
            )
            for frame in frames:
                self._wire.receive_control(peer, frame)
            self._arrivals.put(envelope)
        elif word in (_Word.PUSH, _Word.OFFER):
            self._jobs.put(lambda: self._take(peer, header))
        elif word == _Word.PULL:
            self._jobs.put(self._hand_over)
        elif word == _Word.READY:
            self._ready.release()

    def _start(self, body: Callable[[int], None], peer: int) -> threading.Thread:
        def guarded() -> None:
            try:
                body(peer)
            except DecoupledError as error:
                self._arrivals.put(error)
            except Exception as error:
                who = "a neighbour" if peer == self.node else name_of(peer)
                cause = str(error).partition("\n")[0][:200]
                self._arrivals.put(PeerLostError(f"{name_of(self.node)} lost {who}: {cause}"))

        thread = threading.Thread(target=guarded, daemon=True)
        thread.start()
        return thread

    def _join(self, threads: list[threading.Thread]) -> None:
        while any(thread.is_alive() for thread in threads):
            self.receive(0.002)

    def _require_heartbeats(self) -> None:
        for peer, heard in list(self._heard.items()):
            if time.monotonic() - heard > self._timeout:
                raise PeerLostError(
                    f"{name_of(peer)} sent {name_of(self.node)} no heartbeat for "
                    f"{self._timeout:g} s (frozen, or its link is cut)"
                )


def _make_room(header: bytes, allocate: Callable[[int], Tensor]) -> tuple[Envelope, list[Tensor]]:
    """The message with its tensors still empty, and the frames to fill."""
    frames = []

    def room(size: int) -> Tensor:
        frames.append(allocate(size))
        return frames[-1]

    envelope = codec.decode(header, room)
    return envelope, [frame for frame in frames if len(frame)]
