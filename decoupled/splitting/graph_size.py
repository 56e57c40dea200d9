"""How much memory a block's forward pass leaves behind for its backward pass."""

import weakref
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode

from decoupled.tensors import Tensors


class GraphSize(TorchDispatchMode):
    """Notes each storage that an operator makes, and whether it follows from the inputs."""

    supports_higher_order_operators = True

    def __init__(self, inputs: Tensors) -> None:
        super().__init__()
        self._made: weakref.WeakSet[torch.UntypedStorage] = weakref.WeakSet()
        self._of_inputs = weakref.WeakSet(_storages(inputs))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        given = _storages((args, kwargs))
        new = [storage for storage in _storages(result) if storage not in given]
        self._made.update(new)
        if any(storage in self._of_inputs for storage in given):
            self._of_inputs.update(new)
        return result

    def alive(self) -> tuple[int, int]:
        """The bytes that grow with the batch, and the others, such as casts of the weights."""
        sizes = [(storage.nbytes(), storage in self._of_inputs) for storage in self._made]
        return sum(n for n, grows in sizes if grows), sum(n for n, grows in sizes if not grows)


def _storages(tree: Any) -> list[torch.UntypedStorage]:
    tensors = (x for x in pytree.tree_leaves(tree) if type(x) in (Tensor, torch.nn.Parameter))
    return [x.untyped_storage() for x in tensors if torch._C._has_storage(x)]
