"""`runtime.kind = "zmq"`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

import torch

from decoupled.config import Config
from decoupled.pipeline.job import Job
from decoupled.pipeline.topology import COORDINATOR
from decoupled.transport.handshake import Welcome
from decoupled.transport.transport import Transport
from decoupled.transport.zeromq import rendezvous
from decoupled.transport.zeromq.link import ZmqLink
from decoupled.transport.zeromq.security import CurveKey


def key_file(config: Config, folder: Path) -> Path:
    return Path(config.runtime.key_file or folder / "run.key")


class ZmqTransport(Transport):
    """A group needs no config of its own, so it cannot have another than the coordinator."""

    def __init__(
        self, address: str, key: CurveKey | None, patience: float, *, remote: bool = False
    ) -> None:
        self._address, self._key, self._patience, self.remote = address, key, patience, remote

    @classmethod
    def for_run(cls, config: Config, folder: Path, private: Path) -> Self:
        runtime = config.runtime
        key = CurveKey.read_or_create(key_file(config, folder)) if runtime.address else None
        address = runtime.address or f"ipc://{private}/rendezvous"
        return cls(address, key, config.recovery.join_timeout, remote=runtime.remote)

    def admit(self, job: Job, note: Callable[[str], None]) -> Welcome:
        self._link = rendezvous.open_link(COORDINATOR, self._address, self._key)
        return rendezvous.admit(self._link, self._address, job, note)

    def join(self, group: int) -> Welcome:
        self._link = rendezvous.open_link(group, self._address, self._key)
        return rendezvous.join(self._link, self._address, self._patience)

    @contextmanager
    def link(self, node: int, welcome: Welcome, device: torch.device) -> Iterator[ZmqLink]:
        job = welcome.job()
        addresses = {
            peer: rendezvous.address_of(welcome.hellos[peer], self._address)
            for peer in job.topology.peers(node)
        }
        self._link.connect(addresses, job.config.recovery.timeout, device)
        yield self._link
