"""Small helpers for tensors and for trees of them."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from msgspec import Struct, structs
from torch import Tensor

from decoupled.errors import InputError

Tensors = tuple[Tensor, ...]
Gradients = tuple[Tensor | None, ...]  # one for each tensor; all None, or empty, is zero
Named = dict[str, Tensor]
State = dict[str, Any]  # nested dicts and lists of tensors and JSON values


def dense(tensor: Tensor) -> Tensor:
    """The tensor with no gaps in memory, as a link would deliver it.

    A product's last bits depend on its operands' strides and alignment. Every block's results
    pass through here, and links and checkpoints keep strides, so bits do not depend on the split.
    """
    if tensor.storage_offset() == 0 and (
        tensor.is_contiguous() or tensor.stride() == (1, len(tensor))
    ):
        return tensor
    return tensor if tensor.storage_offset() == 0 and is_dense(tensor) else tensor.clone()


def is_dense(tensor: Tensor) -> bool:
    """Whether its elements fill one stretch of memory, in any order."""
    order = sorted(range(tensor.ndim), key=tensor.stride().__getitem__, reverse=True)
    return tensor.permute(order).is_contiguous()


def packed(tensor: Tensor) -> Tensor:
    """A dense tensor's elements, in the order of memory."""
    return tensor.detach().as_strided((tensor.numel(),), (1,))


def call_argument(inputs: Tensors) -> Tensor | Tensors:
    """As in `nn.Sequential`, a module gets one argument: the tensor, or the tuple of them."""
    return inputs[0] if len(inputs) == 1 else inputs


def as_tensors(output: object, name: str) -> Tensors:
    tensors = tuple(output) if isinstance(output, tuple | list) else (output,)
    if not tensors or not all(isinstance(tensor, Tensor) for tensor in tensors):
        kinds = ", ".join(type(item).__name__ for item in tensors)
        raise InputError(f"{name} gave ({kinds}); only a tensor or a flat tuple of them can pass")
    return tensors


def join(pieces: Sequence[Tensor], dim: int = 0) -> Tensor:
    return pieces[0] if len(pieces) == 1 else torch.cat(list(pieces), dim)


def sum_of(pieces: Sequence[Tensor]) -> Tensor:
    return join(pieces).sum()


def plus(a: Tensor | None, b: Tensor | None) -> Tensor | None:
    return b if a is None else a if b is None else a + b


def add_gradients(a: Gradients, b: Gradients) -> Gradients:
    return tuple(map(plus, a, b)) if a and b else a or b


def map_tensors(function: Callable[[Tensor], Any], tree: Any) -> Any:
    if isinstance(tree, Tensor):
        return function(tree)
    if isinstance(tree, Struct):
        return type(tree)(*(map_tensors(function, value) for value in structs.astuple(tree)))
    if isinstance(tree, dict):
        return {key: map_tensors(function, value) for key, value in tree.items()}
    if isinstance(tree, list | tuple):
        return tuple(map_tensors(function, value) for value in tree)
    return tree


def feature_axis(activation: Tensor) -> int:
    """An image's features are its channels, and anything else's are its last dimension."""
    return 1 if activation.ndim > 3 else -1


def features_first(output: Tensor) -> Tensor:
    """A view as [features, ..., samples]."""
    output = output[:, None] if output.ndim == 1 else output
    return output.movedim((feature_axis(output), 0), (0, -1))


def read_back(values: Tensor) -> list[float]:
    """Numbers on the host. On a GPU this waits for all that has been launched."""
    return values.tolist()
