"""What a network takes and gives, and the small batch on which a user's model is tried."""

from collections.abc import Iterator, Sequence
from typing import Any

import safetensors.torch
import torch
from msgspec import Struct

from decoupled.batch import Nest
from decoupled.tensors import Named, Tensors

_ROWS = 3  # with fewer, a trace may take the batch for a special case
_COMPLEX = " complex"  # marks pairs of real numbers, since safetensors lacks most complex dtypes


class Signature(Struct, frozen=True):
    """What a network takes and gives, as plain data."""

    shapes: tuple[tuple[int, ...], ...]  # of an example batch's tensors
    dtypes: tuple[str, ...]
    layout: Any  # of their `Nest`
    outputs: int  # the width that the network must end in; 0 if the task sets none
    rows: bytes = b""  # the start of that batch, on which a user's model is tried
    positions: tuple[int, ...] = ()  # the dimensions after that width
    lean: bool = True  # False in a run that began when masks and frozen weights crossed the cuts

    @classmethod
    def of(
        cls, example: Nest, outputs: int | None, positions: tuple[int, ...] = (), lean: bool = True
    ) -> "Signature":
        shapes = tuple(tuple(x.shape) for x in example.tensors)
        dtypes = tuple(str(x.dtype).removeprefix("torch.") for x in example.tensors)
        rows = pack_rows(example.tensors)
        return cls(shapes, dtypes, example.layout, outputs or 0, rows, positions, lean)


def pack_rows(example: Tensors) -> bytes:
    """The first few samples, and the whole of any tensor that has no samples."""
    batch = example[0].shape[:1]
    rows = [x[:_ROWS] if x.ndim and x.shape[:1] == batch else x for x in example]
    named: Named = {}
    for k, row in enumerate(rows):
        x = row.detach().cpu().clone(memory_format=torch.contiguous_format)
        named |= {f"{k}{_COMPLEX}": torch.view_as_real(x)} if x.is_complex() else {str(k): x}
    return safetensors.torch.save(named)


def examples(rows: bytes, shapes: Sequence[Sequence[int]]) -> Iterator[Tensors]:
    """The few samples; and for a model that insists on it, a full batch of them."""
    named = safetensors.torch.load(rows)
    few = tuple(
        named[key] if key in named else torch.view_as_complex(named[key + _COMPLEX])
        for key in map(str, range(len(named)))
    )
    yield few
    pairs = zip(few, shapes, strict=True)
    yield tuple(x[torch.arange(s[0]) % len(x)] if x.numel() and s else x for x, s in pairs)
