"""A step's one read-back to the host: λ, trust, and sums that show a NaN."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from decoupled.blocks.block import Block
from decoupled.errors import FatalError
from decoupled.pipeline.copies import Copier, Download
from decoupled.pipeline.gauges import Gauges, Statistics
from decoupled.pipeline.stash import Stash

CHECKS = ("output", "gradient")


def read_back(values: Tensor) -> list[float]:
    return values.tolist()


class Readback:
    """A group on a GPU does not wait for a step's statistics. They go to the coordinator as a
    tensor, and the mixers, which may branch on theirs, get them just before they next could."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self._blocks, self._copier = blocks, Copier(blocks[0].context.device)
        self._pending: tuple[Gauges, Download] | None = None

    def take(self, stashes: Iterable[Stash]) -> tuple[Statistics, Gauges | None]:
        """At the end of a step: what is known, and what must still be added to it."""
        if not self._copier.on_gpu:
            return read_statistics(self._blocks, stashes), None
        gauges = _gather(self._blocks, stashes)
        if gauges and any(block.mixer for block in self._blocks):
            self._pending = gauges, self._copier.download([gauges.values])
        return {block.name: {} for block in self._blocks}, gauges

    def settle(self) -> None:
        """Before a mixer is next used or saved. By then the next forward pass is launched."""
        if self._pending:
            (gauges, download), self._pending = self._pending, None
            _show_mixers(self._blocks, Gauges(gauges.keys, *download.wait()))


def read_statistics(blocks: Sequence[Block], stashes: Iterable[Stash]) -> Statistics:
    """At once, which on a GPU waits for all that has been launched."""
    return _show_mixers(blocks, _gather(blocks, stashes))


def require_finite(statistics: Statistics, step: int) -> None:
    """Blame the first bad output; failing that, the bad gradient nearest the loss."""
    suspects = [(block, "output", f"the output of {block}") for block in statistics]
    suspects += [(block, "gradient", f"the gradient at {block}") for block in reversed(statistics)]
    suspects += [(block, "lambda", f"the λ of {block}") for block in reversed(statistics)]
    for block, name, words in suspects:
        if not math.isfinite(statistics[block].get(name, 0.0)):
            raise FatalError(
                f"{words} is NaN or infinite at step {step}; "
                "try a lower learning rate, or optimiser.clip"
            )


def _gather(blocks: Sequence[Block], stashes: Iterable[Stash]) -> Gauges | None:
    wanted: list[tuple[tuple[str, str], Tensor]] = []
    for block in blocks:
        gauges = block.mixer.gauges() if block.mixer else {}
        wanted += [((block.name, name), value) for name, value in gauges.items()]
    for stash in stashes:
        wanted += stash.checks.items()
        stash.checks = {}
    if not wanted:
        return None
    keys, values = zip(*wanted, strict=True)
    return Gauges(keys, torch.stack(values))


def _show_mixers(blocks: Sequence[Block], gauges: Gauges | None) -> Statistics:
    statistics: Statistics = {block.name: {} for block in blocks}
    if gauges:
        gauges.add_to(statistics)
    for block in blocks:
        if block.mixer:
            block.mixer.read(statistics[block.name])
    return statistics
