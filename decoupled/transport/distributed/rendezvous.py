"""torch.distributed: how ranks meet. Rank 0 is the coordinator."""

import json
import os
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta

import msgspec
import torch
import torch.distributed as dist

from decoupled.config import Config
from decoupled.errors import InputError, PeerLostError
from decoupled.pipeline.job import Job
from decoupled.pipeline.topology import COORDINATOR, Topology, name_of
from decoupled.transport import handshake
from decoupled.transport.clock import AwakeClock
from decoupled.transport.distributed.channels import GlooChannel, NcclChannel, detail
from decoupled.transport.distributed.link import RankLink
from decoupled.transport.handshake import Hello, Welcome

# ProcessGroupNCCL leaves this in the root of the store when it times out. Where
# TORCH_NCCL_DUMP_ON_TIMEOUT is set, every rank that later finds it there aborts.
_NCCL_ALARM = "exception_dump"


class Rendezvous:
    """One attempt's corner of the store. torchrun's store outlives a restart, with stale keys."""

    def __init__(self, store: dist.Store, node: int, config: Config, restarts: int = 0) -> None:
        self._node, self.config, self._lasting = node, config, store
        self._groups = range(config.runtime.groups)
        self._clock, self._is_borrowed = AwakeClock(), dist.is_initialized()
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

    def note_failure(self, text: str, step: int) -> list[tuple[str, int]]:
        """Keep this rank's error for later attempts, and return those of earlier ones."""
        key, earlier = f"failures{self._node}", []
        with suppress(RuntimeError):  # the store went with the first machine
            if self._lasting.check([key]):
                earlier = json.loads(self._lasting.get(key))
            self._lasting.set(key, json.dumps([*earlier, (text, step)]))
        return earlier

    @contextmanager
    def link(self, device: torch.device) -> Iterator[RankLink]:
        node, count = self._node, len(self._groups)
        with self.world(device) as backend:
            with _lost_on_error(node):
                control = GlooChannel()
                data = NcclChannel(node, count, device) if backend == "nccl" else None
                control.barrier()
            peers, recovery = Topology((1,) * count).peers(node), self.config.recovery
            link = RankLink(node, peers, device, control, data, recovery.timeout)
            link.warm_up(recovery.join_timeout)
            yield link
            if self._is_borrowed:
                control.close()
                if data:
                    data.close()

    @contextmanager
    def world(self, device: torch.device) -> Iterator[str]:
        """The world of all ranks: a new one on Gloo, or the one that the user's script has made,
        which is left as it was. Gives the backend for transfers between groups."""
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
            if not self._is_borrowed:
                dist.init_process_group("gloo", None, patience, count + 1, node + 1, self._store)
            elif (dist.get_rank(), dist.get_world_size()) != (node + 1, count + 1):
                raise InputError(
                    f"this script's process group makes it rank {dist.get_rank()} of "
                    f"{dist.get_world_size()}, but torchrun made it rank {node + 1} of {count + 1}"
                )
        yield "nccl" if True in on_gpus else "gloo"
        if not self._is_borrowed:
            dist.destroy_process_group()

    def _hand_out_token(self, store: dist.Store) -> str:
        """Answer whatever nonce each group has posted, until all have echoed the token."""
        root, token = store, uuid.uuid4().hex
        while isinstance(root, dist.PrefixStore):
            root = root.underlying_store
        root.delete_key(_NCCL_ALARM)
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
        if self._clock.tick() > self.config.recovery.join_timeout:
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
        cause = detail(error)
        raise PeerLostError(f"{name_of(node)} could not meet the other ranks: {cause}") from None
