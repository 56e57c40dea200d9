"""What a runtime of several processes must provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Self

import torch

from decoupled.config import Config
from decoupled.pipeline.job import Job
from decoupled.transport.handshake import Welcome
from decoupled.transport.link import Link


class Transport(ABC):
    """The launcher makes one for each attempt, and every process gets a copy of it.

    The coordinator calls `admit` and each group `join`; then all call `link`.
    """

    remote = False  # the groups are started by someone else
    shares_gpus = True  # two groups may be on one GPU

    @classmethod
    @abstractmethod
    def for_run(cls, config: Config, folder: Path, private: Path) -> Self:
        """`folder` is the run's. `private` is empty, short of path, and gone after the attempt."""

    @abstractmethod
    def admit(self, job: Job, note: Callable[[str], None]) -> Welcome:
        """Wait for every group's `Hello`, and answer them all with `Welcome.to(job, hellos)`."""

    @abstractmethod
    def join(self, group: int) -> Welcome:
        """Send the coordinator a `Hello`, and return its answer."""

    @abstractmethod
    def link(
        self, node: int, welcome: Welcome, device: torch.device
    ) -> AbstractContextManager[Link]:
        """Connect to the node's peers. What arrives may be on `device` or on the CPU."""
