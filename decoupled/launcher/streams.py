"""Output whose reader has gone, as after `| head` or a lost terminal, must not end a run."""

import errno
import io
import os
import sys
from typing import Any

_GONE = (errno.EPIPE, errno.EIO, errno.EBADF, errno.ECONNRESET)


class _Forgiving(io.FileIO):
    failure: OSError | None = None

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            self.failure = None if error.errno in _GONE else error
            _discard(self.fileno())  # for the processes that this one starts later, too
            return len(data)


_guarded: dict[str, _Forgiving] = {}


def guard_streams() -> None:
    """From now on, no write to stdout or stderr fails in this process or in its forks.

    A stream that is no file, such as a notebook's, is left as it is.
    """
    for number, name in ((1, "stdout"), (2, "stderr")):
        old = getattr(sys, name)
        if name in _guarded or not isinstance(old, io.TextIOWrapper | None):
            continue
        if old is None:
            _discard(number)  # else the next file to be opened would take the closed one's place
        _guarded[name] = raw = _Forgiving(number, "w", closefd=False)
        stream = io.TextIOWrapper(
            io.BufferedWriter(raw),
            old.encoding if old else "utf-8",
            "backslashreplace",
            line_buffering=not old or old.line_buffering or old.write_through,
        )
        setattr(sys, name, stream)


def lost_output() -> OSError | None:
    """Why stdout is not whole, if someone still wanted it: a full disk, say."""
    sys.stdout.flush()
    return _guarded["stdout"].failure if "stdout" in _guarded else None


def _discard(number: int) -> None:
    if (null := os.open(os.devnull, os.O_WRONLY)) != number:
        os.dup2(null, number)
        os.close(null)
    os.set_inheritable(number, True)
