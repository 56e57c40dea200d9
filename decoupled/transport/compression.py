"""`runtime.wire`: fewer bytes for activations and gradients between groups.

Of a batch, only the first tensor is rounded. The others that cross a cut may be masks or weights,
and stay exact, though booleans take one bit each. Inference is sent as it is, so that an
evaluation scores the weights as they are saved.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any, Literal

import torch
from msgspec import Struct
from msgspec.structs import replace
from torch import Tensor

from decoupled.pipeline import messages as m
from decoupled.tensors import dense, packed
from decoupled.transport.bit_packing import pack_bits, unpack_bits
from decoupled.transport.quantisation import Bits, Quantised, dequantise, quantise, quantised_bytes

_BITS: dict[str, Bits] = {"int8": 8, "int4": 4}
_BACKWARD = (m.Synthetic, m.TrueGradient, m.FirstSweep)


class Encoding(Struct, frozen=True, array_like=True):
    """What restores one compressed tensor."""

    dtype: Literal["float16", "bfloat16", "float32", "float64", "bool"]
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    quantised: Quantised | None = None  # for int8 and int4


Encodings = tuple[Encoding | None, ...]  # None: that tensor is as it was


def compress(message: m.Message, wire: str) -> tuple[m.Message, Encodings]:
    if wire == "float32" or not (payloads := _payloads(message)):
        return message, ()
    is_forward = isinstance(message, m.Activation)
    pairs = [
        _encode(x, "float32" if is_forward and k else wire)
        for tensors in payloads
        for k, x in enumerate(tensors)
    ]
    return _with_payloads(message, (x for x, _ in pairs)), tuple(e for _, e in pairs)


def decompress(message: m.Message, encodings: Encodings) -> m.Message:
    if not encodings:
        return message
    pairs = zip(chain(*_payloads(message)), encodings, strict=True)
    return _with_payloads(message, (x if x is None or not e else _decode(x, e) for x, e in pairs))


def _payloads(message: m.Message) -> list[Sequence[Tensor | None]]:
    """The batch's own tensors, and then those of each second opinion that travels with it."""
    if isinstance(message, m.Activation):
        return [b.inputs.tensors for b in (message.batch, *(q.batch for q in message.questions))]
    if isinstance(message, m.TrueGradient):
        return [message.gradients, *message.answers]
    return [message.gradients] if isinstance(message, _BACKWARD) else []


def _with_payloads(message: m.Message, tensors: Iterator[Tensor | None]) -> m.Message:
    own, *others = (tuple(islice(tensors, len(payload))) for payload in _payloads(message))
    if isinstance(message, m.Activation):
        questions = tuple(map(_with_inputs, message.questions, others))
        return replace(_with_inputs(message, own), questions=questions)
    if isinstance(message, m.TrueGradient):
        return replace(message, gradients=own, answers=tuple(others))
    return replace(message, gradients=own)


def _with_inputs(holder: Any, tensors: Sequence[Tensor | None]) -> Any:
    inputs = replace(holder.batch.inputs, tensors=tensors)
    return replace(holder, batch=replace(holder.batch, inputs=inputs))


def _encode(tensor: Tensor | None, wire: str) -> tuple[Tensor | None, Encoding | None]:
    if tensor is None or not _shrinks(tensor, wire):
        return tensor, None
    tensor, quantised = dense(tensor).detach(), None
    if tensor.dtype == torch.bool:
        data = pack_bits(packed(tensor).to(torch.uint8), 1)
    elif wire == "bfloat16":
        # The most negative float32, a common mask, would round to -inf.
        flat, most = packed(tensor), torch.finfo(torch.bfloat16).max
        data = torch.where(flat.isinf(), flat, flat.clamp(-most, most)).bfloat16()
    else:
        view = _features_last(tensor)
        data, quantised = quantise(view.reshape(-1, view.shape[-1]), _BITS[wire])
    dtype: Any = str(tensor.dtype).removeprefix("torch.")
    return data, Encoding(dtype, tuple(tensor.shape), tensor.stride(), quantised)


def _decode(data: Tensor, encoding: Encoding) -> Tensor:
    dtype, layout = getattr(torch, encoding.dtype), (encoding.shape, encoding.strides)
    count = math.prod(encoding.shape)
    if encoding.quantised is None:
        flat = unpack_bits(data, 1, count) if dtype == torch.bool else data
        return flat.to(dtype).as_strided(*layout)
    tensor = data.new_empty(count, dtype=dtype).as_strided(*layout)
    view = _features_last(tensor)
    view.copy_(dequantise(data, encoding.quantised, view.shape[-1], dtype).view(view.shape))
    return tensor


def _shrinks(tensor: Tensor, wire: str) -> bool:
    if tensor.dtype == torch.bool:
        return tensor.numel() > 1
    if wire == "float32" or not tensor.is_floating_point() or not tensor.numel():
        return False
    if wire == "bfloat16":
        return tensor.itemsize > 2
    width = _features_last(tensor).shape[-1]
    return quantised_bytes(tensor.numel() // width, width, _BITS[wire]) < tensor.nbytes


def _features_last(tensor: Tensor) -> Tensor:
    """A view whose last axis is taken for the features, whatever the order in memory.

    An image's channels come second. A wrong guess costs little, since huge features then look
    like huge tokens. But a short axis needs more scales, so the longer of the two is taken.
    """
    if tensor.ndim > 3 and tensor.shape[1] > tensor.shape[-1]:
        return tensor.movedim(1, -1)
    return torch.atleast_1d(tensor.squeeze())
