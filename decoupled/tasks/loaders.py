"""Reading a user's loader in the coordinator, whatever samplers and loaders are nested in it."""

import copy
import inspect
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch.distributed as dist
from torch.utils.data import DataLoader, Dataset, DistributedSampler, Sampler

from decoupled.capture.parts import walk
from decoupled.tasks.batches import Collate, Drawn
from decoupled.tasks.forks import adopting_workers, become_worker, signals_held

_END = object()


def set_epoch(data: Any, epoch: int, *, nested: bool = True) -> None:
    """Tell each part that has a `set_epoch`. Outer ones come last, and so have the last word."""
    usual = (getattr(data, name, None) for name in ("dataset", "batch_sampler", "sampler"))
    for part in reversed(_parts(data) if nested else [*usual]):
        # Other objects' `__getattr__` may answer to any name, or raise anything.
        look_up = getattr if isinstance(part, Dataset | Sampler) else inspect.getattr_static
        if look_up(part, "set_epoch", None):
            part.set_epoch(epoch)


def private(loader: Any) -> Any:
    """A `DataLoader` is copied, to have workers of its own and to count each batch's items."""
    if isinstance(loader, DataLoader):
        loader = copy.copy(loader)
        if type(loader) is DataLoader and loader.batch_sampler is not None:
            loader.collate_fn = partial(_counted, loader.collate_fn)
    return loader


def read(loader: Any, *, whole: bool = True) -> Iterator[Drawn]:
    """One epoch, which begins at once. Between batches the loader is as the user made it.

    With `whole`, a sampler that shares the data among torchrun's ranks gives all of it.
    """
    parts = [
        p for p in _parts(loader) if isinstance(p, DataLoader) or (whole and _is_ranks_share(p))
    ]
    forks = isinstance(loader, DataLoader) and loader.num_workers
    with _adjusted(parts), signals_held() if forks else nullcontext():
        batches = iter(loader)

    def draw() -> Any:
        with _adjusted(parts):
            batch = next(batches, _END)
        return batch if batch is _END or isinstance(batch, Drawn) else Drawn(batch, None)

    return iter(draw, _END)


def length(data: Any) -> int:
    """Of a dataset, or of a loader as `read` reads it. It is 0 if that is not known."""
    try:
        with _adjusted(_parts(data)):
            return len(data)
    except TypeError:
        return 0


def check_shares(data: Any) -> tuple[str, ...]:
    """Warn of a sampler that leaves data to other ranks. Returns notes on those that are mended."""
    samplers = [part for part in _parts(data) if isinstance(part, Sampler)]
    for sampler in samplers:
        if (ranks := getattr(sampler, "num_replicas", 1)) != 1 and not _is_ranks_share(sampler):
            warnings.warn(
                f"{type(sampler).__name__} gives one of {ranks} shares of the data, and no other "
                "process reads the rest; to use it all, give it num_replicas=1 and rank=0",
                stacklevel=1,
            )
    return tuple(
        f"only the coordinator reads data, so {type(sampler).__name__} gives it every rank's share"
        for sampler in samplers
        if _is_ranks_share(sampler)
    )


def _parts(data: Any) -> list[Any]:
    return [part for _, part, _ in walk(data, code=False)]


@contextmanager
def _adjusted(parts: list[Any]) -> Iterator[None]:
    """Suit loaders and samplers, for the moment, to a process that reads for the whole run."""
    with ExitStack() as stack:

        def change(part: Any, **values: Any) -> None:
            for name, value in values.items():
                stack.callback(setattr, part, name, getattr(part, name))
                setattr(part, name, value)

        for part in parts:
            if isinstance(part, DataLoader) and part.pin_memory:
                change(part, pin_memory=False)  # pinning would open a GPU context in this process
            if isinstance(part, DataLoader) and part.num_workers:
                change(part, worker_init_fn=partial(_start_worker, part.worker_init_fn))
                stack.enter_context(adopting_workers())
            if _is_ranks_share(part):
                items = len(part.dataset)
                change(part, num_replicas=1, rank=0, num_samples=items, total_size=items)
        yield


def _is_ranks_share(sampler: Any) -> bool:
    """Whether it deals the data out to torchrun's ranks, in PyTorch's own way."""
    if not (isinstance(sampler, DistributedSampler) and dist.is_torchelastic_launched()):
        return False
    ranks, items = int(os.environ["WORLD_SIZE"]), len(sampler.dataset)  # type: ignore[arg-type]
    return sampler.num_replicas == ranks and abs(sampler.total_size - items) < ranks


def _start_worker(users_own: Callable[[int], None] | None, number: int) -> None:
    become_worker()
    if users_own:
        users_own(number)


def _counted(collate: Collate, items: list[Any]) -> Drawn:
    return Drawn(collate(items), len(items) if isinstance(items, list) else None)
