"""Codes of 1, 2, 4 or 8 bits, as many to a byte as fit, on any device."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def pack_bits(codes: Tensor, bits: int) -> Tensor:
    """Flat `uint8` codes are cut into equal runs, and each run fills its own bits of the bytes."""
    shifts = _shifts(bits, codes.device)
    runs = pad(codes, (0, -len(codes) % len(shifts))).view(len(shifts), -1)
    return (runs << shifts).sum(0, dtype=torch.uint8)


def unpack_bits(data: Tensor, bits: int, count: int) -> Tensor:
    return ((data >> _shifts(bits, data.device)) & (2**bits - 1)).flatten()[:count]


def _shifts(bits: int, device: torch.device) -> Tensor:
    return torch.arange(0, 8, bits, dtype=torch.uint8, device=device)[:, None]
