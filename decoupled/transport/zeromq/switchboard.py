"""The thread that serves a node's tcp connections while the node computes.

Each worker dials the coordinator. Two neighbours also dial each other, and use whichever connection
comes about. While they have none, the coordinator passes their packets on. So only a connection to
the coordinator is vital, and only there does a long silence mean that a process is lost.
"""

import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

import zmq

from decoupled.errors import PeerLostError
from decoupled.pipeline.topology import COORDINATOR, name_of
from decoupled.transport.clock import AwakeClock, no_heartbeat
from decoupled.transport.zeromq.packets import Kind, Label, body_of, label_of
from decoupled.transport.zeromq.sockets import Dialler, Listener
from decoupled.transport.zeromq.stream import Stream

_BEAT = 0.25  # seconds between the packets that show a gap in a stream, or a dropped connection
_MOST_SETBACKS = 5  # resends in a row that bring nothing across, before a path counts as useless
_LONGEST_REST = 60.0  # seconds for which a direct path that keeps failing is left unused
DIRECT, RELAYED, DOWN = "direct", "relayed", "down"


class Inbox(Protocol):
    """Where a switchboard puts what arrives. These are called in its thread."""

    def take_bytes(self, peer: int, data: memoryview) -> None: ...

    def take_failure(self, data: bytes) -> None: ...

    def take_error(self, error: Exception) -> None: ...


@dataclass
class _Route:
    """A connection to one peer. It is up once the peer has been heard on it, until a send fails."""

    transmit: Callable[[bytes], bool] = lambda packet: False
    is_up: bool = False

    def send(self, packet: bytes) -> None:
        self.is_up &= self.transmit(packet)


@dataclass
class Peer:
    """What a node knows of another. Times are those of the switchboard's `AwakeClock`."""

    stream: Stream = field(default_factory=Stream)
    dialled: _Route = field(default_factory=_Route)
    accepted: _Route = field(default_factory=_Route)
    path: str = DOWN
    heard_at: float | None = None
    connected_at: float = 0.0  # when it last had a path
    flowing_at: float = 0.0  # when its stream last had no setbacks
    rest: float = 0.0  # seconds for which it is relayed after its direct path fails
    rests_until: float = 0.0
    has_failed: bool = False
    is_gone: bool = False  # lost, failed, or told of this node's failure

    def route(self) -> _Route | None:
        return next((route for route in (self.dialled, self.accepted) if route.is_up), None)


class Switchboard:
    """It owns the sockets from `start` until `stop`. Other threads only `write`, `fail` and look.

    On the coordinator, `on_hello(identity, data)` is given whatever is not a packet.
    """

    def __init__(
        self,
        node: int,
        peers: Sequence[int],
        token: int,
        listener: Listener,
        diallers: Mapping[int, Dialler],
        timeout: float,
    ) -> None:
        self.node, self.peers = node, {peer: Peer() for peer in peers}
        self.timeout, self.clock = timeout, AwakeClock()
        self.on_hello: Callable[[bytes, bytes], None] = lambda identity, data: None
        self._token, self._listener, self._diallers = token, listener, diallers
        for peer, dialler in diallers.items():
            self.peers[peer].dialled.transmit = dialler.send
        self._written: deque[tuple[int, Sequence[bytes | memoryview]]] = deque()
        self._failure, self._is_stopping, self._next_beat = b"", False, 0.0
        self._bell, self._button = os.pipe()
        os.set_blocking(self._button, False)
        self._thread = threading.Thread(target=self._serve, daemon=True)

    def start(self, inbox: Inbox) -> None:
        self._inbox = inbox
        self._thread.start()

    def write(self, peer: int, parts: Sequence[bytes | memoryview]) -> None:
        self._written.append((peer, parts))
        self._ring()

    def fail(self, reason: bytes) -> None:
        """Stop the streams, and repeat this to each vital peer until it has heard."""
        self._failure, self._next_beat = reason, 0.0
        self._ring()

    def is_settled(self) -> bool:
        """Whether each vital peer has had all that was written or said to it, or is gone."""
        vital = (peer for number, peer in self.peers.items() if self._is_vital(number))
        return not self._thread.is_alive() or all(map(self._is_settled, vital))

    def lose(self, number: int, cause: str) -> None:
        if not self.peers[number].is_gone:
            self._inbox.take_error(PeerLostError(cause))
            self.peers[number].is_gone = True

    def stop(self) -> None:
        self._is_stopping = True
        self._ring()
        self._thread.join()
        os.close(self._bell)
        os.close(self._button)

    def _ring(self) -> None:
        with suppress(BlockingIOError):  # it has been rung often enough
            os.write(self._button, b"!")

    def _is_vital(self, peer: int) -> bool:
        return COORDINATOR in (self.node, peer)

    def _is_settled(self, peer: Peer) -> bool:
        if self.node == COORDINATOR and peer.has_failed:
            # It hangs up once it knows that it was heard. To close first could lose that answer.
            return not peer.route()
        is_behind = peer.stream.acknowledged < peer.stream.written
        return peer.is_gone or not (self._failure or self._written or is_behind)

    def _serve(self) -> None:
        poller = zmq.Poller()
        dialled = [each for d in self._diallers.values() for each in (d.socket, d.monitor)]
        for source in (self._bell, self._listener.socket, *dialled):
            poller.register(source, zmq.POLLIN)
        try:
            while not self._is_stopping:
                wait = max(0, math.ceil(1000 * (self._next_beat - time.monotonic())))
                self._turn(set(dict(poller.poll(wait))))
            self._next_beat = 0.0  # for the last acknowledgements
            self._turn(set())
        except Exception as error:
            self._inbox.take_error(error)

    def _turn(self, ready: set[object]) -> None:
        self.clock.tick()
        if self._bell in ready:
            os.read(self._bell, 1 << 16)
        while self._written:
            number, parts = self._written[0]
            self.peers[number].stream.write(parts)
            self._written.popleft()  # only now, so that `is_settled` never misses it
        for identity, packet in self._listener.receive() if self._listener.socket in ready else ():
            self._on_accepted(identity, packet)
        for number, dialler in self._diallers.items():
            for packet in dialler.receive() if dialler.socket in ready else ():
                self._on_dialled(number, packet)
            if dialler.monitor in ready and zmq.EVENT_HANDSHAKE_SUCCEEDED in dialler.events():
                self._next_beat = 0.0
        if is_beat := time.monotonic() >= self._next_beat:
            self._next_beat = time.monotonic() + _BEAT
            self._beat()
        for number, peer in self.peers.items():
            if (route := self._choose_route(number, peer)) and not self._failure:
                label = self._label(Kind.STREAM, number)
                for parts in peer.stream.packets(time.monotonic(), at_least_one=is_beat):
                    route.send(label.on(*parts))

    def _beat(self) -> None:
        for dialler in self._diallers.values():
            dialler.events()
        for number, peer in self.peers.items():
            probe = self._label(Kind.PROBE, number).on()
            if self._failure and self._is_vital(number):
                probe = self._label(Kind.FAILURE, number).on(self._failure)
            peer.dialled.send(probe)
            peer.accepted.send(probe)
            self._judge(number, peer)

    def _judge(self, number: int, peer: Peer) -> None:
        now, names = self.clock.now, (name_of(number), name_of(self.node))
        if peer.route() or not self._is_vital(number):
            peer.connected_at = now
        if not peer.stream.setbacks:
            peer.flowing_at = now
        if now - peer.connected_at > self.timeout:
            self.lose(number, no_heartbeat(f"{names[0]} died, or", names[1], self.timeout))
        elif peer.stream.setbacks >= _MOST_SETBACKS and now - peer.flowing_at > self.timeout:
            cause = "{1} can connect to {0}, but no data has got across".format(*names)
            self.lose(number, f"{cause} for {self.timeout:g} s (is the network's MTU too large?)")

    def _choose_route(self, number: int, peer: Peer) -> _Route | None:
        route, now = peer.route(), self.clock.now
        path = DIRECT if route else DOWN
        if not self._is_vital(number):
            if peer.path == DIRECT and not route:
                peer.rest = min(2 * peer.rest + 1, _LONGEST_REST)
                peer.rests_until = now + peer.rest
            if not route or (now < peer.rests_until and self.peers[COORDINATOR].route()):
                route = self.peers[COORDINATOR].route()
                path = RELAYED if route else DOWN
        if path != peer.path:
            peer.stream.forget_round_trip()
            peer.path, self._next_beat = path, 0.0
        return route

    def _on_accepted(self, identity: bytes, packet: bytes) -> None:
        if not (label := label_of(packet)):
            self.on_hello(identity, packet)
        elif label.token != self._token:
            if self.node == COORDINATOR:
                self._listener.send(identity, label.reply(Kind.OVER))
        elif label.sender in self.peers and self.node in (label.receiver, COORDINATOR):
            self.peers[label.sender].accepted = _Route(partial(self._listener.send, identity), True)
            self._on_packet(label, packet)

    def _on_dialled(self, number: int, packet: bytes) -> None:
        """A neighbour's address may lead to another of the key's holders, on another network."""
        label = label_of(packet)
        is_ours = label and label.token == self._token and label.receiver == self.node
        if (
            label
            and is_ours
            and label.sender in self.peers
            and number in (label.sender, COORDINATOR)
        ):
            self.peers[number].dialled.is_up = True
            self._on_packet(label, packet)

    def _on_packet(self, label: Label, packet: bytes) -> None:
        peer = self.peers[label.sender]
        peer.heard_at = self.clock.now
        if label.receiver != self.node:
            if label.receiver in self.peers:
                self.peers[label.receiver].accepted.send(packet)
        elif label.kind == Kind.STREAM:
            self._inbox.take_bytes(
                label.sender, peer.stream.read(body_of(packet), time.monotonic())
            )
        elif label.kind == Kind.FAILURE:
            if route := peer.route():
                route.send(label.reply(Kind.HEARD))
            if not peer.is_gone:
                self._inbox.take_failure(bytes(body_of(packet)))
            peer.is_gone = peer.has_failed = True
        elif label.kind == Kind.HEARD:
            peer.is_gone = True
        elif label.kind == Kind.OVER:
            self.lose(label.sender, "the coordinator has started again")

    def _label(self, kind: Kind, receiver: int) -> Label:
        return Label(kind, self._token, self.node, receiver)
