"""Where a supervised task's batches come from: an indexable dataset, or a loader.

Both give a `first` batch that training will not miss, the `batch` of each step, and a `sample` of
batches for an evaluation. A source that `repeats` can be read again without being used up.
"""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import chain, count
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, IterableDataset

from decoupled.batch import Nest
from decoupled.capture.parts import is_stream
from decoupled.capture.reach import Entry, Reach, undisturbed
from decoupled.errors import InputError
from decoupled.losses.targets import pack, unpack
from decoupled.seeds import generator, seeded_globals, seeded_torch
from decoupled.tasks.batches import Collate, Drawn, digest, naming_unequal_shapes
from decoupled.tasks.loaders import length, private, read, set_epoch
from decoupled.tensors import State


def source_of(
    seed: int,
    size: int,
    collate: Collate,
    data: Any,
    drop_last: bool = False,
    is_test: bool = False,
) -> "Source":
    if isinstance(data, IterableDataset):
        data = DataLoader(data, size, collate_fn=collate, drop_last=drop_last)
    if is_indexable(data):
        return Shuffled(data, seed, size, collate, drop_last)
    if not hasattr(data, "__iter__"):
        raise InputError(
            f"data is an indexable dataset with a length, or a loader, not {type(data).__name__}"
        )
    if is_test and isinstance(data, Iterator):
        raise InputError("test is an iterator, which one evaluation would use up; give a loader")
    return Loaded(data, seed, is_test)


def is_indexable(data: Any) -> bool:
    is_dataset = hasattr(data, "__getitem__") and hasattr(data, "__len__")
    return is_dataset and not isinstance(data, IterableDataset)


class Shuffled:
    """Shuffled epochs, the last batch of each perhaps short. A batch follows from its step."""

    repeats = True

    def __init__(self, data: Any, seed: int, size: int, collate: Collate, drop_last: bool) -> None:
        self._data, self._collate = data, collate
        self.seed, self._size = seed, size
        self._batches = (math.floor if drop_last else math.ceil)(len(data) / self._size)
        self._origin = Reach(data, collate)
        self._epoch: int | None = None  # the one that the dataset was last told of
        if not len(data):
            raise InputError("a dataset must have a length above 0, and be indexable")
        if not self._batches:
            raise InputError(f"drop_last leaves nothing of {len(data)} items; lower task.batch")

    def first(self) -> Drawn:
        with undisturbed(self._data, self._collate):
            drawn, self._epoch = self.batch(0), None
        return drawn

    def batch(self, step: int) -> Drawn:
        epoch, number = divmod(step, self._batches)
        if epoch != self._epoch:
            # After a resume within an epoch, the dataset must keep the state that it has reached.
            reached = self._origin.changes() if number else []
            with _seeded(generator(self.seed, "set_epoch", epoch)):
                set_epoch(self._data, epoch)
            if reached:
                self._origin.apply(reached)
            self._epoch = epoch
        chosen = _shuffle(self.seed, epoch, len(self._data))[number * self._size :][: self._size]
        return self._gather(chosen, generator(self.seed, "items", step))

    def sample(self, draws: np.random.Generator, samples: int) -> Iterator[Drawn]:
        chosen = draws.permutation(len(self._data))[:samples]
        for start in range(0, len(chosen), self._size):
            yield self._gather(chosen[start : start + self._size], draws)

    def fingerprint(self) -> dict[str, str]:
        return _items_fingerprint(self._data) | {"the kind of data": "a dataset"}

    def state(self) -> State:
        """Empty, unless the dataset has generators or counters of its own."""
        return {"own": changes} if (changes := self._origin.changes()) else {}

    def restore(self, state: State) -> None:
        if "position" in state:
            raise InputError("the run was trained on a loader, and cannot go on with a dataset")
        self._origin.apply(state.get("own", ()))
        self._epoch = None

    def close(self) -> None:
        pass

    def _gather(self, chosen: np.ndarray, draws: np.random.Generator) -> Drawn:
        with _seeded(draws):
            return Drawn(self._collate([self._data[int(index)] for index in chosen]), len(chosen))


class Loaded:
    """Epoch after epoch of a loader, in its own order. Its place in the data is its state."""

    _batches: Iterator[Drawn] | None  # of this epoch
    _count: int  # of the batches so far
    _epoch: int
    _position: int  # in this epoch
    _digest: int  # of this epoch's batches
    _at_epoch: list[Entry]  # how the loader was at this epoch's start

    def __init__(self, loader: Any, seed: int, is_test: bool) -> None:
        if isinstance(loader, DataLoader):
            loader = copy.copy(loader)
            loader._iterator = None  # persistent workers belong to the process that began them
        self._given, self.seed, self._is_test = loader, seed, is_test
        self._origin = Reach(loader)
        has_stream = any(map(is_stream, self._origin.parts.values()))
        self.repeats = is_indexable(getattr(loader, "dataset", 0)) or not has_stream
        self._peeked: tuple[Drawn, Iterator[Drawn]] | None = None  # of one that does not repeat
        self._forget()

    def first(self) -> Drawn:
        self._rewind()
        drawn = self.batch(0)
        if not self.repeats and not getattr(self._given, "num_workers", 0):
            assert self._batches is not None
            self._peeked = drawn, self._batches
        self._rewind()
        return drawn

    def batch(self, step: int) -> Drawn:
        with _seeded(generator(self.seed, "items", self._count)):
            drawn = next(self._batches, None) if self._batches else None
        if drawn is None:
            self._epoch += self._batches is not None
            self._at_epoch = self._origin.changes()
            self._position = self._digest = 0
            with _seeded(generator(self.seed, "items", self._count)):
                self._batches = self._open()
                drawn = next(self._batches, None)
        if drawn is None:
            raise InputError(
                f"the data ran out after {self._count} batches; lower steps, or give a loader"
                if self._count
                else "the data has no batches"
            )
        self._count, self._position = self._count + 1, self._position + 1
        self._digest = digest(drawn.batch, self._digest)
        return drawn

    def sample(self, draws: np.random.Generator, samples: int) -> Iterator[Drawn]:
        """A long test set, which may be sorted, gives batches from all over."""
        total, batches = length(getattr(self._given, "dataset", None)), length(self._given)
        skipped: set[int] = set()
        if self._is_test and total > samples and batches:
            skipped = set(
                draws.permutation(batches)[math.ceil(batches * samples / total) :].tolist()
            )
        with undisturbed(self._given):
            with _seeded(draws):
                iterator = read(private(self._given))
            for number in count():
                with _seeded(draws):
                    drawn = next(iterator, None)
                if drawn is None:
                    return
                if number not in skipped:
                    yield drawn

    def fingerprint(self) -> dict[str, str]:
        """The batches themselves are checked by `restore`."""
        dataset = getattr(self._given, "dataset", None)
        found = _items_fingerprint(dataset) if is_indexable(dataset) else {}
        return found | {"the kind of data": "a loader"}

    def state(self) -> State:
        state: State = {"count": self._count, "epoch": self._epoch, "position": self._position}
        state |= {"digest": self._digest, "at_epoch": self._at_epoch}
        if _is_stateful(self._loader):
            try:
                own = Nest.of(pack(self._loader.state_dict()))
                state["own"] = own.tensors, own.layout
                state["now"] = self._origin.changes()
            except InputError:  # it holds objects, and nothing is ever pickled
                pass
        return state

    def restore(self, state: State) -> None:
        self._rewind()
        if not state:
            return
        if "position" not in state:
            raise InputError("the run was trained on a dataset, and cannot go on with a loader")
        if "own" in state and _is_stateful(self._loader):
            self._count, self._epoch, self._position = (state[k] for k in _PLACE)
            self._digest, self._at_epoch = state["digest"], state["at_epoch"]
            self._loader.load_state_dict(unpack(Nest(*state["own"]).tree()))
            with _seeded(generator(self.seed, "items", self._count)):
                self._batches = self._open()
            self._origin.apply(state["now"])  # `state_dict` leaves out the user's own generator
            return
        # Reading this epoch again is enough, unless the loader has state that cannot be seen.
        if state["epoch"]:
            self._origin.apply(state["at_epoch"])
            self._count, self._epoch = state["count"] - state["position"], state["epoch"]
            if self._reaches(state):
                return
            self._rewind()
        if not self._reaches(state):
            raise InputError(
                f"cannot resume from the same place in the data: up to step {state['count']}, the "
                "loader does not give the batches that it gave before. Seed it as it was seeded "
                "then, or use an indexable dataset or torchdata's StatefulDataLoader"
            )

    def close(self) -> None:
        """The user's generators are left as they were found, as they are when a child reads."""
        self._forget()
        self._origin.put_back_generators()

    def _reaches(self, state: State) -> bool:
        while self._count < state["count"]:
            self.batch(self._count)
        return bool((self._position, self._digest) == (state["position"], state["digest"]))

    def _open(self) -> Iterator[Drawn]:
        if self._peeked:
            (drawn, rest), self._peeked = self._peeked, None
            return chain([drawn], rest)
        set_epoch(self._loader, self._epoch)
        return read(self._loader)

    def _rewind(self) -> None:
        self._forget()
        if self._peeked is None:
            self._origin.put_back()

    def _forget(self) -> None:
        self._loader = private(self._given)
        self._batches = None
        self._count = self._epoch = self._position = self._digest = 0
        self._at_epoch = []

    def __reduce__(self) -> Any:
        return Loaded, (self._given, self.seed, self._is_test)


Source = Shuffled | Loaded
_PLACE = ("count", "epoch", "position")


def _is_stateful(loader: Any) -> bool:
    return hasattr(loader, "state_dict") and hasattr(loader, "load_state_dict")


def _items_fingerprint(data: Any) -> dict[str, str]:
    """Items that change from one reading to the next, even when seeded, say nothing."""

    def checksum() -> int:
        with _seeded(generator(0, "fingerprint")):
            return digest([data[k * (len(data) - 1) // 15] for k in range(16)])

    found = {"the number of items": str(len(data))}
    with undisturbed(data):
        try:
            first, second = checksum(), checksum()
        except (LookupError, TypeError):  # its sampler gives keys of another kind
            return found
    return found | ({"the items' checksum": f"{first:08x}"} if first == second else {})


@contextmanager
def _seeded(draws: np.random.Generator) -> Iterator[None]:
    """Run the user's shuffling, augmentation and collation on these draws."""
    with seeded_torch(draws), seeded_globals(int(draws.integers(2**32))), naming_unequal_shapes():
        yield


@lru_cache(maxsize=1)
def _shuffle(seed: int, epoch: int, size: int) -> np.ndarray:
    return generator(seed, "epoch", epoch).permutation(size)
