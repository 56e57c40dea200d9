"""Links between one machine's processes, over ipc sockets in a private folder.

Such a connection lasts as long as its two processes do, and the launcher ends them all when one
dies or freezes. So these links need no heartbeats, no acknowledgements and no thread to serve them.
"""

import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import torch
import zmq
from torch import Tensor

from decoupled.errors import FatalError
from decoupled.pipeline.copies import Copier, Download
from decoupled.pipeline.job import Job
from decoupled.pipeline.topology import COORDINATOR, name_of
from decoupled.transport import codec, handshake
from decoupled.transport.clock import AwakeClock
from decoupled.transport.codec import Envelope, MalformedError
from decoupled.transport.handshake import Hello, Welcome
from decoupled.transport.transport import Transport
from decoupled.transport.zeromq.security import Socket

_MORE = int(zmq.SNDMORE)  # `send_multipart` takes longer over its flags than over a small message


class IpcLink:
    """One PULL socket as the inbox, and a PUSH socket to each peer."""

    def __init__(self, node: int, folder: Path) -> None:
        self.node, self._folder, self._copier = node, folder, Copier(torch.device("cpu"))
        self.peers: list[int] = []
        self._context: zmq.Context[Socket] = zmq.Context()
        # The schedule bounds what is in flight, so no queue needs a limit that could block a send.
        self._context.sndhwm = self._context.rcvhwm = 0
        self._context.reconnect_ivl = 10  # a peer may not be listening yet
        self.inbox = self._context.socket(zmq.PULL)
        self.inbox.bind(self._address(node))
        self._poller = zmq.Poller()
        self._poller.register(self.inbox, zmq.POLLIN)
        self._outboxes: dict[int, Socket] = {}
        self._sender = ThreadPoolExecutor(1)  # waits for a GPU's copies, so that the group need not
        self._sending: deque[Future[None]] = deque()
        self._finished: set[int] = set()  # the peers that have said goodbye

    def connect(self, peers: list[int], device: torch.device) -> None:
        self.peers, self._copier = peers, Copier(device)

    def outbox(self, peer: int) -> Socket:
        if peer not in self._outboxes:
            self._outboxes[peer] = self._context.socket(zmq.PUSH)
            self._outboxes[peer].connect(self._address(peer))
        return self._outboxes[peer]

    def send(self, peer: int, envelope: Envelope) -> int:
        header, frames = codec.encode(envelope)
        download = self._copier.download(frames)
        if self._copier.on_gpu:
            self._sending.append(self._sender.submit(self._send, peer, header, download))
        else:
            self._send(peer, header, download)
        return len(header) + codec.size_of(frames)

    def receive(self, timeout: float | None) -> Envelope | None:
        deadline = None if timeout is None else time.monotonic() + timeout
        while True:
            while self._sending and self._sending[0].done():
                self._sending.popleft().result()
            wait = 0.1 if deadline is None else min(0.1, deadline - time.monotonic())
            if 0 < wait < 0.001:  # polls count in whole milliseconds
                time.sleep(wait)
            if self._poller.poll(max(0, int(1000 * wait))):
                envelope = self._decode(self.inbox.recv_multipart(copy=False))
                if envelope.message is not None:
                    return envelope
                self._finished.add(envelope.sender)
            elif wait < 0.001:
                return None

    def close(self, *, clean: bool) -> None:
        """Each peer reads on until this node's goodbye, so a clean close can wait to deliver it."""
        for peer in self.peers if clean else ():
            self.send(peer, Envelope(self.node, 0.0, None))
        self._sender.shutdown()
        while clean and not self._finished.issuperset(self.peers):
            self.receive(0.005)
        self._context.destroy(linger=-1 if clean else 200)

    def _address(self, node: int) -> str:
        return f"ipc://{self._folder}/{name_of(node)}"

    def _send(self, peer: int, header: bytes, download: Download) -> None:
        parts: list[Any] = [header, *(frame.numpy().data for frame in download.wait())]
        # Sent tensors are never written to again, so ZeroMQ may read them later.
        outbox = self.outbox(peer)
        for part in parts[:-1]:
            outbox.send(part, _MORE, copy=False)
        outbox.send(parts[-1], copy=False)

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


class IpcTransport(Transport):
    """`runtime.kind = "zmq"` with no address. A link's first message is a hello or a welcome."""

    def __init__(self, folder: Path, patience: float) -> None:
        self._folder, self._patience = folder, patience

    def admit(self, job: Job, note: Callable[[str], None]) -> Welcome:
        self._link, groups = IpcLink(COORDINATOR, self._folder), job.topology.groups
        hellos = [handshake.hello(COORDINATOR), *(self._read(Hello, "a group") for _ in groups)]
        welcome = Welcome.to(job, {hello.group: hello for hello in hellos})
        for group in groups:
            self._link.outbox(group).send(msgspec.msgpack.encode(welcome))
        return welcome

    def join(self, group: int) -> Welcome:
        self._link = IpcLink(group, self._folder)
        self._link.outbox(COORDINATOR).send(msgspec.msgpack.encode(handshake.hello(group)))
        return self._read(Welcome, "the coordinator")

    @contextmanager
    def link(self, node: int, welcome: Welcome, device: torch.device) -> Iterator[IpcLink]:
        self._link.connect(welcome.job().topology.peers(node), device)
        yield self._link

    def _read(self, kind: type[handshake.T], who: str) -> handshake.T:
        clock = AwakeClock()
        while not self._link.inbox.poll(100):
            if clock.tick() > self._patience:
                raise FatalError(f"{who} did not start within {self._patience:g} s")
        return msgspec.msgpack.decode(self._link.inbox.recv(), type=kind)
