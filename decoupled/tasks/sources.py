"""Where a supervised task's batches come from: an indexable dataset, or a loader.

Both give a `first` batch that training will not miss, the `batch` of each step, and a `sample` of
batches for an evaluation. A source that `repeats` can be read again without being used up.
"""

import copy
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import lru_cache
from itertools import chain, count, product
from typing import Any

import numpy as np
from msgspec import Struct, convert
from msgspec.structs import asdict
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
    seed: int, size: int, collate: Collate, data: Any, *, drop_last: bool, is_test: bool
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


class _Place(Struct):
    """How far a loader has been read."""

    count: int = 0  # of all batches so far
    epoch: int = 0
    position: int = 0  # in this epoch
    digest: int = 0  # of this epoch's batches
    at_epoch: list[Entry] = []  # how the loader was at this epoch's start


class Loaded:
    """Epoch after epoch of a loader, in its own order. Its place in the data is its state."""

    _place: _Place
    _batches: Iterator[Drawn] | None  # the rest of this epoch
    _is_as_given = False  # no nested part is told the epoch, and no sampler's share is widened

    def __init__(self, loader: Any, seed: int, is_test: bool) -> None:
        if isinstance(loader, DataLoader):
            loader = copy.copy(loader)
            loader._iterator = None  # persistent workers belong to the process that began them
        self._given, self.seed, self._is_test = loader, seed, is_test
        self._origin = Reach(loader)
        has_stream = any(map(is_stream, self._origin.parts.values()))
        self.repeats = is_indexable(getattr(loader, "dataset", 0)) or not has_stream
        self._peeked: Iterator[Drawn] | None = None  # a stream, with its first batch put back
        self._forget()

    def first(self) -> Drawn:
        self._rewind()
        drawn = self.batch(0)
        if not self.repeats and not getattr(self._given, "num_workers", 0):
            assert self._batches is not None
            self._peeked = chain([drawn], self._batches)
        self._rewind()
        return drawn

    def batch(self, step: int) -> Drawn:
        place = self._place
        with self._seeded():
            drawn = next(self._batches, None) if self._batches else None
        if drawn is None:
            epoch = place.epoch + (self._batches is not None)
            place = self._place = _Place(place.count, epoch, at_epoch=self._origin.changes())
            with self._seeded():
                self._batches = self._open()
                drawn = next(self._batches, None)
        if drawn is None:
            raise InputError(
                f"the data ran out after {place.count} batches; lower steps, or give a loader"
                if place.count
                else "the data has no batches"
            )
        place.count, place.position = place.count + 1, place.position + 1
        place.digest = digest(drawn.batch, place.digest)
        return drawn

    def sample(self, draws: np.random.Generator, samples: int) -> Iterator[Drawn]:
        """A long test set, which may be sorted, gives batches from all over."""
        total, batches = length(getattr(self._given, "dataset", None)), length(self._given)
        skipped: set[int] = set()
        if self._is_test and total > samples and batches:
            skipped.update(draws.permutation(batches)[math.ceil(batches * samples / total) :])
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
        state = asdict(self._place)
        if _is_stateful(self._loader):
            with suppress(InputError):  # its state holds objects, and nothing is ever pickled
                own = Nest.of(pack(self._loader.state_dict()))
                state |= {"own": (own.tensors, own.layout), "now": self._origin.changes()}
        return state

    def restore(self, state: State) -> None:
        self._rewind()
        if not state:
            return
        if "position" not in state:
            raise InputError("the run was trained on a dataset, and cannot go on with a loader")
        saved = convert(state, _Place)
        if "own" in state and _is_stateful(self._loader):
            self._place = saved
            self._loader.load_state_dict(unpack(Nest(*state["own"]).tree()))
            with self._seeded():
                self._batches = self._open()
            self._origin.apply(state["now"])  # `state_dict` leaves out the user's own generator
        elif not self._reads_up_to(saved):
            raise InputError(
                f"cannot resume from the same place in the data: up to step {saved.count}, the "
                "loader does not give the batches that it gave before. Seed it as it was seeded "
                "then, or use an indexable dataset or torchdata's StatefulDataLoader"
            )

    def close(self) -> None:
        """The user's generators are left as they were found, as they are when a child reads."""
        self._forget()
        self._origin.put_back_generators()

    def _reads_up_to(self, saved: _Place) -> bool:
        """Reading the saved epoch again is enough, unless the loader has state that is not seen.

        Earlier releases read some loaders in another way, in which such a run ends its epoch.
        """
        ways, epochs = [False, True][: 1 + self.repeats], dict.fromkeys([saved.epoch, 0])
        try:
            for self._is_as_given, epoch in product(ways, epochs):
                if self._reaches(saved, epoch):
                    return True
            return False
        finally:
            self._is_as_given = False

    def _reaches(self, saved: _Place, epoch: int) -> bool:
        """Read from the start of the saved epoch, or of epoch 0, and compare the batches."""
        self._rewind()
        if epoch:
            self._origin.apply(saved.at_epoch)
            self._place = _Place(saved.count - saved.position, epoch)
        while self._place.count < saved.count:
            self.batch(self._place.count)
        return (self._place.position, self._place.digest) == (saved.position, saved.digest)

    def _seeded(self) -> AbstractContextManager[None]:
        return _seeded(generator(self.seed, "items", self._place.count))

    def _open(self) -> Iterator[Drawn]:
        if self._peeked:
            batches, self._peeked = self._peeked, None
            return batches
        set_epoch(self._loader, self._place.epoch, nested=not self._is_as_given)
        return read(self._loader, whole=not self._is_as_given)

    def _rewind(self) -> None:
        self._forget()
        if self._peeked is None:
            self._origin.put_back()

    def _forget(self) -> None:
        self._loader, self._place, self._batches = private(self._given), _Place(), None

    def __reduce__(self) -> Any:
        return Loaded, (self._given, self.seed, self._is_test)


Source = Shuffled | Loaded


def _is_stateful(loader: Any) -> bool:
    return hasattr(loader, "state_dict") and hasattr(loader, "load_state_dict")


def _items_fingerprint(data: Any) -> dict[str, str]:
    """The checksum is left out if items change from one reading to the next, even when seeded."""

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
