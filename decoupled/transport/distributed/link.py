"""Links over torch.distributed. On CPUs, and to the coordinator, all goes over Gloo.

Between GPUs, tensors go by NCCL. It has no tags, matches transfers by order, must not be used from
two threads, and spins on a receive that is posted early. So headers still go over Gloo, and:

- the upstream end decides the order of all transfers on the link;
- it posts a transfer only once the tensors are computed and the downstream end has said READY;
- each process has one thread for transfers, which does one at a time.

That thread only ever waits on its downstream neighbour, so waits cannot form a cycle.
"""

import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from queue import Empty, SimpleQueue

import torch
from torch import Tensor

from decoupled.errors import DecoupledError, PeerLostError, RunError
from decoupled.pipeline.copies import Copier
from decoupled.pipeline.messages import Failure
from decoupled.pipeline.topology import COORDINATOR, name_of
from decoupled.transport import codec
from decoupled.transport.clock import AwakeClock, no_heartbeat
from decoupled.transport.codec import Envelope
from decoupled.transport.distributed.channels import GlooChannel, NcclChannel, detail
from decoupled.transport.distributed.control import Connection, Kind

_SLOWEST = 1e6  # bytes a second, below which a transfer counts as stuck


class RankLink:
    def __init__(
        self,
        node: int,
        peers: list[int],
        device: torch.device,
        gloo: GlooChannel,
        nccl: NcclChannel | None,
        timeout: float,
    ) -> None:
        self.node, self.peers, self._timeout = node, peers, timeout
        self._copier, self._clock = Copier(device), AwakeClock()
        self._connections = {peer: Connection(peer, gloo, self._clock) for peer in peers}
        self._arrivals: SimpleQueue[Envelope | Exception] = SimpleQueue()
        self._unfinished = set(peers)  # that have not said goodbye
        self._transfers = None
        if nccl and node != COORDINATOR:
            self._transfers = _Transfers(node, nccl, self._connections, self._arrivals, self._clock)
            self._transfer_thread = self._start(self._transfers.run, "a neighbour")
        self._threads = [
            self._start(partial(job, connection), name_of(peer))
            for peer, connection in self._connections.items()
            for job in (self._keep_sending, self._keep_receiving)
        ]

    def warm_up(self, patience: float) -> None:
        """NCCL connects on first use, which blocks both ends and may take long."""
        while self._transfers and not self._transfers.is_connected.wait(0.05):
            self._require_life(patience)
            if not self._transfer_thread.is_alive():
                self._join(self._threads)  # which raises its error

    def send(self, peer: int, envelope: Envelope) -> int:
        header, frames = codec.encode(envelope)
        if self._transfers and peer != COORDINATOR and not isinstance(envelope.message, Failure):
            # NCCL takes no CPU tensor, and a message may hold any.
            self._transfers.send(peer, header, [self._copier.upload(f) for f in frames if len(f)])
        elif self._copier.on_gpu:
            self._connections[peer].send_later(Kind.MESSAGE, header, self._copier.download(frames))
        else:
            try:
                self._connections[peer].send(Kind.MESSAGE, header, frames)
            except RuntimeError as error:  # behind the peer's own account of it, if it gave one
                self._arrivals.put(self._lost(name_of(peer), error))
        return len(header) + codec.size_of(frames)

    def receive(self, timeout: float | None) -> Envelope | None:
        deadline = None if timeout is None else time.monotonic() + timeout
        while True:
            wait = 0.1 if deadline is None else max(0.0, min(0.1, deadline - time.monotonic()))
            try:
                arrival = self._arrivals.get(timeout=wait)
            except Empty:
                self._require_life(self._timeout)
                if wait < 0.1:
                    return None
                continue
            if isinstance(arrival, Exception):
                raise arrival
            if arrival.message is not None:
                return arrival
            self._unfinished.discard(arrival.sender)

    def close(self, *, clean: bool) -> None:
        if not clean:
            time.sleep(0.2)  # for the failure to be sent; threads inside Gloo cannot be woken
            return
        for peer in self.peers:
            self.send(peer, Envelope(self.node, 0.0, None))
        while self._unfinished or (self._transfers and self._transfers.offered):
            self.receive(0.002)
        if self._transfers:
            self._transfers.jobs.put(None)
            self._join([self._transfer_thread])
        for connection in self._connections.values():
            connection.send_later(Kind.CLOSE)
        self._join(self._threads)

    def _keep_sending(self, connection: Connection) -> None:
        connection.keep_sending(min(self._timeout / 5, 1))

    def _keep_receiving(self, connection: Connection) -> None:
        allocate = partial(codec.host_buffer, pinned=self._copier.on_gpu)
        for kind, header in connection.headers():
            if kind == Kind.MESSAGE:
                envelope, frames = codec.make_room(header, allocate)
                for frame in frames:
                    connection.read(frame)
                self._arrivals.put(envelope)
            elif self._transfers:
                self._transfers.hear(connection.peer, kind, header)

    def _start(self, body: Callable[[], None], peer: str) -> threading.Thread:
        def guarded() -> None:
            try:
                body()
            except DecoupledError as error:
                self._arrivals.put(error)
            except Exception as error:
                self._arrivals.put(self._lost(peer, error))

        thread = threading.Thread(target=guarded, daemon=True)
        thread.start()
        return thread

    def _lost(self, peer: str, error: Exception) -> PeerLostError:
        return PeerLostError(f"{name_of(self.node)} lost {peer}: {detail(error)}")

    def _join(self, threads: list[threading.Thread]) -> None:
        while any(thread.is_alive() for thread in threads):
            self.receive(0.002)

    def _require_life(self, patience: float) -> None:
        now, timeout = self._clock.tick(), self._timeout
        for peer, connection in self._connections.items():
            if (heard := connection.heard) is not None and now - heard > timeout:
                raise PeerLostError(no_heartbeat(name_of(peer), name_of(self.node), timeout))
        if self._transfers and (under_way := self._transfers.under_way):
            peer, due = under_way
            if now - due > patience:
                raise RunError(
                    f"an NCCL transfer with {name_of(peer)} has been stuck for {patience:g} s; "
                    "NCCL_DEBUG=INFO shows why, and NCCL_P2P_DISABLE=1 or runtime.kind=zmq "
                    "may get round it"
                )


class _Transfers:
    """One group's NCCL transfers. `run` is the thread that makes them."""

    def __init__(
        self,
        node: int,
        nccl: NcclChannel,
        connections: dict[int, Connection],
        arrivals: SimpleQueue[Envelope | Exception],
        clock: AwakeClock,
    ) -> None:
        self._node, self._nccl, self._connections = node, nccl, connections
        self._arrivals, self._clock = arrivals, clock
        self._ready = threading.Semaphore(0)
        self.is_connected = threading.Event()
        self.jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self.offered: deque[tuple[list[Tensor], Callable[[], None]]] = deque()
        self.under_way: tuple[int, float] | None = None  # with whom, and when it should be over

    def send(self, peer: int, header: bytes, frames: list[Tensor]) -> None:
        if peer > self._node:
            self.jobs.put(partial(self._push, header, frames, self._nccl.mark()))
            return
        if frames:
            self.offered.append((frames, self._nccl.mark()))
        try:
            self._connections[peer].send(Kind.OFFER, header)
        except RuntimeError:
            return  # the peer is gone, which its connection will report

    def hear(self, peer: int, kind: Kind, header: bytes) -> None:
        if kind in (Kind.PUSH, Kind.OFFER):
            self.jobs.put(partial(self._take, peer, header))
        elif kind == Kind.PULL:
            self.jobs.put(self._hand_over)
        elif kind == Kind.READY:
            self._ready.release()

    def run(self) -> None:
        # All links below an even group connect at once, and then all the others.
        node, calls = self._node, [self._nccl.send, self._nccl.receive]
        for peer in [node - 1, node + 1] if node % 2 else [node + 1, node - 1]:
            if peer != COORDINATOR and peer in self._connections:
                for call in calls if peer > node else calls[::-1]:
                    self._transfer(call, peer, [self._nccl.allocate(1)])
        self.is_connected.set()
        while job := self.jobs.get():
            job()

    def _push(self, header: bytes, frames: list[Tensor], computed: Callable[[], None]) -> None:
        peer = self._node + 1
        computed()
        self._connections[peer].send(Kind.PUSH, header)
        if frames:
            self._ready.acquire()
            self._transfer(self._nccl.send, peer, frames)

    def _take(self, peer: int, header: bytes) -> None:
        envelope, frames = codec.make_room(header, self._nccl.allocate)
        if frames:
            self._connections[peer].send(Kind.PULL if peer > self._node else Kind.READY)
            if peer > self._node:
                self._ready.acquire()
            self._transfer(self._nccl.receive, peer, frames)
        self._arrivals.put(envelope)

    def _hand_over(self) -> None:
        peer, (frames, computed) = self._node - 1, self.offered[0]
        computed()
        self._connections[peer].send(Kind.READY)
        self._transfer(self._nccl.send, peer, frames)
        self.offered.popleft()

    def _transfer(
        self, call: Callable[[int, list[Tensor]], None], peer: int, frames: list[Tensor]
    ) -> None:
        self.under_way = peer, self._clock.now + sum(map(len, frames)) / _SLOWEST
        call(peer, frames)
        self.under_way = None
