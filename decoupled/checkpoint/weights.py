"""weights.safetensors, and the same weights as a checkpoint holds them."""

import hashlib
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from decoupled.checkpoint.files import write_pieces
from decoupled.checkpoint.store import Checkpoint
from decoupled.errors import InputError
from decoupled.pipeline.serialisation import safetensors_pieces, unpack_state
from decoupled.tensors import Named, map_tensors, packed

FORMAT = 1
_PAIRS = "/real and imaginary"
Blocks = dict[str, Named]  # by block, then by name


class Stored(NamedTuple):
    blocks: Blocks
    step: int | None  # the first release did not record it
    checksum: int


def write_weights(path: Path, blocks: dict[str, dict[str, Named]], step: int) -> dict[str, Any]:
    """Save each block's `values` and `buffers`. Returns what a summary says of them."""
    tensors = {
        f"{block}/{name}": tensor.contiguous()
        for block, kinds in blocks.items()
        for named in kinds.values()
        for name, tensor in named.items()
    }
    checksum = _checksum(tensors)
    metadata = {"format": "pt", "decoupled": FORMAT, "step": step, "crc32": checksum}
    # safetensors has no complex128, so such a tensor is stored as pairs of real numbers.
    stored = {k: x for k, x in tensors.items() if x.dtype is not torch.complex128}
    stored |= {k + _PAIRS: torch.view_as_real(x) for k, x in tensors.items() if k not in stored}
    pieces = safetensors_pieces(stored, {key: str(value) for key, value in metadata.items()})
    write_pieces(path, (piece.numpy().data for piece in pieces))
    values = (tensor for kinds in blocks.values() for tensor in kinds.get("values", {}).values())
    return {"weights_sha256": sha256(values), "weights_crc32": checksum}


def read_weights(path: Path) -> Stored:
    try:
        with safe_open(path, "pt") as file:
            metadata, keys = file.metadata() or {}, file.keys()
            tensors = {key: file.get_tensor(key).clone() for key in keys}
        for key in [key for key in tensors if key.endswith(_PAIRS)]:
            tensors[key.removesuffix(_PAIRS)] = torch.view_as_complex(tensors.pop(key))
        step, checksum = int(metadata["step"]) if "step" in metadata else None, _checksum(tensors)
        if checksum != int(metadata.get("crc32", checksum)):
            raise ValueError("it fails its checksum")
    except (SafetensorError, OSError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error}") from None
    blocks: Blocks = {}
    for key, tensor in tensors.items():
        block, _, name = key.partition("/")
        blocks.setdefault(block, {})[name] = tensor
    return Stored(blocks, step, checksum)


def weights_in(checkpoint: Checkpoint) -> Blocks:
    """They lack the gradients that were in flight."""
    blocks: Blocks = {}
    for name, data in checkpoint.files.items():
        state = unpack_state(data, dict[str, Any], copy=False)
        if name == "task":
            found = state.get("statistics")
        elif name == "loss":
            found = state["values"]
        else:
            found = "buffers" in state and state["weights"]["values"] | state["buffers"]
            found = found and found | state.get("extra", {})
        if found:
            blocks[name] = map_tensors(Tensor.clone, found)
    return blocks


def sha256(tensors: Iterable[Tensor]) -> str:
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(bytes_of(tensor))
    return digest.hexdigest()


def bytes_of(tensor: Tensor) -> memoryview:
    flat = packed(tensor.resolve_conj().resolve_neg().contiguous())
    return flat.view(torch.uint8).numpy().data if len(flat) else memoryview(b"")


def _checksum(tensors: Named) -> int:
    checksum = 0
    for key, tensor in sorted(tensors.items()):
        checksum = zlib.crc32(f"{key} {tensor.dtype} {list(tensor.shape)}".encode(), checksum)
        checksum = zlib.crc32(bytes_of(tensor), checksum)
    return checksum
