"""Where the user's code is, in this process and its descendants, when a run will not stop."""

import faulthandler
import os
import re
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from decoupled.errors import PACKAGE, Frame, frames_of, place
from decoupled.processes import scratch_file

_ASK = signal.SIGURG  # a process that does not know it ignores it
_PATIENCE = 0.3  # seconds for a process to answer
_HANDLERS = str(Path(__file__).with_name("signals.py"))
_stacks: list[int] = []  # the file to which they answer


def stacks_file() -> int | None:
    return _stacks[-1] if _stacks else None


def report_to(file: int) -> None:
    """This works even inside a C library, and forks inherit it."""
    _stacks.append(file)
    faulthandler.register(_ASK, file, all_threads=False)


@contextmanager
def told_where(note: Callable[[str], None]) -> Iterator[Callable[[], None]]:
    """Gives a function that names each place where the user's code is running. The place of a
    `KeyboardInterrupt` is named too."""
    pid, thread, told = os.getpid(), threading.get_ident(), set[str]()
    callers = set(psutil.Process().children(recursive=True))

    def tell(frames: Sequence[Frame]) -> None:
        ours = [k for k, (file, _) in enumerate(frames) if Path(file).is_relative_to(PACKAGE)]
        if ours and (where := place(frames[ours[-1] :])) and where not in told:
            told.add(where)
            note(f"the run is held up in {where}")

    def tell_where() -> None:
        if os.getpid() == pid:
            stack = traceback.walk_stack(sys._current_frames()[thread])
            frames = [(frame.f_code.co_filename, line) for frame, line in stack][::-1]
            # In a signal's handler, the stack goes on into it.
            handler = [k for k, (name, _) in enumerate(frames) if name == _HANDLERS]
            tell(frames[: min(handler, default=None)])
            for process in psutil.Process().children(recursive=True):
                with suppress(psutil.Error, OSError):
                    if process not in callers:
                        tell(_stack_of(process, file.fileno()))

    with scratch_file() as file:
        report_to(file.fileno())
        try:
            yield tell_where
        except KeyboardInterrupt as error:
            frames = frames_of(error)
            tell([frame for frame in frames if frame[0] != _HANDLERS])
            raise
        finally:
            _stacks.remove(file.fileno())
            faulthandler.unregister(_ASK)


def _stack_of(process: psutil.Process, file: int) -> Sequence[Frame]:
    start = size = os.fstat(file).st_size
    process.send_signal(_ASK)
    for _ in range(10):
        time.sleep(_PATIENCE / 10)
        before, size = size, os.fstat(file).st_size
        if start < size == before:
            break
    text = os.pread(file, size - start, start).decode("unicode_escape", "replace")
    return [(name, int(line)) for name, line in re.findall(r'File "(.*)", line (\d+)', text)][::-1]
