"""Files that are written whole or not at all, and whose failures take one clear line."""

import json
import mmap
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import torch
from torch import Tensor

from decoupled.errors import FatalError, InputError

MAX_JSON_BYTES = 1 << 26
_MOST_LEVELS = 64  # so that nothing which walks a value overflows the stack
Warn = Callable[[str], None]


def tell(text: str) -> None:
    warnings.warn(text, stacklevel=2)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FatalError(f"cannot write {path}: {error.strerror}") from None


def write_whole(path: Path, data: bytes | memoryview | str) -> None:
    write_pieces(path, [data.encode() if isinstance(data, str) else data])


def write_pieces(path: Path, pieces: Iterable[bytes | memoryview]) -> None:
    partial = path.with_name(f".{path.name}.partial")
    with writing(path):
        try:
            with partial.open("wb") as file:
                file.writelines(pieces)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def mapped(file: BinaryIO) -> Tensor:
    """The bytes of a file that is not empty. They take no memory of this process's own."""
    contents = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
    return torch.frombuffer(contents, dtype=torch.uint8)


def write_json(path: Path, value: object) -> None:
    write_whole(path, json.dumps(value, indent=1) + "\n")


def sync_folder(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def read_json(path: Path) -> Any:
    try:
        if path.stat().st_size > MAX_JSON_BYTES:
            raise ValueError(f"it is over {MAX_JSON_BYTES} bytes")
        value = json.loads(path.read_bytes())
        if _depth(value) > _MOST_LEVELS:
            raise RecursionError
        return value
    except RecursionError:
        raise InputError(f"cannot read {path}: it is nested too deeply") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None


def iter_lines(path: Path, warn: Warn = tell) -> Iterator[dict[str, Any]]:
    """The lines of a log, each of which has a `step`. A damaged line costs only itself."""
    if not path.exists():
        return
    first = damaged = 0
    try:
        with path.open("rb") as file:
            for number, text in enumerate(iter(lambda: file.readline(MAX_JSON_BYTES), b""), 1):
                if (line := _parsed(text)) is not None:
                    yield line
                elif text.endswith(b"\n") and text.strip():  # else it is still being written
                    first, damaged = first or number, damaged + 1
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if damaged:
        warn(
            f"passing over the damaged line {first} of {path}"
            + f", and {damaged - 1} more" * (damaged > 1)
        )


def keep_lines(path: Path, before: int, warn: Warn) -> None:
    """Leave a log with its whole lines from before that step."""
    if path.exists():
        kept = (line for line in iter_lines(path, warn) if line["step"] < before)
        write_pieces(path, (f"{json.dumps(line)}\n".encode() for line in kept))


def _parsed(text: bytes) -> dict[str, Any] | None:
    try:
        line = json.loads(text)
    except (ValueError, RecursionError):
        return None
    if text.count(b"{") + text.count(b"[") > _MOST_LEVELS and _depth(line) > _MOST_LEVELS:
        return None
    return line if isinstance(line, dict) and type(line.get("step")) is int else None


def _depth(value: object) -> int:
    level, depth = [value], 0
    while level := [each for each in level if isinstance(each, dict | list)]:
        level = [x for each in level for x in (each.values() if isinstance(each, dict) else each)]
        depth += 1
    return depth
