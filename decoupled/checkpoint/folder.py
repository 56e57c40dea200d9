"""A run folder: claiming it, and the files in it."""

import fcntl
import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from safetensors import SafetensorError

from decoupled.checkpoint.files import read_json, read_lines, write_json, write_whole
from decoupled.checkpoint.store import require_fit
from decoupled.config import Config, load_config
from decoupled.config.files import to_toml
from decoupled.config.keys import settings_of
from decoupled.errors import InputError
from decoupled.tensors import Named

FORMAT = 1


@dataclass(frozen=True)
class RunFolder:
    path: Path

    def __truediv__(self, name: str) -> Path:
        return self.path / name

    @contextmanager
    def claimed(self, config: Config, *, resume: bool) -> Iterator[None]:
        """Hold the folder against other runs. The lock dies with the processes that hold it."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = (self / ".lock").open("a")
        except OSError as error:
            raise InputError(f"cannot write to {self.path}: {error.strerror}") from None
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"another run is using {self.path}") from None
            self._require_free(config, resume)
            write_whole(self / "config.toml", to_toml(config))
            (self / "summary.json").unlink(missing_ok=True)
            try:
                yield
            finally:
                (self / "processes.json").unlink(missing_ok=True)

    def config(self, changes: dict[str, Any] | None = None) -> Config:
        if not (self / "config.toml").is_file():
            raise InputError(f"{self.path} is not a run folder: it has no config.toml")
        return load_config(self / "config.toml", changes)

    def metrics(self) -> list[dict[str, Any]]:
        return read_lines(self / "metrics.jsonl")

    def summary(self) -> dict[str, Any]:
        """Empty while the run goes on, or if it was killed outright."""
        summary = read_json(self / "summary.json") if (self / "summary.json").exists() else {}
        if summary.get("format", FORMAT) > FORMAT:
            raise InputError(f"{self.path} has format {summary['format']}; upgrade decoupled")
        return summary

    def write_summary(self, summary: dict[str, Any]) -> None:
        write_json(self / "summary.json", {"format": FORMAT, **summary})

    def write_weights(self, blocks: dict[str, dict[str, Named]]) -> str:
        """Save each block's `values` and `buffers`. Returns the SHA-256 of the values."""
        digest, tensors = hashlib.sha256(), {}
        for block, kinds in blocks.items():
            for kind, named in kinds.items():
                for name, tensor in named.items():
                    tensors[f"{block}/{name}"] = tensor = tensor.contiguous()
                    if kind == "values":
                        digest.update(tensor.flatten().view(torch.uint8).numpy().data)
        data = safetensors.torch.save(tensors, {"format": "pt", "decoupled": str(FORMAT)})
        write_whole(self / "weights.safetensors", data)
        return digest.hexdigest()

    def weights(self) -> dict[str, Named]:
        """By block, then by name."""
        path = self / "weights.safetensors"
        if not path.exists():
            raise InputError(f"{self.path} has no weights yet; finish the run with --resume")
        blocks: dict[str, Named] = {}
        try:
            for key, tensor in safetensors.torch.load_file(path).items():
                block, _, name = key.partition("/")
                blocks.setdefault(block, {})[name] = tensor.clone()
        except (SafetensorError, OSError) as error:
            raise InputError(f"{path} is damaged: {error}") from None
        return blocks

    def _require_free(self, config: Config, resume: bool) -> None:
        files = (
            "config.toml",
            "metrics.jsonl",
            "summary.json",
            "weights.safetensors",
            "checkpoints",
        )
        if not any(os.path.lexists(self / name) for name in files):
            return
        if not resume:
            raise InputError(
                f"{self.path} already holds a run; add --resume, or pick another folder"
            )
        if (self / "config.toml").exists():
            require_fit(settings_of(self.config()), settings_of(config))
        reached = max(
            (int(p.name[5:]) for p in (self / "checkpoints").glob("step-*[0-9]")), default=0
        )
        if reached > config.steps:
            raise InputError(f"steps = {config.steps}, but the run has already reached {reached}")
        if not reached and (self / "weights.safetensors").exists():
            raise InputError(f"{self.path} finished with no checkpoint, so it cannot go on")
