"""Links over ZeroMQ: one PULL socket as the inbox, and a PUSH socket to each peer.

Heartbeats are ZeroMQ's own. Its I/O thread answers them while Python computes, so a slow process
passes and a frozen one does not.
"""

import time
from contextlib import suppress
from typing import Any

import numpy as np
import zmq
from torch import Tensor

from decoupled.errors import InputError, PeerLostError
from decoupled.pipeline.topology import name_of
from decoupled.transport import codec
from decoupled.transport.codec import Envelope, MalformedError
from decoupled.transport.zeromq.security import CurveKey, Socket

_DRAIN = 0.5  # seconds for which a vanished peer's messages may still come in


class ZmqLink:
    def __init__(self, node: int, endpoint: str, key: CurveKey | None) -> None:
        self.node, self.pinned = node, False
        self.peers: list[int] = []
        self._sockets: list[Socket] = []
        self._context: zmq.Context[Socket] = zmq.Context()
        self._key = key
        self._authenticator = key.authenticator(self._context) if key else None
        self._inbox = self.listen(zmq.PULL, endpoint, codec.MAX_MESSAGE_BYTES)
        self.address = self._inbox.getsockopt_string(zmq.LAST_ENDPOINT)
        self._poller = zmq.Poller()
        self._poller.register(self._inbox, zmq.POLLIN)
        self._outboxes: dict[int, Socket] = {}
        self._monitors: dict[Socket, int] = {}
        self._vanished: dict[int, float] = {}
        self._timeout = 0.0

    def listen(self, kind: int, endpoint: str, limit: int) -> Socket:
        socket = self._socket(kind, limit)
        if self._key:
            self._key.as_server(socket)
        try:
            socket.bind(endpoint)
        except zmq.ZMQError as error:
            raise InputError(
                f"cannot listen on {endpoint}: {zmq.strerror(error.errno or 0)}"
            ) from None
        return socket

    def client(self, kind: int, limit: int) -> Socket:
        socket = self._socket(kind, limit)
        if self._key:
            self._key.as_client(socket)
        return socket

    def connect(self, addresses: dict[int, str], timeout: float) -> None:
        self.peers, self._timeout, ms = list(addresses), timeout, int(1000 * timeout)
        for peer, address in addresses.items():
            socket = self._outboxes[peer] = self.client(zmq.PUSH, 1 << 10)
            socket.heartbeat_ivl, socket.heartbeat_timeout = min(ms // 5, 1000), ms
            socket.handshake_ivl = socket.connect_timeout = ms
            socket.reconnect_ivl = -1  # a new connection would silently miss what the old one lost
            monitor = socket.get_monitor_socket(zmq.EVENT_DISCONNECTED | zmq.EVENT_CLOSED)
            self._sockets.append(monitor)
            self._monitors[monitor] = peer
            self._poller.register(monitor, zmq.POLLIN)
            socket.connect(address)

    def send(self, peer: int, envelope: Envelope) -> int:
        header, frames = codec.encode(envelope)
        parts: list[Any] = [header, *(codec.to_host(frame).numpy().data for frame in frames)]
        # Sent tensors are never written to again, so ZeroMQ may read them later.
        with suppress(zmq.Again):  # the peer is gone, which `receive` will report
            self._outboxes[peer].send_multipart(parts, zmq.DONTWAIT, copy=False)
        return sum(map(len, parts))

    def receive(self, timeout: float | None) -> Envelope | None:
        deadline = None if timeout is None else time.monotonic() + timeout
        while True:
            wait = 0.1 if deadline is None else min(0.1, deadline - time.monotonic())
            if 0 < wait < 0.001:  # polls count in whole milliseconds
                time.sleep(wait)
            ready = dict(self._poller.poll(max(0, int(1000 * wait))))
            for monitor in ready.keys() & self._monitors.keys():
                monitor.recv_multipart()
                self._vanished.setdefault(self._monitors[monitor], time.monotonic())
            if self._inbox in ready:
                envelope = self._decode(self._inbox.recv_multipart(copy=False))
                if envelope.message is not None:
                    return envelope
                self.peers = [peer for peer in self.peers if peer != envelope.sender]
                continue
            for peer, when in self._vanished.items():
                if peer in self.peers and time.monotonic() > when + _DRAIN:
                    raise PeerLostError(
                        f"{name_of(peer)} died, or sent {name_of(self.node)} no heartbeat for "
                        f"{self._timeout:g} s (frozen, or its link is cut)"
                    )
            if wait < 0.001:
                return None

    def close(self, *, clean: bool) -> None:
        for peer in self.peers if clean else ():
            self.send(peer, Envelope(self.node, 0.0, None))
        # Waiting for the peers' goodbyes does what ZeroMQ's linger would, but ends when one dies.
        while clean and set(self.peers) - self._vanished.keys():
            with suppress(PeerLostError):
                self.receive(0.005)
        for socket in self._outboxes.values():
            socket.disable_monitor()
        if self._authenticator:
            self._authenticator.stop()
        for socket in self._sockets:
            socket.close(linger=50 if clean else 200)
        self._context.term()

    def _socket(self, kind: int, limit: int) -> Socket:
        socket = self._context.socket(kind)
        # The schedule bounds what is in flight, so no queue needs a limit that could block a send.
        socket.sndhwm = socket.rcvhwm = 0
        socket.maxmsgsize = limit
        self._sockets.append(socket)
        return socket

    def _decode(self, parts: list[zmq.Frame]) -> Envelope:
        header, frames = parts[0].bytes, parts[:0:-1]

        def next_frame(size: int) -> Tensor:
            if not frames or len(frames[-1]) != size:
                raise ValueError(f"a frame of {size} bytes is missing")
            buffer = codec.host_buffer(size, pinned=self.pinned)
            buffer.numpy()[:] = np.frombuffer(frames.pop().buffer, np.uint8)
            return buffer

        envelope = codec.decode(header, next_frame)
        if frames:
            raise MalformedError("it has more frames than tensors")
        return envelope
