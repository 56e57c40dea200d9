"""The acting copy: the coordinator's own copy of a policy, so that a time step crosses no link."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from decoupled.batch import Batch
from decoupled.blocks.stash import Stash
from decoupled.pipeline import messages as m
from decoupled.pipeline.job import Job
from decoupled.pipeline.node import Send
from decoupled.tasks.task import Acted


class ActingCopy:
    """Runs on the CPU. A version of the weights is named by the number of batches before it."""

    def __init__(self, job: Job, send: Send) -> None:
        self._send, self._groups = send, len(job.topology.groups)
        self._blocks = {block.name: block for block in job.build_to_act()}
        self._parts: dict[int, list[m.Weights]] = defaultdict(list)  # by version
        self._asked = self._loaded = -1
        self._stream: Stash | None = None

    @property
    def is_waiting(self) -> bool:
        return self._asked >= 0 and not self._has(self._asked)

    def ask(self, version: int) -> None:
        """The request follows the batches down the chain, so it must go out before the next one."""
        if version > self._asked:
            self._asked = version
            self._send(0, m.Inference(version, Batch(), first=True, copies=True))

    def take(self, part: m.Weights) -> None:
        self._parts[part.step].append(part)

    def forget(self) -> None:
        """Clear the recurrent state, for new episodes."""
        self._stream = None

    def act(self, version: int, batch: Batch) -> Acted | None:
        """One time step. None if those weights have yet to arrive."""
        if not self._has(version):
            return None
        for part in self._parts.pop(version, ()):
            for name, weights in part.blocks.items():
                self._blocks[name].load(weights)
        self._loaded = version
        if self._stream is None:
            self._stream = Stash([*self._blocks.values()], version, training=False)
        with _one_thread():
            return Acted(
                self._stream.forward(batch.inputs.tensors, batch.packing), self._stream.memory()
            )

    def _has(self, version: int) -> bool:
        return version == self._loaded or len(self._parts.get(version, ())) == self._groups


@contextmanager
def _one_thread() -> Iterator[None]:
    """As a coordinator's own process has. With more, a simulation could round otherwise."""
    if (threads := torch.get_num_threads()) > 1:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        if threads > 1:
            torch.set_num_threads(threads)
