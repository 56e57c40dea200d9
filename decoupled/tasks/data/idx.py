"""The IDX files that MNIST comes in, plain or gzipped."""

import gzip
import math
import struct
import zlib
from pathlib import Path

import numpy as np

from decoupled.errors import InputError

MAX_BYTES = 1 << 30


def read_idx(path: Path, dimensions: int) -> np.ndarray:
    """An array of bytes with that many dimensions. Gzip is told by content, not by name."""
    try:
        with path.open("rb") as file:
            zipped = file.peek(2)[:2] == b"\x1f\x8b"
            stream = gzip.GzipFile(fileobj=file) if zipped else file
            header = stream.read(4 + 4 * dimensions)
            if header[:4] != bytes([0, 0, 8, dimensions]) or len(header) < 4 + 4 * dimensions:
                kind = "labels" if dimensions == 1 else "images"
                raise InputError(f"{path} is not an IDX file of {kind}; are two files swapped?")
            shape = struct.unpack(f">{dimensions}I", header[4:])
            size = math.prod(shape)
            if not 0 < size <= MAX_BYTES:
                raise InputError(f"{path} claims {size} bytes; the limit is 1 to {MAX_BYTES}")
            data = bytearray()  # grown as read, so that a false header allocates nothing
            while len(data) <= size and (piece := stream.read(1 << 20)):
                data += piece
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is cut off or unreadable ({error}); fetch it again") from None
    if len(data) != size:
        problem = "cut off" if len(data) < size else "too long"
        raise InputError(f"{path} is {problem}: its header promises {size} bytes; fetch it again")
    return np.frombuffer(data, np.uint8).reshape(shape)
