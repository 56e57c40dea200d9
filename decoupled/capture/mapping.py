"""Tensors that lie in a memory-mapped file, as those of `from_pretrained` do, and copies of
tensors that take no memory until they are written to."""

import mmap
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from decoupled.tensors import is_dense, packed

# A product's last bits depend on its operands' addresses modulo this, so a copy keeps that too.
ALIGNMENT = 64


class Place(NamedTuple):
    """Where a tensor's bytes begin in a file."""

    path: str
    offset: int


class MappedFiles:
    """The files that this process had mapped when the object was made. Only Linux tells."""

    def __init__(self) -> None:
        self._regions: list[tuple[int, int, Place]] = []
        self.opened: dict[str, mmap.mmap] = {}
        with suppress(OSError):
            for line in Path("/proc/self/maps").read_text(errors="surrogateescape").splitlines():
                span, _, offset, _, _, *path = line.split(maxsplit=5)
                if path and path[0].startswith("/"):
                    start, end = (int(address, 16) for address in span.split("-"))
                    self._regions.append((start, end, Place(path[0], int(offset, 16))))

    def place_of(self, tensor: Tensor) -> Place | None:
        """The file may since have been changed or removed, and so may the tensor."""
        if not (tensor.is_cpu and is_dense(tensor)) or tensor.untyped_storage().resizable():
            return None
        address = tensor.data_ptr()
        for start, end, (path, offset) in self._regions:
            if start <= address < address + tensor.nbytes <= end:
                return Place(path, offset + address - start)
        return None

    def copy_in_file(self, tensor: Tensor) -> Place | None:
        """Its place, if the file still has its values there."""
        with suppress(OSError, ValueError):
            if place := self.place_of(tensor):
                stored = self.read(place, tensor.nbytes)
                return place if torch.equal(stored, packed(tensor).view(torch.uint8)) else None
        return None

    def lazy_copy(self, tensor: Tensor) -> Tensor:
        """A copy that shares the tensor's memory until either of them is written to."""
        if place := self.copy_in_file(tensor):
            data = self.read(place, tensor.nbytes)
            return data.view(tensor.dtype).as_strided(tensor.shape, tensor.stride())
        with suppress(RuntimeError):
            if tensor.untyped_storage().resizable():  # else NumPy or a file may hold its memory too
                return torch._lazy_clone(tensor)
        return tensor.clone()

    def read(self, place: Place, size: int) -> Tensor:
        """Bytes of a file, mapped so that writing to them leaves the file alone."""
        if place.path not in self.opened:
            with Path(place.path).open("rb") as file:
                self.opened[place.path] = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
        contents = self.opened[place.path]
        return torch.frombuffer(contents, dtype=torch.uint8, count=size, offset=place.offset)
