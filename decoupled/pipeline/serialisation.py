"""States and weights as safetensors, in memory. Nothing is ever pickled.

The safetensors library would copy a whole state two or three times, so a file is made of pieces
that are the tensors' own memory, and is read through views.
"""

import json
import warnings
from collections.abc import Mapping
from functools import cache
from typing import Any, TypeVar

import msgspec
import safetensors.torch
import torch
from safetensors import SafetensorError
from torch import Tensor

from decoupled.errors import FatalError, InputError
from decoupled.pipeline.triangles import Triangles, fold, unfold
from decoupled.tensors import Named, dense, packed

T = TypeVar("T")
_CPU = torch.device("cpu")
_TREE, _TENSOR = "tree", "$tensor"
_LENGTH = 8  # the bytes that give the header's length, which is a multiple of this too
_SMALL = 1 << 18  # bytes; smaller pieces are joined, since each may become a message


def as_tensor(data: bytes) -> Tensor:
    with warnings.catch_warnings(action="ignore"):  # the buffer is read-only, and only read
        return (
            torch.frombuffer(data, dtype=torch.uint8) if data else torch.empty(0, dtype=torch.uint8)
        )


def as_bytes(data: Tensor) -> bytes:
    return data.numpy().tobytes()


def safetensors_pieces(tensors: Named, metadata: Mapping[str, str] | None = None) -> list[Tensor]:
    """A safetensors file, as flat bytes to be written in turn. The tensors must be contiguous."""
    header: dict[str, Any] = {"__metadata__": metadata} if metadata else {}
    contents, end = [], 0
    # With the widest numbers first, each tensor begins at a multiple of its numbers' size.
    for name, tensor in sorted(tensors.items(), key=lambda item: -item[1].itemsize):
        span = end, (end := end + tensor.nbytes)
        header[name] = {
            "dtype": _code_of(tensor.dtype),
            "shape": tensor.shape,
            "data_offsets": span,
        }
        contents.append(packed(tensor).view(torch.uint8))
    text = json.dumps(header, separators=(",", ":")).encode()
    text += b" " * (-len(text) % _LENGTH)
    runs = [[as_tensor(len(text).to_bytes(_LENGTH, "little") + text)]]
    for piece in contents:
        if len(piece) < _SMALL and len(runs[-1][-1]) < _SMALL:
            runs[-1].append(piece)
        else:
            runs.append([piece])
    return [torch.cat(run) if run[1:] else run[0] for run in runs]


def state_pieces(state: object, name: str, step: int) -> list[Tensor]:
    """Each tensor is stored flat and once, under the first path that leads to it. One more, `tree`,
    is the JSON of the rest.

    The pieces share the state's memory, so it must not change until they have been used.
    """
    tensors: Named = {}
    entries: dict[Tensor, dict[str, Any]] = {}

    def store(tensor: Tensor, path: str) -> dict[str, Any]:
        tensor = dense(tensor)
        flat = packed(tensor.resolve_conj().resolve_neg()).cpu()
        entry: dict[str, Any] = {_TENSOR: path, "shape": tensor.shape, "strides": tensor.stride()}
        if flat.dtype is torch.complex128:  # which safetensors does not know
            flat, entry["complex"] = torch.view_as_real(flat), True
        if flat.is_floating_point() and not flat.sum().isfinite():
            # Weights must be finite. Anything else may be a mask, with infinities in it.
            spoilt = ~flat.isfinite() if "/values/" in path else flat.isnan()
            if spoilt.any():
                raise FatalError(f"{name}{path} is NaN or infinite at step {step}")
        if flat.dtype is torch.float32 and (triangles := fold(flat.view(tensor.shape))):
            tensors.update({f"{path}/{key}": x for key, x in triangles._asdict().items()})
            return entry | {"folded": True}
        tensors[path] = flat
        return entry

    def strip(node: Any, path: str) -> Any:
        if isinstance(node, Tensor):
            if node not in entries:
                entries[node] = store(node, path)
            return entries[node]
        if isinstance(node, msgspec.Struct):
            node = msgspec.structs.asdict(node)
        if isinstance(node, dict):
            return {key: strip(value, f"{path}/{key}") for key, value in node.items()}
        if isinstance(node, list | tuple):
            return [strip(value, f"{path}/{k}") for k, value in enumerate(node)]
        return node

    tree = json.dumps(strip(state, ""))
    pieces = safetensors_pieces({**tensors, _TREE: as_tensor(tree.encode())})
    # `strip` refers to itself, and so would hold these until the next collection.
    tensors.clear()
    entries.clear()
    return pieces


def pack_state(state: object, name: str, step: int) -> Tensor:
    return torch.cat(state_pieces(state, name, step))


def unpack_state(
    data: Tensor, kind: type[T], device: torch.device = _CPU, *, copy: bool = True
) -> T:
    """Without `copy`, the tensors are views of the data, and are only to be read."""

    def fill(node: Any) -> Any:
        if isinstance(node, dict) and _TENSOR in node:
            if node.get("folded"):
                parts = (tensors[f"{node[_TENSOR]}/{key}"] for key in Triangles._fields)
                flat = unfold(Triangles(*parts), node["shape"][0]).to(device)
            else:
                flat = tensors[node[_TENSOR]].to(device, copy=copy)
            if node.get("complex"):  # a view of the file need not be aligned for that
                flat = torch.view_as_complex(flat.clone())
            tensor = flat.as_strided(node["shape"], node["strides"])
            if tensor.numel() != flat.numel():
                raise ValueError(f"{node[_TENSOR]} does not fill its shape")
            return tensor
        if isinstance(node, dict):
            return {key: fill(value) for key, value in node.items()}
        return tuple(map(fill, node)) if isinstance(node, list) else node

    tensors: Named = {}
    try:
        tensors |= _views(data)
        return msgspec.convert(fill(json.loads(as_bytes(tensors[_TREE]))), kind)
    except (SafetensorError, LookupError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"a checkpoint's file is malformed: {error}") from None
    finally:
        tensors.clear()


class _Entry(msgspec.Struct):
    """One tensor in the header of a safetensors file."""

    dtype: str
    shape: list[int]
    data_offsets: tuple[int, int]


def _views(data: Tensor) -> Named:
    start = _LENGTH + int.from_bytes(as_bytes(data[:_LENGTH]), "little")
    if start > len(data):
        raise ValueError("its header is cut short")
    header = msgspec.convert(json.loads(as_bytes(data[_LENGTH:start])), dict[str, _Entry])
    views = {}
    for name, entry in header.items():
        begin, end = entry.data_offsets
        if not 0 <= begin <= end <= len(data) - start:
            raise ValueError(f"{name} lies outside it")
        views[name] = data[start + begin : start + end].view(_dtype_of(entry.dtype))
        views[name] = views[name].view(entry.shape)
    return views


@cache
def _code_of(dtype: torch.dtype) -> str:
    """What safetensors calls the dtype."""
    file = safetensors.torch.save({"x": torch.zeros(1, dtype=dtype, device=_CPU)})
    return json.loads(file[_LENGTH : -dtype.itemsize])["x"]["dtype"]


@cache
def _dtype_of(code: str) -> torch.dtype:
    text = json.dumps({"x": {"dtype": code, "shape": [0], "data_offsets": [0, 0]}}).encode()
    return safetensors.torch.load(len(text).to_bytes(_LENGTH, "little") + text)["x"].dtype
