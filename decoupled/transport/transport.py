"""What a runtime of several processes must provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path

import torch

from decoupled.config import Config
from decoupled.pipeline.job import Job
from decoupled.pipeline.node import Node
from decoupled.transport.handshake import Welcome
from decoupled.transport.link import Link


class Transport(ABC):
    """The launcher makes one for each attempt, and every process gets a copy of it.

    The coordinator calls `admit` and each group `join`; then all call `link`.
    """

    remote = False  # the groups are started by someone else
    shares_gpus = True  # two groups may be on one GPU

    @classmethod
    def for_run(cls, config: Config, folder: Path, private: Path) -> "Transport":
        """How a registered transport is made. `folder` is the run's. `private` is empty, has a
        short path, and is gone after the attempt."""
        raise NotImplementedError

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

    def watch(self, node: Node) -> None:
        """Is shown the node that runs on the link, in case it has something to report about it."""

    def abandon(self, error: BaseException) -> None:
        """Is told of an error that ends the process, in case its peers have yet to hear of it."""
