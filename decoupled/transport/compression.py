"""`runtime.wire`: fewer bytes for activations and gradients between groups.

Of a batch, only the first tensor is compressed. The others that cross a cut may be masks or tied
weights. Inference stays exact, so that an evaluation scores the weights as they are saved.
"""

from collections.abc import Sequence
from typing import Literal

import torch
from msgspec import Struct
from msgspec.structs import replace
from torch import Tensor

from decoupled.pipeline import messages as m
from decoupled.tensors import dense, packed

BLOCK = 128  # neighbours in memory that share a scale
_LEVELS, _PEAK = 125, 126
_INFINITY, _NAN = 127, -128
_BACKWARD = (m.Synthetic, m.TrueGradient, m.FirstSweep)


class Encoding(Struct, frozen=True, array_like=True):
    """What restores one compressed tensor."""

    dtype: Literal["float16", "bfloat16", "float32", "float64"]
    scales: Tensor | None = None  # for int8, [2, blocks, 1]: each block's peak, and its range


Encodings = tuple[Encoding | None, ...]  # None: that tensor is as it was


def compress(message: m.Message, wire: str) -> tuple[m.Message, Encodings]:
    if wire == "float32" or not (tensors := _payload(message)):
        return message, ()
    small, encodings = zip(*(_encode(tensor, wire) for tensor in tensors), strict=True)
    return _with_payload(message, small), encodings


def decompress(message: m.Message, encodings: Encodings) -> m.Message:
    if not encodings:
        return message
    pairs = zip(_payload(message), encodings, strict=True)
    return _with_payload(message, [x if x is None or not e else _decode(x, e) for x, e in pairs])


def _payload(message: m.Message) -> Sequence[Tensor | None]:
    if isinstance(message, m.Activation):
        return message.batch.inputs.tensors[:1]
    return message.gradients if isinstance(message, _BACKWARD) else ()


def _with_payload(message: m.Message, tensors: Sequence[Tensor | None]) -> m.Message:
    if not isinstance(message, m.Activation):
        return replace(message, gradients=tuple(tensors))
    inputs = message.batch.inputs
    inputs = replace(inputs, tensors=(*tensors, *inputs.tensors[1:]))
    return replace(message, batch=replace(message.batch, inputs=inputs))


def _encode(tensor: Tensor | None, wire: str) -> tuple[Tensor | None, Encoding | None]:
    if tensor is None or not tensor.is_floating_point() or not tensor.numel():
        return tensor, None
    if tensor.itemsize <= getattr(torch, wire).itemsize:
        return tensor, None
    flat, scales = packed(tensor := dense(tensor)), None
    if wire == "int8":
        flat, scales = _quantise(flat)
    else:  # the most negative float32, a common mask, would round to -inf
        most = torch.finfo(torch.bfloat16).max
        flat = torch.where(flat.isinf(), flat, flat.clamp(-most, most)).bfloat16()
    encoding = Encoding(str(tensor.dtype).removeprefix("torch."), scales)  # type: ignore[arg-type]
    return flat.as_strided(tensor.shape, tensor.stride()), encoding


def _decode(tensor: Tensor, encoding: Encoding) -> Tensor:
    flat = packed(tensor)
    if encoding.scales is not None:
        flat = _dequantise(flat, encoding.scales)
    return flat.to(getattr(torch, encoding.dtype)).as_strided(tensor.shape, tensor.stride())


def _quantise(flat: Tensor) -> tuple[Tensor, Tensor]:
    """Zero, the infinities and NaN are exact. So is each block's peak, its finite value of largest
    size, which is left out of the range: a mask of -1e9 costs its neighbours nothing."""
    blocks = _in_blocks(flat.to(torch.promote_types(flat.dtype, torch.float32)))
    finite = blocks.nan_to_num(0.0, 0.0, 0.0)
    least, most = finite.amin(1, True), finite.amax(1, True)
    peak = torch.where(-least > most, least, most)
    special = (blocks - finite).nan_to_num_(_NAN, _INFINITY, -_INFINITY)
    is_peak = blocks == peak
    rest = finite.masked_fill_(is_peak, 0.0)
    size = rest.abs().amax(1, True).clamp_(min=torch.finfo(rest.dtype).tiny)
    codes = rest.div_(size).mul_(_LEVELS).round_().add_(special).masked_fill_(is_peak, _PEAK)
    return codes.flatten()[: len(flat)].to(torch.int8), torch.stack([peak, size])


def _dequantise(flat: Tensor, scales: Tensor) -> Tensor:
    codes, (peak, size) = _in_blocks(flat), scales
    values = torch.where(codes == _PEAK, peak, codes.to(size.dtype).div_(_LEVELS).mul_(size))
    for code, value in [(_INFINITY, torch.inf), (-_INFINITY, -torch.inf), (_NAN, torch.nan)]:
        values.masked_fill_(codes == code, value)
    return values.flatten()[: len(flat)]


def _in_blocks(flat: Tensor) -> Tensor:
    missing = -len(flat) % BLOCK
    return (torch.nn.functional.pad(flat, (0, missing)) if missing else flat).view(-1, BLOCK)
