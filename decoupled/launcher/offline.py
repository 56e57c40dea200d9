"""Running a whole network in one place, outside any schedule: to score, time or diagnose it."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from msgspec.structs import replace

from decoupled.batch import Batch, Nest
from decoupled.blocks.block import Block
from decoupled.blocks.stash import Stash
from decoupled.checkpoint.folder import RunFolder
from decoupled.errors import InputError
from decoupled.pipeline.job import Job
from decoupled.tasks.task import Act, Acted, Infer, Outcome, Play
from decoupled.tensors import map_tensors


def play_through(
    play: Play,
    stashes: Sequence[Stash],
    around: Callable[[Stash], AbstractContextManager[None]] = lambda stash: nullcontext(),
) -> Outcome:
    """Play a step. The stashes, one after another, are left holding its first batch."""
    device, last = stashes[0].blocks[0].context.device, stashes[-1]
    stream = [Stash(stash.blocks, stash.step, training=False) for stash in stashes]
    try:
        request = next(play)
        while True:
            batch: Batch = map_tensors(lambda t: t.to(device), request.batch)
            tensors = batch.inputs.tensors
            if isinstance(request, Infer) or (tensors and not last.ended):
                for stash in stream if isinstance(request, Infer) else stashes:
                    with around(stash):
                        tensors = stash.forward(tensors, batch.packing)
            for stash in stashes if batch.targets and not last.ended else ():
                stash.ended, stash.labels = True, replace(batch, inputs=Nest())
            answer: Any = tensors
            if isinstance(request, Act):
                answer = Acted(tensors, {k: v for s in stream for k, v in s.memory().items()})
            request = play.send(map_tensors(torch.Tensor.cpu, answer))
    except StopIteration as end:
        return end.value


def trained_blocks(folder: RunFolder, job: Job, device: torch.device) -> list[Block]:
    blocks = job.build(None, device)
    saved = folder.weights(parameters={block.name: list(block.weights.values) for block in blocks})
    # An older run kept a tensor that several traced blocks hold only in the first of them.
    traced = {k: v for name in saved if name.startswith("block.") for k, v in saved[name].items()}
    for block in blocks:
        held = {key: traced[key] for key in block.weights.values | block.buffers if key in traced}
        own = {key: x.to(device) for key, x in (held | saved.get(block.name, {})).items()}
        try:
            block.load(own)
        except InputError as error:
            raise InputError(f"{folder.path}: {error}") from None
    return blocks
