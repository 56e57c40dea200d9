"""`runtime.kind = "torch"`."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Self

import torch
import torch.distributed as dist

from decoupled.config import Config
from decoupled.pipeline.job import Job
from decoupled.pipeline.topology import COORDINATOR
from decoupled.transport.distributed.rendezvous import Rendezvous
from decoupled.transport.handshake import Welcome
from decoupled.transport.link import Link
from decoupled.transport.transport import Transport


class TorchTransport(Transport):
    """`meet(node)` finds the other ranks: in a file of ours, or in torchrun's store."""

    shares_gpus = False

    def __init__(self, meet: Callable[[int], Rendezvous], folder: str = "") -> None:
        self._meet, self._folder = meet, folder

    @classmethod
    def for_run(cls, config: Config, folder: Path, private: Path) -> Self:
        store = str(private / "store")
        return cls(lambda node: Rendezvous(dist.FileStore(store), node, config), str(folder))

    def admit(self, job: Job, note: Callable[[str], None]) -> Welcome:
        self._rendezvous = self._meet(COORDINATOR)
        return self._rendezvous.admit(job, self._folder)

    def join(self, group: int) -> Welcome:
        self._rendezvous = self._meet(group)
        return self._rendezvous.join()

    def link(
        self, node: int, welcome: Welcome, device: torch.device
    ) -> AbstractContextManager[Link]:
        return self._rendezvous.link(device)
