"""A run folder: claiming it, and the files in it."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from decoupled.checkpoint.files import (
    Warn,
    iter_lines,
    keep_lines,
    read_json,
    tell,
    write_json,
    write_whole,
    writing,
)
from decoupled.checkpoint.ownership import locked, require_ours
from decoupled.checkpoint.store import (
    Checkpoint,
    NewerFormatError,
    checkpoint_folders,
    newest_checkpoint,
)
from decoupled.checkpoint.weights import (
    Blocks,
    Stored,
    read_weights,
    sha256,
    weights_in,
    write_weights,
)
from decoupled.config import Config, load_config
from decoupled.config.files import to_toml
from decoupled.errors import InputError
from decoupled.tensors import Named

FORMAT = 1
_RESUME = "--resume, or resume=True in Python"
WEIGHTS = "weights.safetensors"
Parameters = Mapping[str, Sequence[str]]  # each block's names, in the network's order


@dataclass(frozen=True)
class RunFolder:
    path: Path

    def __truediv__(self, name: str) -> Path:
        return self.path / name

    @contextmanager
    def claimed(self, config: Config, *, resume: bool) -> Iterator[None]:
        """Hold the folder against other runs. Nothing in it changes until `begin`."""
        with locked(self.path):
            if not resume:
                self.require_no_run()
            require_ours(self.path, config)
            earlier = self.stamp()
            try:
                yield
            finally:
                if self.stamp() != earlier:
                    (self / "processes.json").unlink(missing_ok=True)

    def holds_a_run(self) -> bool:
        names = ("config.toml", "metrics.jsonl", "summary.json", WEIGHTS)
        found = any(os.path.lexists(self / name) for name in names)
        return found or bool(checkpoint_folders(self / "checkpoints"))

    def require_no_run(self) -> None:
        if self.holds_a_run():
            raise InputError(
                f"{self.path} already holds a run; resume it ({_RESUME}), or pick another folder"
            )

    def begin(self, config: Config, start: Checkpoint, warn: Warn) -> None:
        """Take the folder back to `start`, so that nothing later passes for this run's."""
        text = to_toml(config)
        for name in ("summary.json", WEIGHTS, *["timeline.json"] * config.log.timeline):
            with writing(self / name):
                (self / name).unlink(missing_ok=True)
        write_whole(self / "config.toml", text)
        keep_lines(self / "metrics.jsonl", start.step, warn)
        if config.schedule.order == "eager":
            keep_lines(self / "order.jsonl", start.batches, warn)

    def stamp(self) -> tuple[int, int] | None:
        """It changes with each `begin`, in whichever process."""
        with suppress(OSError):
            status = (self / "config.toml").stat()
            return status.st_ino, status.st_mtime_ns
        return None

    def config(self, changes: dict[str, Any] | None = None) -> Config:
        if not (self / "config.toml").is_file():
            raise InputError(f"{self.path} is not a run folder: it has no config.toml")
        return load_config(self / "config.toml", changes)

    def metrics(self, warn: Warn = tell) -> list[dict[str, Any]]:
        return list(iter_lines(self / "metrics.jsonl", warn))

    def summary(self) -> dict[str, Any]:
        """Empty while the run goes on, or if it was killed outright."""
        path = self / "summary.json"
        summary = read_json(path) if path.exists() else {}
        if not isinstance(summary, dict) or type(summary.get("format", FORMAT)) is not int:
            raise InputError(f"{path} is not a run's summary")
        if summary.get("format", FORMAT) > FORMAT:
            raise NewerFormatError(f"{self.path} has format {summary['format']}; upgrade decoupled")
        return summary

    def finished_summary(self, warn: Warn) -> dict[str, Any]:
        """Empty unless it is whole, and says that the run finished."""
        try:
            summary = self.summary()
        except NewerFormatError:
            raise
        except InputError as error:
            warn(f"passing over a damaged summary: {error}")
            return {}
        is_whole = summary.get("status") == "finished" and type(summary.get("steps")) is int
        return summary if is_whole else {}

    def write_summary(self, summary: dict[str, Any]) -> None:
        write_json(self / "summary.json", {"format": FORMAT, **summary})

    def checkpoint(self, warn: Warn = tell) -> Checkpoint:
        """The newest whole one, or a fresh start."""
        return newest_checkpoint(self / "checkpoints", warn)

    def write_weights(self, blocks: dict[str, dict[str, Named]], step: int) -> dict[str, Any]:
        return write_weights(self / WEIGHTS, blocks, step)

    def weights(self, warn: Warn = tell, parameters: Parameters | None = None) -> Blocks:
        """The newest whole ones: the final weights or, with a warning, a checkpoint's.

        A file of the first release has no checksum; `parameters` lets its SHA-256 be checked.
        """
        final, step, trouble = None, 0, f"{self.path} has no weights yet"
        summary = self.finished_summary(warn)
        if (self / WEIGHTS).exists():
            try:
                final = self._checked(read_weights(self / WEIGHTS), summary, parameters)
                step = final.step or summary.get("steps", 0)
                trouble = f"{self / WEIGHTS} is from before the run was resumed"
            except InputError as error:
                trouble = str(error)
        if any(later > step for later, _ in checkpoint_folders(self / "checkpoints")):
            try:
                checkpoint = self.checkpoint(warn)
            except InputError:
                if not final:
                    raise
            else:
                if checkpoint.step > step:
                    warn(f"{trouble}; using the checkpoint of step {checkpoint.step}")
                    return weights_in(checkpoint)
        if not final:
            raise InputError(f"{trouble}; resume the run ({_RESUME}) to finish it")
        return final.blocks

    def _checked(
        self, stored: Stored, summary: dict[str, Any], parameters: Parameters | None
    ) -> Stored:
        fits = summary.get("weights_crc32", stored.checksum) == stored.checksum
        if parameters and summary and "weights_crc32" not in summary:
            with suppress(KeyError):  # they are another model's, which loading them will say
                values = [stored.blocks[b][name] for b in parameters for name in parameters[b]]
                fits = sha256(values) == summary.get("weights_sha256")
        if not fits:
            raise InputError(
                f"{self / WEIGHTS} is damaged or another run's: it fails the summary's checksum"
            )
        return stored
