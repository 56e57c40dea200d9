"""From a user's items to a batch, and from a batch to inputs and a target."""

import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data._utils.collate import collate as collate_with
from torch.utils.data._utils.collate import default_collate_fn_map

from decoupled.batch import Nest
from decoupled.errors import InputError

Collate = Callable[[list[Any]], Any]
LABEL_KEYS = ("labels", "label", "targets", "target", "y")
_UNEQUAL = ("each tensor to be equal size", "should be of equal size", "Trying to resize storage")


class Drawn(NamedTuple):
    """A collated batch. `samples` is None where the items were not seen."""

    batch: Any
    samples: int | None


def collate(items: list[Any]) -> Any:
    """PyTorch's own, except that None may stand for a value, and that sequences become tuples."""

    def nothing(batch: list[Any], **_: Any) -> Any:
        return batch if any(item is not None for item in batch) else None

    collators: dict[Any, Any] = default_collate_fn_map | {type(None): nothing}
    try:
        return _with_tuples(collate_with(items, collate_fn_map=collators))
    except (TypeError, KeyError) as error:
        raise InputError(
            f"the dataset's items cannot be put in a batch ({type(error).__name__}: {error}); "
            "give Supervised a collate function"
        ) from error


@contextmanager
def naming_unequal_shapes() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if not any(words in str(error) for words in _UNEQUAL):
            raise
        raise InputError(
            f"the dataset's items have different shapes ({str(error).strip().splitlines()[-1]}); "
            "pad them to one length with a collate function"
        ) from None


class Form:
    """How each batch divides into the model's inputs and the loss's target.

    A model that returns its `own_loss`, or that `takes_labels`, is given a dict's labels too.
    With a `dtype`, floating inputs are cast to it.
    """

    def __init__(
        self, first: Drawn, own_loss: bool, takes_labels: bool, dtype: torch.dtype | None
    ) -> None:
        self._own_loss, self._gives_labels, self._dtype = own_loss, own_loss or takes_labels, dtype
        self.example = Nest()
        self.example = self.split(first)[0]

    def split(self, drawn: Drawn) -> tuple[Nest, Any, int]:
        """The inputs, the target and the number of samples."""
        tree, target = self._divide(drawn.batch)
        tree, example = as_inputs(tree), self.example
        if isinstance(tree, dict) and isinstance(keys := example.tree(), dict):
            tree = {key: tree[key] for key in keys if key in tree} | tree
        inputs = Nest.of(tree)
        if self._dtype:
            inputs = inputs.map(lambda x: x.to(self._dtype) if x.is_floating_point() else x)
        if not inputs.tensors:
            raise InputError("a batch's input holds no tensor")
        if example.tensors and inputs.layout != example.layout:
            now, before = (nest.map(_described).tree() for nest in (inputs, example))
            raise InputError(
                f"only an input's tensors may change from batch to batch, but {before!r:.200} "
                f"became {now!r:.200}; put anything else in the target"
            )
        rows = next((len(x) for x in inputs.tensors if x.ndim), 1)
        return inputs, target, drawn.samples or rows

    def _divide(self, batch: Any) -> tuple[Any, Any]:
        if isinstance(batch, Mapping):
            key = label_key(batch)
            inputs = {k: v for k, v in batch.items() if k != key or self._gives_labels}
            return inputs, batch[key] if key else None if self._own_loss else dict(batch)
        if isinstance(batch, list | tuple) and len(batch) == 2:
            return batch[0], batch[1]
        if self._own_loss:
            return batch[0] if isinstance(batch, list | tuple) and len(batch) == 1 else batch, None
        raise InputError(
            "each item of a dataset must be a pair (input, target), or a dict; "
            "several inputs go in a tuple or a dict, as in ((x, mask), target)"
        )


def label_key(batch: Any) -> str | None:
    return next((key for key in LABEL_KEYS if isinstance(batch, Mapping) and key in batch), None)


def as_inputs(node: Any) -> Any:
    if isinstance(node, np.ndarray) and node.dtype.kind in "biufc":
        return torch.from_numpy(node.copy())
    if isinstance(node, Mapping):
        return {key: as_inputs(value) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return (list if isinstance(node, list) else tuple)(map(as_inputs, node))
    if isinstance(node, Tensor) and node.layout is torch.strided and not node.is_nested:
        return node.detach()
    if node is None or isinstance(node, bool | int | float | str):
        return node
    kind = "a sparse or nested tensor" if isinstance(node, Tensor) else f"a {type(node).__name__}"
    raise InputError(
        f"a batch's input holds {kind}; only dense tensors, in tuples, lists and dicts, "
        "can be sent to the first group"
    )


def digest(node: Any, running: int = 0) -> int:
    """A checksum of the shapes and of some of the values, blind to a processor's rounding."""
    if isinstance(node, Mapping):
        node = [*node.items()]
    if isinstance(node, Sequence) and not isinstance(node, str | bytes):
        for child in node:
            running = digest(child, running)
        return running
    if not isinstance(node, Tensor) and hasattr(node, "__array_interface__"):
        array = np.array(node)
        node = torch.from_numpy(array) if array.dtype.kind in "biuf" else str(array)
    if isinstance(node, Tensor) and node.layout is torch.strided and not node.is_nested:
        some = node.detach().reshape(-1)[:: node.numel() // 1024 | 1].cpu()
        some = some.bfloat16() if some.is_floating_point() else some
        data = repr(list(node.shape)).encode() + some.to(torch.complex128).numpy().tobytes()
    else:
        is_plain = isinstance(node, str | bytes | int | float)
        data = (repr(node) if is_plain else type(node).__name__).encode()
    return zlib.crc32(data, running)


def _described(tensor: Tensor) -> Any:
    return f"tensor{list(tensor.shape)}"


def _with_tuples(node: Any) -> Any:
    if type(node) is dict:
        return {key: _with_tuples(value) for key, value in node.items()}
    return tuple(map(_with_tuples, node)) if type(node) is list else node
