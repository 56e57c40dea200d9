"""Frozen weights, which a run's files name by their hashes instead of holding them."""

import hashlib
import warnings
from collections.abc import Collection, Mapping

import torch
from torch import Tensor

from decoupled.errors import InputError
from decoupled.tensors import Named

HASH = ".$sha256"  # ends the key under which a weight's hash is stored in its place
_PIECE = 1 << 20  # numbers that are hashed at a time, so that no whole weight is copied


def hash_of(tensor: Tensor) -> str:
    """The dtype, and a SHA-256 of the shape and the values, however they lie in memory."""
    digest, rows = hashlib.sha256(str(list(tensor.shape)).encode()), tensor.detach()
    rows = rows if rows.ndim else rows[None]
    for piece in rows.split(max(1, _PIECE * len(rows) // rows.numel())) if rows.numel() else ():
        copy = torch.empty(piece.numel(), dtype=piece.dtype, device="cpu")
        copy.view(piece.shape).copy_(piece)
        digest.update(copy.view(torch.uint8).numpy().data)
    return f"{str(tensor.dtype).removeprefix('torch.')} {digest.hexdigest()}"


def hashes_in(named: Mapping[str, Tensor]) -> dict[str, str]:
    """By the names of the weights that they stand for."""
    stored = {key.removesuffix(HASH): x for key, x in named.items() if key.endswith(HASH)}
    return {name: bytes(text.tolist()).decode(errors="replace") for name, text in stored.items()}


def require_hash(name: str, found: str | None, expected: str) -> None:
    if found != expected:
        raise InputError(
            f"the frozen weight {name} differs from the one that the run was trained with. A run "
            "stores only the hashes of frozen weights, so load the same pretrained ones again"
        )


class Frozen:
    """The weights of one block that are expected never to change.

    Attributes:
        shared: The names of those whose memory is also the model's, or other blocks'.
    """

    def __init__(self, weights: Named, shared: Collection[str]) -> None:
        self._hashes = {name: hash_of(weight) for name, weight in weights.items()}
        self.shared = frozenset(shared)

    def __contains__(self, name: str) -> bool:
        return name in self._hashes

    def hashes(self, values: Named) -> Named:
        """To be stored. A weight that has changed after all is frozen no longer."""
        for name in [name for name in self._hashes if hash_of(values[name]) != self._hashes[name]]:
            del self._hashes[name]
            if name in self.shared:
                warnings.warn(
                    f"the model has changed its frozen weight {name}, which it left alone in the "
                    "trial before the run, so the model that you gave may have changed too; make "
                    "it a buffer",
                    stacklevel=1,
                )
        return {
            name + HASH: torch.tensor(list(text.encode()), dtype=torch.uint8, device="cpu")
            for name, text in self._hashes.items()
        }

    def without(self, values: Named) -> Named:
        return {name: value for name, value in values.items() if name not in self}

    def completed(self, saved: Named, hashes: Mapping[str, str], own: Named) -> Named:
        """The `saved` weights, and the block's `own` for those that were stored as `hashes`.

        Where a run holds a frozen weight itself, as older ones do, the run's counts.
        """
        for name, expected in hashes.items():
            found = self._hashes.get(name) or (hash_of(own[name]) if name in own else None)
            require_hash(name, found, expected)
        for name in saved.keys() & self._hashes.keys():
            if hash_of(saved[name]) != self._hashes[name]:
                del self._hashes[name]
        found_all = saved | {name: own[name] for name in own if name in hashes}
        found_all |= {name: own[name] for name in saved if name in self}
        # An optimiser numbers its parameters, so their order must be the block's.
        return {name: found_all[name] for name in own if name in found_all} | found_all
