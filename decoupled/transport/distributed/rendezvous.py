"""torch.distributed: how ranks meet, and the wire between them. Rank 0 is the coordinator."""

import os
import sys
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import msgspec
import torch
import torch.distributed as dist
from torch import Tensor

from decoupled.config import Config
from decoupled.errors import InputError, PeerLostError
from decoupled.pipeline.job import Job
from decoupled.pipeline.topology import COORDINATOR, Topology, name_of
from decoupled.transport import handshake
from decoupled.transport.distributed.link import RankLink
from decoupled.transport.handshake import Hello, Welcome

# A Gloo wait that times out breaks its group for good, so silence is judged by `RankLink`.
_NEVER = timedelta(days=30)


class DistributedWire:
    """A Gloo world for control, and a two-rank group for each link: NCCL on GPUs, else Gloo."""

    def __init__(self, node: int, groups: int, device: torch.device, backend: str) -> None:
        self._device, self._links = device, dict[int, Any]()
        self._control: Any = dist.new_group(timeout=_NEVER, backend="gloo")
        self._stream = torch.cuda.Stream(device) if device.type == "cuda" else None
        for upper in range(groups - 1):  # every rank makes every link, and in the same order
            link = dist.new_group([upper + 1, upper + 2], _NEVER, backend)
            if node in (upper, upper + 1):
                peer = 2 * upper + 1 - node
                self._links[peer] = link
                if peer > node:  # NCCL connects on first use, and that blocks both ends
                    self.send_data(peer, [self.allocate(1)], self.produced())
                else:
                    self.receive_data(peer, [self.allocate(1)])

    def send_control(self, peer: int, data: Tensor) -> None:
        dist.send(data, peer + 1, self._control)

    def receive_control(self, peer: int, data: Tensor) -> None:
        dist.recv(data, peer + 1, self._control)

    def allocate(self, size: int) -> Tensor:
        if self._stream is None:
            return torch.empty(size, dtype=torch.uint8, device=self._device)
        with torch.cuda.stream(self._stream):
            buffer = torch.empty(size, dtype=torch.uint8, device=self._device)
        buffer.record_stream(torch.cuda.default_stream(self._device))
        return buffer

    def produced(self) -> Any:
        return torch.cuda.current_stream(self._device).record_event() if self._stream else None

    def send_data(self, peer: int, frames: Sequence[Tensor], after: Any) -> None:
        with self._transfer(after):
            for frame in frames:
                dist.send(frame, peer + 1, self._links[peer])

    def receive_data(self, peer: int, frames: Sequence[Tensor]) -> None:
        with self._transfer(None):
            for frame in frames:
                dist.recv(frame, peer + 1, self._links[peer])

    @contextmanager
    def _transfer(self, after: Any) -> Iterator[None]:
        """NCCL's calls only order streams. This thread waits for them, and the group does not."""
        if self._stream is None:
            yield
            return
        with torch.cuda.device(self._device), torch.cuda.stream(self._stream):
            if after is not None:
                self._stream.wait_event(after)
            yield
            self._stream.synchronize()


class Rendezvous:
    """One attempt's corner of the store. torchrun's store outlives a restart, with stale keys."""

    def __init__(self, store: dist.Store, node: int, config: Config, restarts: int = 0) -> None:
        self._node, self.config = node, config
        self._groups = range(config.runtime.groups)
        self._deadline = time.monotonic() + config.recovery.join_timeout
        store.set_timeout(timedelta(seconds=config.recovery.join_timeout))
        with _lost_on_error(node):
            token = self._hand_out_token(store) if node == COORDINATOR else self._get_token(store)
            self._store = dist.PrefixStore(token, store)
            own = handshake.hello(node, config=config, restarts=restarts)
            self._store.set(f"hello{node}", msgspec.msgpack.encode(own))  # type: ignore[arg-type]
            self.hellos = {n: self._read(f"hello{n}", Hello) for n in (COORDINATOR, *self._groups)}

    def admit(self, job: Job, folder: str) -> Welcome:
        refusals = (handshake.refusal(self.hellos[g], self.config) for g in self._groups)
        refusal = next(filter(None, refusals), "")
        welcome = Welcome(refusal) if refusal else Welcome.to(job, self.hellos, folder)
        self._store.set("welcome", msgspec.msgpack.encode(welcome))  # type: ignore[arg-type]
        if welcome.refusal:
            raise InputError(welcome.refusal)
        return welcome

    def join(self) -> Welcome:
        with _lost_on_error(self._node):
            welcome = self._read("welcome", Welcome)
        if welcome.refusal:
            raise InputError(f"the coordinator refused: {welcome.refusal}")
        return welcome

    @contextmanager
    def link(self, device: torch.device) -> Iterator[RankLink]:
        node, count = self._node, len(self._groups)
        with self.world(device) as backend:
            with _lost_on_error(node):
                wire = DistributedWire(node, count, device, backend)
                dist.barrier()
            yield RankLink(
                node, Topology((1,) * count).peers(node), wire, self.config.recovery.timeout
            )

    @contextmanager
    def world(self, device: torch.device) -> Iterator[str]:
        """The Gloo world of all ranks. Gives the backend for transfers between groups."""
        node, count = self._node, len(self._groups)
        if sys.platform == "linux" and os.environ.get("WORLD_SIZE") == os.environ.get(
            "LOCAL_WORLD_SIZE"
        ):
            for name in ("GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME"):  # one machine: loopback
                os.environ.setdefault(name, "lo")
        with _lost_on_error(node):
            self._store.set(f"device{node}", device.type)
            on_gpus = {self._store.get(f"device{group}") == b"cuda" for group in self._groups}
            if len(on_gpus) > 1:
                raise InputError(
                    "only some groups have a GPU; use runtime.kind=zmq or runtime.device=cpu"
                )
            patience = timedelta(seconds=self.config.recovery.join_timeout)
            dist.init_process_group("gloo", None, patience, count + 1, node + 1, self._store)
        yield "nccl" if True in on_gpus else "gloo"
        dist.destroy_process_group()

    def _hand_out_token(self, store: dist.Store) -> str:
        """Answer whatever nonce each group has posted, until all have echoed the token."""
        token = uuid.uuid4().hex
        while waiting := [g for g in self._groups if not store.check([f"{token}/echo{g}"])]:
            for group in waiting:
                if store.check([f"nonce{group}"]):
                    store.set(f"answer/{store.get(f'nonce{group}').decode()}", token)
            self._wait_for(", ".join(map(name_of, waiting)))
        return token

    def _get_token(self, store: dist.Store) -> str:
        store.set(f"nonce{self._node}", nonce := uuid.uuid4().hex)
        while not store.check([f"answer/{nonce}"]):
            self._wait_for("the coordinator")
        token = store.get(f"answer/{nonce}").decode()
        store.set(f"{token}/echo{self._node}", "")
        return token

    def _wait_for(self, who: str) -> None:
        if time.monotonic() > self._deadline:
            raise PeerLostError(
                f"{who} did not join within {self.config.recovery.join_timeout:g} s"
            )
        time.sleep(0.01)

    def _read(self, key: str, kind: type[handshake.T]) -> handshake.T:
        if found := handshake.parse(self._store.get(key), kind):
            return found
        raise InputError(f"another rank's {key} is malformed; is it another version of decoupled?")


@contextmanager
def _lost_on_error(node: int) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        cause = str(error).partition("\n")[0]
        raise PeerLostError(f"{name_of(node)} could not meet the other ranks: {cause}") from None
