"""Links over ZeroMQ: one PULL socket as the inbox, and a PUSH socket to each peer.

Heartbeats are ZeroMQ's own. Its I/O thread answers them while Python computes, so a slow process
passes and a frozen one does not. They have a connection of their own, the probe, where no large
message holds them up. It may drop, as when the whole job is suspended, if it is soon made again.
"""

import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np
import torch
import zmq
from torch import Tensor
from zmq.utils.monitor import recv_monitor_message

from decoupled.errors import InputError, PeerLostError
from decoupled.pipeline.copies import Copier, Download
from decoupled.pipeline.topology import name_of
from decoupled.transport import codec
from decoupled.transport.clock import AwakeClock, no_heartbeat
from decoupled.transport.codec import Envelope, MalformedError
from decoupled.transport.zeromq.security import CurveKey, Socket

_DRAIN = 0.5  # seconds for which a vanished peer's messages may still come in


class ZmqLink:
    def __init__(self, node: int, endpoint: str, key: CurveKey | None) -> None:
        self.node, self._copier = node, Copier(torch.device("cpu"))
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
        self._sender = ThreadPoolExecutor(1)  # waits for a GPU's copies, so that the group need not
        self._sending: deque[Future[None]] = deque()
        self._watched: list[Socket] = []
        self._monitors: dict[Socket, tuple[int, dict[int, float]]] = {}
        self._vanished: dict[int, float] = {}  # when each peer's outbox was cut off
        self._silent: dict[int, float] = {}  # and its probe
        self._clock, self._timeout = AwakeClock(), 0.0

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

    def connect(self, addresses: dict[int, str], timeout: float, device: torch.device) -> None:
        self.peers, self._timeout, ms = list(addresses), timeout, int(1000 * timeout)
        self._copier = Copier(device)
        for peer, address in addresses.items():
            outbox, probe = (self.client(zmq.PUSH, 1 << 10) for _ in range(2))
            outbox.handshake_ivl = outbox.connect_timeout = ms
            outbox.reconnect_ivl = -1  # a new connection would silently miss what the old one lost
            outbox.heartbeat_ivl, outbox.heartbeat_timeout = 1000, 0  # only to keep the route open
            probe.heartbeat_ivl, probe.heartbeat_timeout = min(ms // 10, 1000), ms // 2
            self._watch(outbox, peer, zmq.EVENT_CLOSED, self._vanished)
            self._watch(probe, peer, zmq.EVENT_HANDSHAKE_SUCCEEDED, self._silent)
            outbox.connect(address)
            probe.connect(address)
            self._outboxes[peer] = outbox

    def send(self, peer: int, envelope: Envelope) -> int:
        header, frames = codec.encode(envelope)
        download = self._copier.download(frames)
        if self._copier.on_gpu:
            self._sending.append(self._sender.submit(self._send, peer, header, download))
        else:
            self._send(peer, header, download)
        return len(header) + sum(map(len, frames))

    def receive(self, timeout: float | None) -> Envelope | None:
        deadline = None if timeout is None else time.monotonic() + timeout
        while True:
            while self._sending and self._sending[0].done():
                self._sending.popleft().result()
            wait = 0.1 if deadline is None else min(0.1, deadline - time.monotonic())
            if 0 < wait < 0.001:  # polls count in whole milliseconds
                time.sleep(wait)
            ready = dict(self._poller.poll(max(0, int(1000 * wait))))
            now = self._clock.tick()
            for monitor in ready.keys() & self._monitors.keys():
                peer, since = self._monitors[monitor]
                if recv_monitor_message(monitor)["event"] == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                    since.pop(peer, None)
                else:
                    since.setdefault(peer, now)
            if self._inbox in ready:
                envelope = self._decode(self._inbox.recv_multipart(copy=False))
                if envelope.message is not None:
                    return envelope
                self.peers = [peer for peer in self.peers if peer != envelope.sender]
                continue
            for peer in filter(self._is_lost, self.peers):
                cause = no_heartbeat(f"{name_of(peer)} died, or", name_of(self.node), self._timeout)
                raise PeerLostError(cause)
            if wait < 0.001:
                return None

    def close(self, *, clean: bool) -> None:
        for peer in self.peers if clean else ():
            self.send(peer, Envelope(self.node, 0.0, None))
        self._sender.shutdown()
        # Waiting for the peers' goodbyes does what ZeroMQ's linger would, but ends when one dies.
        while clean and not all(p in self._vanished or self._is_lost(p) for p in self.peers):
            with suppress(PeerLostError):
                self.receive(0.005)
        for socket in self._watched:
            socket.disable_monitor()
        if self._authenticator:
            self._authenticator.stop()
        for socket in self._sockets:
            socket.close(linger=50 if clean else 200)
        self._context.term()

    def _send(self, peer: int, header: bytes, download: Download) -> None:
        parts: list[Any] = [header, *(frame.numpy().data for frame in download.wait())]
        # Sent tensors are never written to again, so ZeroMQ may read them later.
        with suppress(zmq.Again):  # the peer is gone, which `receive` will report
            self._outboxes[peer].send_multipart(parts, zmq.DONTWAIT, copy=False)

    def _watch(self, socket: Socket, peer: int, event: int, since: dict[int, float]) -> None:
        """Keep in `since` when the socket lost its connection."""
        monitor = socket.get_monitor_socket(zmq.EVENT_DISCONNECTED | event)
        self._sockets.append(monitor)
        self._watched.append(socket)
        self._monitors[monitor] = peer, since
        self._poller.register(monitor, zmq.POLLIN)

    def _is_lost(self, peer: int) -> bool:
        now = self._clock.now
        vanished, silent = (now - since.get(peer, now) for since in (self._vanished, self._silent))
        return vanished > _DRAIN or silent > self._timeout / 2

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
            buffer = codec.host_buffer(size, pinned=self._copier.on_gpu)
            buffer.numpy()[:] = np.frombuffer(frames.pop().buffer, np.uint8)
            return buffer

        envelope = codec.decode(header, next_frame)
        if frames:
            raise MalformedError("it has more frames than tensors")
        return envelope
