"""Messages over tcp. Each is a record in a peer's stream: a prefix, a header, then its tensors."""

import struct
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue

import msgspec
import torch

from decoupled.errors import PeerLostError
from decoupled.notices import Notice
from decoupled.pipeline.copies import Copier, Download
from decoupled.pipeline.messages import Failure
from decoupled.pipeline.topology import COORDINATOR
from decoupled.transport import codec
from decoupled.transport.clock import AwakeClock
from decoupled.transport.codec import Envelope, MalformedError
from decoupled.transport.link import error_of
from decoupled.transport.zeromq.sockets import silence_allowed
from decoupled.transport.zeromq.status import Commentary, Status
from decoupled.transport.zeromq.switchboard import Switchboard

_PREFIX = struct.Struct("<?I")  # whether it is an `Envelope`, and the size of its header
# The switchboard needs the interpreter for each packet, and by default would wait 5 ms for it.
_SWITCH_INTERVAL = 0.0005
_FLUSH = 0.1  # seconds for the last acknowledgement to leave; without it a peer waits a little
Aside = Status | Notice  # from a group's link to the coordinator's, and not for the node
Record = Envelope | Aside


class TcpLink:
    """A node's links over tcp, which outlast their connections. It serves them from its creation
    on, so peers hear from a node that is still building its blocks."""

    def __init__(self, switchboard: Switchboard, commentary: Commentary) -> None:
        self.node, self.peers = switchboard.node, list(switchboard.peers)
        self.copier, self.commentary = Copier(torch.device("cpu")), commentary
        self.is_closed = False
        self._switchboard = switchboard
        self._arrivals: SimpleQueue[Record | Exception] = SimpleQueue()
        self._readers = {peer: _Reader(self._arrivals.put) for peer in self.peers}
        self._sender = ThreadPoolExecutor(1)  # waits for a GPU's copies, so that the group need not
        self._finished: set[int] = set()  # the peers that have said goodbye
        self._switch_interval = sys.getswitchinterval()
        sys.setswitchinterval(_SWITCH_INTERVAL)
        switchboard.start(self)

    def send(self, peer: int, envelope: Envelope) -> int:
        header, frames = codec.encode(envelope)
        if isinstance(envelope.message, Failure):
            self._switchboard.fail(header)
        elif self.copier.on_gpu:
            self._sender.submit(self._write, peer, header, self.copier.download(frames))
        else:
            self._write(peer, header, self.copier.download(frames))
        return len(header) + codec.size_of(frames)

    def tell_coordinator(self, aside: Aside) -> None:
        if not self.is_closed:
            header = msgspec.msgpack.encode(aside)
            self._switchboard.write(COORDINATOR, [_PREFIX.pack(False, len(header)), header])

    def receive(self, timeout: float | None) -> Envelope | None:
        deadline = None if timeout is None else time.monotonic() + timeout
        while True:
            if status := self.commentary.update():
                self.tell_coordinator(status)
            wait = 0.1 if deadline is None else max(0.0, min(0.1, deadline - time.monotonic()))
            try:
                arrival = self._arrivals.get(timeout=wait)
            except Empty:
                if wait < 0.1:
                    return None
                continue
            if isinstance(arrival, Exception):
                raise arrival
            if isinstance(arrival, Notice):
                arrival.issue()
            elif isinstance(arrival, Status):
                self.commentary.hear(arrival)
            elif arrival.message is None:
                self._finished.add(arrival.sender)
            else:
                return arrival

    def close(self, *, clean: bool) -> None:
        switchboard = self._switchboard
        if clean:
            self._say_goodbye()
        self._sender.shutdown()
        clock, timeout = AwakeClock(), switchboard.timeout
        switchboard.timeout = 2 * silence_allowed(timeout)  # time enough to dial once more
        is_done = clean and self.node != COORDINATOR  # the coordinator's goodbye says so
        while not (is_done or switchboard.is_settled() or clock.tick() > timeout):
            time.sleep(0.005)
        self.is_closed = True
        switchboard.stop()
        time.sleep(_FLUSH)
        sys.setswitchinterval(self._switch_interval)

    def take_bytes(self, peer: int, data: memoryview) -> None:
        self._readers[peer].feed(data)

    def take_failure(self, data: bytes) -> None:
        self._arrivals.put(codec.make_room(data, partial(codec.host_buffer, pinned=False))[0])

    def take_error(self, error: Exception) -> None:
        self._arrivals.put(error)

    def _say_goodbye(self) -> None:
        """The coordinator speaks last, once the run's results are on disk. A worker that loses it
        before then must join again, but for the coordinator no loss matters any more."""
        if self.node != COORDINATOR:
            self.tell_coordinator(self.commentary.conclude())
            self.send(COORDINATOR, Envelope(self.node, 0.0, None))
            while COORDINATOR not in self._finished:
                if (late := self.receive(0.005)) and isinstance(late.message, Failure):
                    raise error_of(late.message)
            return
        peers = self._switchboard.peers
        while not all(n in self._finished or peer.is_gone for n, peer in peers.items()):
            with suppress(PeerLostError):
                self.receive(0.005)
        self.commentary.conclude()
        for peer in peers:
            self.send(peer, Envelope(self.node, 0.0, None))

    def _write(self, peer: int, header: bytes, download: Download) -> None:
        try:
            frames = [frame.numpy().data for frame in download.wait()]
        except RuntimeError as error:  # a GPU's fault, which the sending thread cannot raise
            return self.take_error(error)
        self._switchboard.write(peer, [_PREFIX.pack(True, len(header)), header, *frames])


class _Reader:
    """Puts one peer's records together, copying each piece straight into its tensor."""

    def __init__(self, deliver: Callable[[Record], None]) -> None:
        self._rooms = filter(len, self._rooms_to_fill(deliver))
        self._room = next(self._rooms)

    def feed(self, data: memoryview) -> None:
        while data:
            count = min(len(data), len(self._room))
            self._room[:count], data = data[:count], data[count:]
            self._room = self._room[count:] or next(self._rooms)

    @staticmethod
    def _rooms_to_fill(deliver: Callable[[Record], None]) -> Iterator[memoryview]:
        while True:
            yield memoryview(prefix := bytearray(_PREFIX.size))
            is_envelope, size = _PREFIX.unpack(prefix)
            if size > codec.MAX_HEADER_BYTES:
                raise MalformedError(f"its header has {size} bytes")
            yield memoryview(header := bytearray(size))
            if is_envelope:
                # Pinning memory here would start a GPU in this thread. The upload pins it instead.
                allocate = partial(codec.host_buffer, pinned=False)
                envelope, frames = codec.make_room(bytes(header), allocate)
                yield from (frame.numpy().data for frame in frames)
                deliver(envelope)
                del envelope, frames  # or they would stay in memory until the next message
            else:
                try:
                    deliver(msgspec.msgpack.decode(header, type=Aside))
                except msgspec.DecodeError as error:
                    raise MalformedError(error) from None
