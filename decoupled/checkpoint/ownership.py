"""Whose a folder and its files are. A run replaces only what a run wrote."""

import fcntl
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from decoupled.checkpoint.store import checkpoint_folders
from decoupled.config import Config
from decoupled.errors import InputError

_OPENINGS = {
    "config.toml": rb"format = \d+\nseed = \d+\nsteps = \d+\n\n\[model\]\nkind = ",
    "summary.json": rb'{\n "format": \d+,\n "status": ',
    "processes.json": rb'{\n "coordinator": ',
    "order.jsonl": rb'$|{"step": \d+, "group": \d+, "neighbour": ',
    "timeline.json": rb'{"traceEvents": \[{"pid": 0, "tid": 0, "ph": "M", "name": "thread_name"',
}


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The lock dies with the processes that hold it. A run that never began leaves no trace."""
    path = folder / ".lock"
    try:
        made = [each for each in (folder, *folder.parents) if not each.exists()]
        folder.mkdir(parents=True, exist_ok=True)
        is_new, lock = not path.exists(), path.open("a")
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not os.path.samestat(os.fstat(lock.fileno()), path.stat()):
                raise BlockingIOError
        except (BlockingIOError, FileNotFoundError):
            raise InputError(f"another run is using {folder}") from None
        try:
            yield
        except BaseException:
            with suppress(OSError):
                if is_new:
                    path.unlink()
                for each in made[:1]:  # its parents may be about to get other runs
                    each.rmdir()
            raise


def require_ours(folder: Path, config: Config) -> None:
    """Refuse a folder in which the run would replace someone else's file."""
    is_run = any(
        (path / "manifest.json").exists() for _, path in checkpoint_folders(folder / "checkpoints")
    )
    is_run = (
        is_run or _opens_as_ours(folder / "config.toml") or _opens_as_ours(folder / "summary.json")
    )
    # Beside a run these are the run's, even if they are damaged.
    names = (
        [] if is_run else ["config.toml", "metrics.jsonl", "summary.json", "weights.safetensors"]
    )
    names += ["processes.json", *["timeline.json"] * config.log.timeline]
    names += ["order.jsonl"] * (config.schedule.order == "eager")
    names += ["tensorboard"] * (config.log.tensorboard and not is_run)
    for path in (folder / name for name in names):
        if os.path.lexists(path) and not (is_run and _opens_as_ours(path)):
            raise InputError(f"{path} is not from this run, which would replace it; move it first")
    if os.path.lexists(path := folder / "checkpoints") and not path.is_dir():
        raise InputError(f"{path} is not a folder; move it, or pick another folder")


def _opens_as_ours(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return bool(re.match(_OPENINGS[path.name], file.read(200)))
    return False
