"""A rank's dealings with the torchrun process that started it."""

import atexit
import os
import sys
import threading
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from decoupled.processes import follow_parent

_PROGRAMS = {"torchrun", "torch.distributed.run", "torch.distributed.launch"}


@cache
def follow_torchrun() -> None:
    """Exit when torchrun dies. Left alone, its ranks would outlive its `kill -9`."""
    follow_parent()
    if (agent := _agent()) and agent.pid != os.getppid():  # a shell script stands between

        def watch() -> None:
            while _agent() == agent:
                time.sleep(1)
            os._exit(1)

        threading.Thread(target=watch, daemon=True).start()


def stop_torchrun() -> None:
    """Spare torchrun its remaining restarts. It has no exit status that means "do not retry", so
    it is sent SIGTERM, on which it stops its ranks and fails."""
    allowed, used = (
        int(os.environ.get(f"TORCHELASTIC_{name}", 0)) for name in ("MAX_RESTARTS", "RESTART_COUNT")
    )
    if used < allowed and (agent := _agent()):
        with suppress(psutil.Error):
            print("decoupled: a restart would not help, so torchrun is stopped", file=sys.stderr)
            sys.stderr.flush()
            agent.terminate()


def stop_torchrun_if_uncaught(error: BaseException) -> None:
    """A script that catches the error may have more to do, and then torchrun must stay."""
    atexit.register(lambda: stop_torchrun() if getattr(sys, "last_value", None) is error else None)


def _agent() -> psutil.Process | None:
    for process in psutil.Process().parents():
        with suppress(psutil.Error):
            if _PROGRAMS & {Path(word).name for word in process.cmdline()[:5]}:
                return process
    return None
