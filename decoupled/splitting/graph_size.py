"""How much memory a block's forward pass leaves behind for its backward pass."""

import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode

from decoupled.splitting.large import TOKENS
from decoupled.tensors import Tensors


class Kept(NamedTuple):
    """Bytes, by how they grow with the batch."""

    linear: int = 0
    square: int = 0  # with the square of a shortened sequence's length, as attention weights do
    constant: int = 0  # such as casts of the weights


class GraphSize(TorchDispatchMode):
    """Notes each storage that an operator makes, and whether it follows from the inputs."""

    supports_higher_order_operators = True

    def __init__(self, inputs: Tensors) -> None:
        super().__init__()
        self._made: weakref.WeakKeyDictionary[torch.UntypedStorage, torch.Size]
        self._made = weakref.WeakKeyDictionary()
        self._of_inputs = weakref.WeakSet(_storages(inputs))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        given = _storages((args, kwargs))
        new = {s: shape for s, shape in _storages(result).items() if s not in given}
        self._made.update(new)
        if any(storage in self._of_inputs for storage in given):
            self._of_inputs.update(new)
        return result

    def alive(self) -> Kept:
        sizes = dict.fromkeys(Kept._fields, 0)
        for storage, shape in self._made.items():
            kind = "square" if shape.count(TOKENS) > 1 else "linear"
            sizes[kind if storage in self._of_inputs else "constant"] += storage.nbytes()
        return Kept(**sizes)


def _storages(tree: Any) -> dict[torch.UntypedStorage, torch.Size]:
    tensors = (x for x in pytree.tree_leaves(tree) if type(x) in (Tensor, torch.nn.Parameter))
    plain = (x for x in tensors if torch._C._has_storage(x))
    return {x.untyped_storage(): torch.Size() if x.is_nested else x.shape for x in plain}
