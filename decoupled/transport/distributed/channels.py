"""The calls to torch.distributed: a Gloo group of all ranks, and NCCL between two groups."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

# A Gloo wait that times out breaks its group for good, and both libraries count the time for which
# a job was suspended. So `RankLink` judges silence and stuck transfers, and they do not.
_NEVER = timedelta(days=30)


class GlooChannel:
    """CPU tensors, in order, to any node. One may be shorter than the room given for it."""

    def __init__(self) -> None:
        with _threads_that_do_not_preempt():
            self._group: Any = dist.new_group(timeout=_NEVER, backend="gloo")

    def send(self, peer: int, data: Tensor) -> Callable[[], object]:
        """Returns at once, with a function that waits. Unless that is kept, the send is lost."""
        work: Any = self._group.send([data], peer + 1, 0)  # `dist.isend`, without its checks
        return work.wait

    def receive(self, peer: int, room: Tensor) -> None:
        self._group.recv([room], peer + 1, 0).wait()

    def barrier(self) -> None:
        dist.barrier(self._group)

    def close(self) -> None:
        dist.destroy_process_group(self._group)


class NcclChannel:
    """CUDA tensors, to a neighbour. A call blocks until the neighbour has made the matching one."""

    def __init__(self, node: int, groups: int, device: torch.device) -> None:
        self._device, self._links = device, dict[int, Any]()
        for upper in range(groups - 1):  # every rank makes every link, and in the same order
            link = dist.new_group([upper + 1, upper + 2], _NEVER, "nccl")
            if node in (upper, upper + 1):
                self._links[2 * upper + 1 - node] = link
        if self._links:
            self._stream = torch.cuda.Stream(device)

    def allocate(self, size: int) -> Tensor:
        with self._own_stream():
            buffer = torch.empty(size, dtype=torch.uint8, device=self._device)
        buffer.record_stream(torch.cuda.default_stream(self._device))
        return buffer

    def mark(self) -> Callable[[], None]:
        """A function that waits for the work that this thread has launched so far."""
        event = torch.cuda.Event(blocking=True)
        event.record(torch.cuda.current_stream(self._device))

        def wait() -> None:
            with self._own_stream():
                event.synchronize()

        return wait

    def send(self, peer: int, frames: Sequence[Tensor]) -> None:
        self._transfer(dist.send, peer, frames)

    def receive(self, peer: int, frames: Sequence[Tensor]) -> None:
        self._transfer(dist.recv, peer, frames)

    def close(self) -> None:
        for link in self._links.values():
            dist.destroy_process_group(link)

    def _transfer(self, call: Callable[..., object], peer: int, frames: Sequence[Tensor]) -> None:
        """NCCL's calls only order streams. This thread waits for them, and the group does not."""
        with self._own_stream():
            for frame in frames:
                call(frame, peer + 1, self._links[peer])
            self._stream.synchronize()

    @contextmanager
    def _own_stream(self) -> Iterator[None]:
        with torch.cuda.device(self._device), torch.cuda.stream(self._stream):
            yield


@contextmanager
def _threads_that_do_not_preempt() -> Iterator[None]:
    """Gloo's I/O thread spins on a lock that a sender holds while it writes. If the write wakes a
    thread that takes the sender's core, the spinning lasts a time slice: milliseconds a message.
    Threads inherit their maker's policy, and under SCHED_BATCH they wait for their turn."""
    with ExitStack() as stack:
        with suppress(OSError):
            if sys.platform == "linux" and os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
                stack.callback(os.sched_setscheduler, 0, os.SCHED_OTHER, os.sched_param(0))
        yield


def detail(error: BaseException) -> str:
    """On one line, without the C++ stack. NCCL gives the cause only in its last lines."""
    return " ".join(str(error).partition("Exception raised from")[0].split())
