"""A message as a msgpack header and one raw frame for each tensor."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import msgspec
import torch
from torch import Tensor

from decoupled.errors import FatalError, RunError
from decoupled.pipeline.messages import Message
from decoupled.tensors import dense, packed
from decoupled.transport.compression import Encodings

MAX_HEADER_BYTES = 1 << 26
MAX_MESSAGE_BYTES = 1 << 33
MAX_DIMENSIONS = 16
# Every dtype but the quantised ones, whose tensors are more than their bytes.
_DTYPES = {
    name: dtype
    for name, dtype in vars(torch).items()
    if isinstance(dtype, torch.dtype) and not name.startswith(("qint", "quint"))
}


class Envelope(msgspec.Struct, frozen=True, array_like=True):
    sender: int
    due: float  # on an emulated link, when it arrives; else 0
    message: Message | None  # None is goodbye: the sender has finished, and all is well
    encodings: Encodings = ()


class _Description(msgspec.Struct, array_like=True, forbid_unknown_fields=True):
    """What a header says of a tensor."""

    dtype: str
    shape: tuple[int, ...]
    strides: tuple[int, ...]


class MalformedError(RunError):
    def __init__(self, cause: object) -> None:
        super().__init__(f"a malformed message arrived: {cause}")


def encode(envelope: Envelope) -> tuple[bytes, list[Tensor]]:
    """The header, and the frames as flat bytes on their tensors' devices."""
    frames: list[Tensor] = []

    def describe(tensor: Any) -> object:
        if tensor.is_quantized or tensor.is_nested or tensor.layout != torch.strided:
            raise FatalError(
                f"a quantised, nested or sparse tensor ({tensor.dtype}, {tensor.layout}) cannot "
                "go from one process to another; make it a plain tensor first"
            )
        # PyTorch conjugates and negates lazily, by a flag that the bytes do not hold.
        if tensor.is_conj() or tensor.is_neg():
            tensor = tensor.resolve_conj().resolve_neg()
        tensor = dense(tensor)
        frames.append(packed(tensor).view(torch.uint8))
        return str(tensor.dtype).removeprefix("torch."), tuple(tensor.shape), tensor.stride()

    header = msgspec.msgpack.encode(envelope, enc_hook=describe)
    if (size := size_of(frames)) > MAX_MESSAGE_BYTES or len(header) > MAX_HEADER_BYTES:
        raise RunError(f"a message of {size + len(header)} bytes is over the limit")
    return header, frames


def decode(header: bytes, frame: Callable[[int], Tensor]) -> Envelope:
    """`frame(size)` gives each tensor's bytes, or room for them, once its size has been checked."""
    room = MAX_MESSAGE_BYTES

    def rebuild(kind: type, description: object) -> Tensor:
        nonlocal room
        name, shape, strides = msgspec.structs.astuple(msgspec.convert(description, _Description))
        if name not in _DTYPES or not len(shape) == len(strides) <= MAX_DIMENSIONS:
            raise ValueError(f"no tensor has the type {name!r:.40} and these dimensions")
        if not all(0 <= number <= MAX_MESSAGE_BYTES for number in shape + strides):
            raise ValueError("a size or stride is out of range")
        count = math.prod(shape)
        if count and sum((n - 1) * step for n, step in zip(shape, strides, strict=True)) >= count:
            raise ValueError("a tensor's strides reach past its end")
        room -= (size := count * _DTYPES[name].itemsize)
        if room < 0:
            raise ValueError(f"its tensors are over the limit of {MAX_MESSAGE_BYTES} bytes")
        try:
            data = frame(size)
        except (RuntimeError, MemoryError) as error:
            raise RunError(f"could not get {size} bytes of memory for a message: {error}") from None
        return data.view(_DTYPES[name]).as_strided(shape, strides)

    if len(header) > MAX_HEADER_BYTES:
        raise MalformedError(f"its header is over the limit of {MAX_HEADER_BYTES} bytes")
    try:
        return msgspec.msgpack.decode(header, type=Envelope, dec_hook=rebuild)
    except (msgspec.DecodeError, ValueError, RuntimeError, MemoryError) as error:
        raise MalformedError(error) from None


def make_room(header: bytes, allocate: Callable[[int], Tensor]) -> tuple[Envelope, list[Tensor]]:
    """The message with its tensors still empty, and the frames to fill."""
    frames = []

    def room(size: int) -> Tensor:
        frames.append(allocate(size))
        return frames[-1]

    envelope = decode(header, room)
    return envelope, [frame for frame in frames if frame.numel()]


def size_of(frames: Sequence[Tensor]) -> int:
    return sum(map(Tensor.numel, frames))


def host_buffer(size: int, *, pinned: bool) -> Tensor:
    return torch.empty(size, dtype=torch.uint8, pin_memory=pinned)
