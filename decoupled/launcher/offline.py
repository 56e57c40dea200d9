"""Running a whole network in one place, outside any schedule: to score, time or diagnose it."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext

import torch

from decoupled.checkpoint.folder import RunFolder
from decoupled.errors import InputError
from decoupled.models.block import Block
from decoupled.pipeline.job import Job
from decoupled.pipeline.stash import Stash
from decoupled.tasks.task import Outcome, Play
from decoupled.tensors import map_tensors


def play_through(
    play: Play,
    stashes: Sequence[Stash],
    around: Callable[[Stash], AbstractContextManager[None]] = lambda stash: nullcontext(),
) -> Outcome:
    device, seen = stashes[0].blocks[0].context.device, next(play)
    while True:
        tensors, survivors = map_tensors(lambda t: t.to(device), (seen.tensors, seen.survivors))
        for stash in stashes:
            with around(stash):
                tensors = stash.forward(tensors, survivors)
        try:
            seen = play.send(tuple(tensor.cpu() for tensor in tensors))
        except StopIteration as end:
            return end.value


def trained_blocks(folder: RunFolder, job: Job, device: torch.device) -> list[Block]:
    blocks, saved = job.build(None, device), folder.weights()
    for block in blocks:
        own = {name: tensor.to(device) for name, tensor in saved.get(block.name, {}).items()}
        expected = block.weights.values | block.buffers
        if {k: v.shape for k, v in own.items()} != {k: v.shape for k, v in expected.items()}:
            raise InputError(f"the weights of {block.name} in {folder.path} do not fit its config")
        block.weights.values = {name: own[name] for name in block.weights.values}
        block.load_buffers({name: own[name] for name in block.buffers})
    return blocks
