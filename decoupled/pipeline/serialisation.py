"""States and weights as safetensors, in memory. Nothing is ever pickled."""

import json
import warnings
from typing import Any, TypeVar

import msgspec
import safetensors.torch
import torch
from safetensors import SafetensorError
from torch import Tensor

from decoupled.errors import FatalError, InputError
from decoupled.tensors import dense, packed

T = TypeVar("T")
_CPU = torch.device("cpu")
_TREE, _TENSOR = "tree", "$tensor"


def as_tensor(data: bytes) -> Tensor:
    with warnings.catch_warnings(action="ignore"):  # the buffer is read-only, and only read
        return (
            torch.frombuffer(data, dtype=torch.uint8) if data else torch.empty(0, dtype=torch.uint8)
        )


def as_bytes(data: Tensor) -> bytes:
    return data.numpy().tobytes()


def pack_state(state: object, name: str, step: int) -> Tensor:
    """Each tensor is stored flat, under its path. One more, `tree`, is the JSON of the rest."""
    tensors: dict[str, Tensor] = {}
    seen: set[int] = set()

    def strip(node: Any, path: str) -> Any:
        if isinstance(node, Tensor):
            node = dense(node)
            flat = packed(node.resolve_conj()).cpu()
            is_split = flat.dtype is torch.complex128  # which safetensors does not know
            flat = torch.view_as_real(flat) if is_split else flat
            address = flat.untyped_storage().data_ptr()
            tensors[path] = flat.clone() if address in seen else flat  # safetensors refuses aliases
            seen.add(address)
            if flat.is_floating_point() and not flat.sum().isfinite():
                # Weights must be finite. Anything else may be a mask, with infinities in it.
                spoilt = ~flat.isfinite() if "/values/" in path else flat.isnan()
                if spoilt.any():
                    raise FatalError(f"{name}{path} is NaN or infinite at step {step}")
            entry = {_TENSOR: path, "shape": node.shape, "strides": node.stride()}
            return entry | ({"complex": True} if is_split else {})
        if isinstance(node, msgspec.Struct):
            node = msgspec.structs.asdict(node)
        if isinstance(node, dict):
            return {key: strip(value, f"{path}/{key}") for key, value in node.items()}
        if isinstance(node, list | tuple):
            return [strip(value, f"{path}/{k}") for k, value in enumerate(node)]
        return node

    tree = json.dumps(strip(state, ""))
    return as_tensor(safetensors.torch.save({**tensors, _TREE: as_tensor(tree.encode())}))


def unpack_state(data: Tensor, kind: type[T], device: torch.device = _CPU) -> T:
    def fill(node: Any) -> Any:
        if isinstance(node, dict) and _TENSOR in node:
            flat = tensors[node[_TENSOR]].to(device, copy=True)
            flat = torch.view_as_complex(flat) if node.get("complex") else flat
            tensor = flat.as_strided(node["shape"], node["strides"])
            if tensor.numel() != flat.numel():
                raise ValueError(f"{node[_TENSOR]} does not fill its shape")
            return tensor
        if isinstance(node, dict):
            return {key: fill(value) for key, value in node.items()}
        return tuple(map(fill, node)) if isinstance(node, list) else node

    try:
        tensors = safetensors.torch.load(as_bytes(data))
        return msgspec.convert(fill(json.loads(as_bytes(tensors[_TREE]))), kind)
    except (SafetensorError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"a checkpoint's file is malformed: {error}") from None
