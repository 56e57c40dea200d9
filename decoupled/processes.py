"""What every process of a run does for itself."""

import ctypes
import fcntl
import os
import resource
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

# Those by which a terminal or a scheduler asks a run to stop.
SIGNALS = (
    *(signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT),
    *(signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU),
)
# In bytes: the range of the size from which glibc gives a block pages of its own.
SMALLEST_MAPPED, LARGEST_ON_HEAP = 1 << 17, 1 << 25
_PR_SET_PDEATHSIG, _M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = 1, -1, -3
# The options cannot be read back. These are what glibc comes to by itself, with large tensors.
_allocator = {_M_MMAP_THRESHOLD: LARGEST_ON_HEAP, _M_TRIM_THRESHOLD: 2 * LARGEST_ON_HEAP}


def follow_parent() -> None:
    """Exit when the process that started this one dies, even by `kill -9`."""
    parent = os.getppid()
    if sys.platform == "linux":  # this also ends a process that is frozen
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def scratch_file() -> BinaryIO:
    """An unnamed file that children inherit and append to. Where the system allows, it is in
    memory, so that a process can say why it failed even when the disk is full."""
    if hasattr(os, "memfd_create"):
        file: BinaryIO = os.fdopen(os.memfd_create("decoupled"), "r+b")
    else:
        file = tempfile.TemporaryFile()  # noqa: SIM115
    fcntl.fcntl(file, fcntl.F_SETFL, os.O_APPEND)
    os.set_inheritable(file.fileno(), True)
    return file


def keep_freed_memory() -> None:
    """A step frees and allocates the same megabytes. By default glibc hands them back to the
    system each time, and every page then faults in again."""
    _set_allocator({_M_MMAP_THRESHOLD: LARGEST_ON_HEAP, _M_TRIM_THRESHOLD: 1 << 30})


def map_large_tensors(least: int) -> None:
    """Give each tensor of `least` bytes or more pages of its own, which go back to the system with
    it. On the heap, the gaps between such tensors can come to more than the tensors."""
    _set_allocator({_M_MMAP_THRESHOLD: least})


@contextmanager
def mapping_tensors() -> Iterator[None]:
    """Meanwhile the heap gets no large gaps. A forked group would inherit them, and glibc fills a
    gap before it maps anything."""
    before = dict(_allocator)
    map_large_tensors(SMALLEST_MAPPED)
    try:
        yield
    finally:
        _set_allocator(before)


def _set_allocator(options: dict[int, int]) -> None:
    _allocator.update(options)
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        for option, value in options.items():
            mallopt(option, value)


def return_freed_memory() -> None:
    """For the buffers of a checkpoint, which no step will use again."""
    if malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        malloc_trim(ctypes.c_size_t(0))


def is_leader() -> bool:
    """Under torchrun only rank 0 speaks for the run."""
    return "TORCHELASTIC_RUN_ID" not in os.environ or os.environ["RANK"] == "0"


def peak_memory() -> int:
    """In bytes. Linux's `ru_maxrss` would include the peak of the process that started this one."""
    if sys.platform == "linux":
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def cores() -> int:
    """Those that this process may use, which a scheduler may have narrowed."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
