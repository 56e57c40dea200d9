"""A step's one read-back to the host: λ, trust, and sums that show a NaN."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from decoupled.errors import FatalError
from decoupled.models.block import Block
from decoupled.pipeline.stash import Stash

Statistics = dict[str, dict[str, float]]  # by block, then by name
CHECKS = ("output", "gradient")


def read_back(values: Tensor) -> list[float]:
    return values.tolist()


def read_statistics(blocks: Sequence[Block], stashes: Iterable[Stash]) -> Statistics:
    wanted: list[tuple[str, str, Tensor]] = []
    for block in blocks:
        wanted += (
            [(block.name, *item) for item in block.mixer.gauges().items()] if block.mixer else []
        )
    for stash in stashes:
        wanted += [(*key, value) for key, value in stash.checks.items()]
        stash.checks = {}
    statistics: Statistics = {block.name: {} for block in blocks}
    if wanted:
        numbers = read_back(torch.stack([value for _, _, value in wanted]))
        for (block_name, name, _), number in zip(wanted, numbers, strict=True):
            statistics[block_name][name] = statistics[block_name].get(name, 0.0) + number
    for block in blocks:
        if block.mixer:
            block.mixer.read(statistics[block.name])
    return statistics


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
