"""A step's one read-back to the host: λ, trust, and sums that show a NaN."""

import math
from collections.abc import Iterable, Mapping, Sequence

import torch
from torch import Tensor

from decoupled.blocks.block import Block
from decoupled.blocks.stash import Stash
from decoupled.errors import FatalError
from decoupled.pipeline.copies import Copier, Download
from decoupled.pipeline.gauges import Gauges, Statistics
from decoupled.tensors import Named

CHECKS = ("output", "gradient")


class Readback:
    """Collects a group's statistics at the end of each step.

    A group on a GPU does not wait for them. They go to the coordinator as a tensor, and each
    mixer reads its own just before it is next used.
    """

    def __init__(self, blocks: Sequence[Block]) -> None:
        self._blocks, self._copier = blocks, Copier(blocks[0].context.device)
        self._pending: tuple[Gauges, Download] | None = None

    def take(
        self, stashes: Iterable[Stash], metrics: Mapping[str, float | Tensor]
    ) -> tuple[Statistics, Gauges | None]:
        """At the end of a step: what is known, and what must still be added to it. A rule's
        `metrics` go under the name of the group's last block."""
        last = self._blocks[-1]
        tensors = {k: v for k, v in metrics.items() if isinstance(v, Tensor)}
        known = {k: float(v) for k, v in metrics.items() if k not in tensors}
        gauges = _gather(self._blocks, stashes, tensors)
        if not self._copier.on_gpu:
            statistics = _show_mixers(self._blocks, gauges)
            return statistics | {last.name: statistics[last.name] | known}, None
        if gauges and any(block.mixer for block in self._blocks):
            self._pending = gauges, self._copier.download([gauges.values])
        return {block.name: {} for block in self._blocks} | {last.name: known}, gauges

    def settle(self) -> None:
        """Before a mixer is next used or saved. By then the next forward pass is launched."""
        if self._pending:
            (gauges, download), self._pending = self._pending, None
            _show_mixers(self._blocks, Gauges(gauges.keys, *download.wait()))


def read_statistics(blocks: Sequence[Block], stashes: Iterable[Stash]) -> Statistics:
    """At once, which on a GPU waits for all that has been launched."""
    return _show_mixers(blocks, _gather(blocks, stashes, {}))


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


def _gather(blocks: Sequence[Block], stashes: Iterable[Stash], metrics: Named) -> Gauges | None:
    name, dtype = blocks[-1].name, blocks[-1].context.dtype
    wanted = [((name, key), value.reshape(()).to(dtype)) for key, value in metrics.items()]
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
