"""Checkpoints on disk: a folder of safetensors files, which counts once it has its final name."""

import json
import os
import re
import shutil
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Annotated, Any

import msgspec

from decoupled.checkpoint.files import (
    mapped,
    read_json,
    sync_folder,
    write_json,
    write_whole,
    writing,
)
from decoupled.checkpoint.migrations import from_format_1, from_format_2
from decoupled.config.keys import KEYS, Settings, differences
from decoupled.errors import InputError
from decoupled.pipeline.coordinator import Snapshot
from decoupled.pipeline.serialisation import as_tensor
from decoupled.pipeline.topology import Topology

FORMAT = 3
PARTIAL = ".step.partial"
_WRITERS = 4  # files written at once, so that their waits for the disk overlap
_MAPPED_FROM = 4 << 20  # bytes; a larger file is not read into memory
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


class Identity(msgspec.Struct, frozen=True):
    """What a run's settings leave open. Format 1 has none of it."""

    model: dict[str, str] = {}  # these two are fingerprints
    data: dict[str, str] = {}
    device: str = ""  # and these are what `auto` came to
    kernel: str = ""


class _Manifest(msgspec.Struct):
    format: int
    step: Annotated[int, msgspec.Meta(ge=0)]
    settings: Settings
    split: tuple[int, ...]
    progress: Progress
    files: dict[Annotated[str, msgspec.Meta(pattern=r"^[^/\x00]+$")], tuple[int, int]]  # size, CRC
    batches: Annotated[int, msgspec.Meta(ge=0)] = 0
    identity: Identity = Identity()


@dataclass
class Checkpoint(Snapshot):
    settings: Settings = field(default_factory=dict)
    split: tuple[int, ...] = ()
    progress: Progress = field(default_factory=Progress)
    identity: Identity = field(default_factory=Identity)


class NewerFormatError(InputError):
    pass


def write_checkpoint(root: Path, checkpoint: Checkpoint, keep: int) -> None:
    final, partial = root / f"step-{checkpoint.step:09d}", root / PARTIAL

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
            _make_way(final)
            partial.rename(final)
        finally:
            shutil.rmtree(partial, ignore_errors=True)
        sync_folder(root)
        older = [folder for step, folder in checkpoint_folders(root) if step < checkpoint.step]
        for old in [folder for folder in older if _own_files(folder)][keep - 1 :]:
            _remove(old)


def newest_checkpoint(root: Path, warn: Callable[[str], None]) -> Checkpoint:
    """The newest whole one. Each damaged one on the way is named."""
    damage = []
    for step, folder in checkpoint_folders(root):
        try:
            if (checkpoint := read_checkpoint(folder)).step != step:
                raise InputError(f"it holds step {checkpoint.step}")
            return checkpoint
        except NewerFormatError:
            raise
        except InputError as error:
            damage.append(error)
            warn(f"passing over the damaged checkpoint {folder.name}: {error}")
    if damage:
        raise InputError(
            f"every checkpoint in {root} is damaged ({damage[0]}); move that folder to start afresh"
        )
    return Checkpoint()


def checkpoint_folders(root: Path) -> list[tuple[int, Path]]:
    """Newest first, with their steps. Whatever is not named as we name them is someone else's."""
    named = (p for p in root.glob("step-*") if re.fullmatch(r"step-[0-9]{9,13}", p.name))
    return sorted(((int(p.name[5:]), p) for p in named if p.is_dir()), reverse=True)


def read_checkpoint(folder: Path) -> Checkpoint:
    manifest = _read_manifest(folder)
    files = {}
    for name, (size, checksum) in manifest.files.items():
        path = folder / f"{name}.safetensors"
        try:
            if path.stat().st_size != size:
                raise InputError(f"{path} has {path.stat().st_size} bytes, not {size}")
            with path.open("rb") as file:
                data = mapped(file) if size > _MAPPED_FROM else as_tensor(file.read())
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
        if zlib.crc32(data.numpy().data) != checksum:
            raise InputError(f"{path} fails its checksum")
        files[name] = data
    if manifest.format == 1:
        from_format_1(files, Topology(manifest.split), manifest.step)
        manifest.batches = manifest.step
    if manifest.format <= 2:
        from_format_2(files, Topology(manifest.split), manifest.step)
    fields: dict[str, Any] = msgspec.structs.asdict(manifest) | {"files": files}
    del fields["format"]
    return Checkpoint(**fields)


def is_free(key: str) -> bool:
    """Whether a resume may change a setting."""
    free = key.startswith(_FREE_SECTIONS) or KEYS[key].rules.get("free", False)
    return free and key not in ("runtime.dtype", "schedule.policy_lag")


def require_fit(saved: Settings, settings: Settings) -> None:
    """A run may go on elsewhere, split otherwise and for longer, but must stay the same run."""
    misfits = [words for key, words in differences(saved, settings).items() if not is_free(key)]
    if misfits:
        raise InputError(f"cannot resume with other settings: {'; '.join(misfits)} as in the run")


def _read_manifest(folder: Path) -> _Manifest:
    body = read_json(path := folder / "manifest.json")
    if not isinstance(body, dict) or body.pop("crc32", None) != _checksum(body):
        raise InputError(f"{path} fails its checksum")
    if isinstance(body.get("format"), int) and body["format"] > FORMAT:
        raise NewerFormatError(
            f"{folder} has format {body['format']}; upgrade decoupled to read it"
        )
    try:
        return msgspec.convert(body, _Manifest)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise InputError(f"{path} is malformed: {error}") from None


def _own_files(folder: Path) -> list[Path]:
    """Those that its manifest shows that we wrote. A link or a renamed copy is the user's."""
    with suppress(InputError):
        manifest = _read_manifest(folder)
        if not folder.is_symlink() and manifest.step == int(folder.name[5:]):
            return [
                *(folder / f"{name}.safetensors" for name in manifest.files),
                folder / "manifest.json",
            ]
    return []


def _remove(folder: Path) -> None:
    for path in _own_files(folder):
        path.unlink(missing_ok=True)
    with suppress(OSError):
        folder.rmdir()


def _make_way(final: Path) -> None:
    """For a checkpoint whose name is taken, as by a damaged one that a resume passed over."""
    _remove(final)
    if os.path.lexists(final):
        names = (final.with_name(f"{final.name}.set-aside-{k}") for k in count(1))
        final.rename(next(name for name in names if not os.path.lexists(name)))


def _checksum(body: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(body, sort_keys=True).encode())
