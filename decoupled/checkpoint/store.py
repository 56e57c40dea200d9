"""Checkpoints on disk: a folder of safetensors files, which counts once it has its final name."""

import json
import shutil
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import msgspec
import psutil

from decoupled.checkpoint.files import read_json, sync_folder, write_json, write_whole, writing
from decoupled.checkpoint.migrations import from_format_1
from decoupled.config.keys import KEYS, Settings, differences
from decoupled.errors import InputError
from decoupled.pipeline.coordinator import Snapshot
from decoupled.pipeline.serialisation import as_tensor
from decoupled.pipeline.topology import Topology

FORMAT = 2
_WRITERS = 4  # files written at once, so that their waits for the disk overlap
_FREE_SECTIONS = ("schedule.", "runtime.", "checkpoint.", "recovery.", "log.", "emulate.")


class Progress(msgspec.Struct):
    """What the metrics have added up to."""

    samples: int = 0
    seconds: float = 0.0
    score_sum: float = 0.0
    score_count: int = 0
    last_score: float | None = None
    line: dict[str, Any] | None = None  # the last step's metrics, which an evaluation may add to
    last_loss: float | None = None  # in an evaluation
    totals: dict[str, int] = {}


class _Manifest(msgspec.Struct):
    format: int
    step: Annotated[int, msgspec.Meta(ge=0)]
    settings: Settings
    split: tuple[int, ...]
    progress: Progress
    files: dict[Annotated[str, msgspec.Meta(pattern=r"^[^/\x00]+$")], tuple[int, int]]  # size, CRC
    batches: Annotated[int, msgspec.Meta(ge=0)] = 0


@dataclass
class Checkpoint(Snapshot):
    settings: Settings = field(default_factory=dict)
    split: tuple[int, ...] = ()
    progress: Progress = field(default_factory=Progress)


class NewerFormatError(InputError):
    pass


def write_checkpoint(root: Path, checkpoint: Checkpoint, keep: int) -> None:
    final, partial = root / f"step-{checkpoint.step:09d}", root / "partial"

    def write(name: str) -> tuple[int, int]:
        write_whole(partial / f"{name}.safetensors", view := checkpoint.files[name].numpy().data)
        return len(view), zlib.crc32(view)

    with writing(final):
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir(parents=True)
        try:
            with ThreadPoolExecutor(_WRITERS) as pool:
                listed = dict(zip(checkpoint.files, pool.map(write, checkpoint.files), strict=True))
            fields: dict[str, Any] = vars(checkpoint) | {"files": listed}
            body = msgspec.to_builtins(_Manifest(FORMAT, **fields))
            write_json(partial / "manifest.json", {**body, "crc32": _checksum(body)})
            sync_folder(partial)
            shutil.rmtree(final, ignore_errors=True)  # a damaged one, which a resume passed over
            partial.rename(final)
        finally:
            shutil.rmtree(partial, ignore_errors=True)
        sync_folder(root)
        for old in [folder for folder in _newest_first(root) if folder <= final][keep:]:
            shutil.rmtree(old.rename(partial))


def newest_checkpoint(root: Path, warn: Callable[[str], None]) -> Checkpoint:
    """The newest whole one. Each damaged one on the way is named."""
    folders = _newest_first(root)
    for folder in folders:
        try:
            return read_checkpoint(folder)
        except NewerFormatError:
            raise
        except InputError as error:
            warn(f"passing over the damaged checkpoint {folder.name}: {error}")
    if folders:
        raise InputError(f"every checkpoint in {root} is damaged; move that folder to start afresh")
    return Checkpoint()


def read_checkpoint(folder: Path) -> Checkpoint:
    body = read_json(folder / "manifest.json")
    if not isinstance(body, dict) or body.pop("crc32", None) != _checksum(body):
        raise InputError(f"{folder / 'manifest.json'} fails its checksum")
    if isinstance(body.get("format"), int) and body["format"] > FORMAT:
        raise NewerFormatError(
            f"{folder} has format {body['format']}; upgrade decoupled to read it"
        )
    try:
        manifest = msgspec.convert(body, _Manifest)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise InputError(f"{folder / 'manifest.json'} is malformed: {error}") from None
    files = {}
    for name, (size, checksum) in manifest.files.items():
        path = folder / f"{name}.safetensors"
        try:
            if path.stat().st_size != size or size > psutil.virtual_memory().total:
                raise InputError(f"{path} has {path.stat().st_size} bytes, not {size}")
            data = path.read_bytes()
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
        if zlib.crc32(data) != checksum:
            raise InputError(f"{path} fails its checksum")
        files[name] = as_tensor(data)
    if manifest.format == 1:
        from_format_1(files, Topology(manifest.split), manifest.step)
        manifest.batches = manifest.step
    return Checkpoint(
        manifest.step, manifest.batches, files, manifest.settings, manifest.split, manifest.progress
    )


def require_fit(saved: Settings, settings: Settings) -> None:
    """A run may go on elsewhere, split otherwise and for longer, but must stay the same run."""
    misfits = [
        words
        for key, words in differences(saved, settings).items()
        if key == "runtime.dtype"
        or not (key.startswith(_FREE_SECTIONS) or KEYS[key].rules.get("free"))
    ]
    if misfits:
        raise InputError(f"cannot resume with other settings: {'; '.join(misfits)} as in the run")


def _newest_first(root: Path) -> list[Path]:
    return sorted(root.glob("step-*"), reverse=True)


def _checksum(body: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(body, sort_keys=True).encode())
