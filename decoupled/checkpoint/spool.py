"""Files that arrive in pieces, and may together be larger than the coordinator's memory."""

import tempfile
from collections import defaultdict
from pathlib import Path
from typing import BinaryIO

import torch
from torch import Tensor

from decoupled.checkpoint.files import mapped, writing

_IN_MEMORY = 16 << 20  # bytes


class Spool:
    """Beyond a few megabytes, each file goes on in an unnamed one in the run's folder."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._held = folder, 0
        self._pieces: dict[str, list[Tensor]] = defaultdict(list)
        self._files: dict[str, BinaryIO] = {}

    def add(self, name: str, piece: Tensor) -> None:
        self._pieces[name].append(piece)
        self._held += len(piece)
        if self._held > _IN_MEMORY or name in self._files:
            with writing(self._folder):
                if name not in self._files:
                    self._files[name] = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
                for each in self._pieces.pop(name):
                    self._files[name].write(each.numpy().data)
                    self._held -= len(each)
                self._files[name].flush()

    def take(self) -> dict[str, Tensor]:
        """All the files so far, whole."""
        whole = {name: torch.cat(pieces) for name, pieces in self._pieces.items()}
        for name, file in self._files.items():
            with file:
                whole[name] = mapped(file)
        self._pieces.clear()
        self._files, self._held = {}, 0
        return whole
