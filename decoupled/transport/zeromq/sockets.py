"""Keyed tcp connections, which ZeroMQ watches with heartbeats and makes again when they drop.

Heartbeats are answered by ZeroMQ's own thread, even while Python is held up. So a connection stays
up to a process that is only slow, and drops to one that is frozen. Both kinds of socket are set to
refuse a packet for which they have no connection, and that refusal is how a drop is noticed here.
"""

import os
import socket
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message

from decoupled.errors import InputError
from decoupled.transport import handshake
from decoupled.transport.zeromq.addresses import Address
from decoupled.transport.zeromq.security import CurveKey, Socket

_PING = 0.25  # seconds between heartbeats, at most
_BATCH = 64  # packets to read from one socket before the others have their turn
# libzmq 4.3.5 aborts the process if a connection with heartbeats is reset while it is not being
# read. Three things stop the reading. Two are never used: a limit on the incoming queue, and a
# monitor of protocol errors, which makes them look like a full queue. The third is closing the
# socket. A run's end is when peers reset their connections, so there the exit closes it.
_EVENTS = (
    zmq.EVENT_CONNECTED
    | zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_DISCONNECTED
    | zmq.EVENT_CONNECT_RETRIED
)
_until_exit: list["Sockets"] = []
_listening: set[int] = set()  # file descriptors


def _release_ports() -> None:
    """A fork, such as a DataLoader's worker, would keep a port taken after its parent has died."""
    while _listening:
        os.close(_listening.pop())


os.register_at_fork(after_in_child=_release_ports)


def silence_allowed(timeout: float) -> float:
    """Seconds of silence after which a connection is dropped and made again. Most of
    `recovery.timeout` is then left for that, before the peer counts as lost."""
    return max(timeout / 10, min(timeout / 3, 1.0))


class Sockets:
    """One process's ZeroMQ context, which admits only holders of the run's key. It is never
    closed, so it belongs in a process that ends with the attempt."""

    def __init__(self, key: CurveKey) -> None:
        self.key = key
        self._context: zmq.Context[Socket] = zmq.Context()
        self._authenticator = key.authenticator(self._context)
        self._made: list[Socket] = []  # or the garbage collector would close them
        _until_exit.append(self)

    def make(self, kind: int, silence: float) -> Socket:
        self._made.append(made := self._context.socket(kind))
        made.sndhwm = made.rcvhwm = 0  # each stream's window bounds the queues instead
        made.maxmsgsize, made.linger = handshake.MAX_BYTES, 0
        made.heartbeat_ivl, made.heartbeat_timeout = _ms(min(silence / 4, _PING)), _ms(silence)
        return made


class Listener:
    """A ROUTER socket. Each connection to it has an identity, which no later one has again."""

    def __init__(self, sockets: Sockets, address: Address, silence: float) -> None:
        try:
            server = socket.create_server(address, backlog=1024)
        except OSError as error:
            reason = os.strerror(error.errno or 0)
            raise InputError("cannot listen on tcp://{}:{}: ".format(*address) + reason) from None
        server.setblocking(False)
        self.port: int = server.getsockname()[1]
        descriptor = server.detach()
        self.socket = sockets.make(zmq.ROUTER, silence)
        self.socket.router_mandatory, self.socket.use_fd = True, descriptor
        sockets.key.as_server(self.socket)
        self.socket.bind(f"tcp://{address[0]}:{self.port}")
        _listening.add(descriptor)

    def send(self, identity: bytes, packet: bytes) -> bool:
        """Returns whether that connection still exists."""
        try:
            self.socket.send_multipart([identity, packet], zmq.DONTWAIT)
        except zmq.ZMQError as error:
            if error.errno not in (zmq.EHOSTUNREACH, zmq.EAGAIN):
                raise
            return False
        return True

    def receive(self) -> Iterator[tuple[bytes, bytes]]:
        """Identities and packets."""
        return ((parts[0], parts[1]) for parts in _waiting(self.socket))


class Dialler:
    """A DEALER socket, which keeps dialling one address.

    An attempt that takes over `setup` seconds is given up. The pause between attempts grows to
    `longest_pause`.
    """

    def __init__(
        self, sockets: Sockets, address: Address, silence: float, setup: float, longest_pause: float
    ) -> None:
        self._endpoint = "tcp://{}:{}".format(*address)
        self.socket = sockets.make(zmq.DEALER, silence)
        self.socket.immediate = True
        self.socket.connect_timeout = self.socket.handshake_ivl = _ms(setup)
        self.socket.reconnect_ivl, self.socket.reconnect_ivl_max = 100, _ms(longest_pause)
        sockets.key.as_client(self.socket)
        self.monitor = self.socket.get_monitor_socket(_EVENTS)
        self.handshake_seconds = 0.0  # of the last that succeeded
        self._last_event, self._last_at = 0, time.monotonic()
        self.socket.connect(self._endpoint)

    def send(self, packet: bytes) -> bool:
        """Returns whether there is a connection."""
        try:
            self.socket.send(packet, zmq.DONTWAIT)
        except zmq.Again:
            return False
        return True

    def receive(self) -> Iterator[bytes]:
        return (parts[0] for parts in _waiting(self.socket))

    def events(self) -> set[int]:
        """What has happened to the connection since the last call. Call this now and then."""
        events, now = set[int](), time.monotonic()
        while self.monitor.poll(0):
            events.add(event := recv_monitor_message(self.monitor)["event"])
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self.handshake_seconds = now - self._last_at
            self._last_event, self._last_at = event, now
        # After a drop ZeroMQ reports its next attempt at once. After garbled bytes it makes none.
        if self._last_event == zmq.EVENT_DISCONNECTED and now - self._last_at > _PING:
            with suppress(zmq.ZMQError):
                self.socket.disconnect(self._endpoint)
            self.socket.connect(self._endpoint)
            self._last_event = 0
        return events

    def close(self) -> None:
        self.socket.disable_monitor()
        self.monitor.close(0)
        self.socket.close()


def _waiting(source: Socket) -> Iterator[list[Any]]:
    """It never blocks. Under ZAP a socket can poll as readable while it holds no message."""
    with suppress(zmq.Again):
        for _ in range(_BATCH):
            yield source.recv_multipart(zmq.DONTWAIT)


def _ms(seconds: float) -> int:
    return int(1000 * seconds)
