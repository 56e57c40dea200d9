"""Supervised learning on a user's dataset or loader."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import KW_ONLY, dataclass
from itertools import chain, pairwise
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from decoupled.batch import Batch, Nest
from decoupled.capture.reach import Reach
from decoupled.config import Config, import_factory
from decoupled.config.factories import LENT
from decoupled.errors import InputError
from decoupled.losses.supervised import LENT_CRITERION, Criterion, SupervisedLoss, own_loss
from decoupled.losses.targets import Trial, pack
from decoupled.seeds import generator, seeded
from decoupled.tasks import batches
from decoupled.tasks.batches import Drawn
from decoupled.tasks.data.images import load_images
from decoupled.tasks.sources import is_indexable, source_of
from decoupled.tasks.task import Learn, Outcome, Play, Task
from decoupled.tensors import State, Tensors


@dataclass(frozen=True)
class Supervised:
    """Data, and the loss to minimise on it.

    Args:
        data: An indexable dataset, which is shuffled and cut into batches of `task.batch`; an
            `IterableDataset` of items; or a `DataLoader` or other iterable of batches. An item or
            batch is a pair (input, target), or a dict whose `labels` are the target. An input
            that is a dict is passed to the model as keyword arguments.
        loss: `loss(output, target)`, the mean over a batch. Its own parameters are trained too.
            None means that the model returns its loss, which is also the default for a model
            whose `forward` takes a dict's `labels`.
        test: Data of any of those kinds to score. By default, `data`.
        score: `score(output, target)`, the mean over a batch. By default it is the accuracy for
            class labels, and minus the loss for anything else.
        collate: `collate(items)` makes a batch from a dataset's items, padding them for example.
        drop_last: Leave out the short batch at the end of each epoch of a dataset.
    """

    data: Any
    loss: Callable[[Any, Any], Tensor] | None = torch.nn.functional.cross_entropy
    test: Any = None
    score: Callable[[Any, Any], Tensor | float] | None = None
    _: KW_ONLY
    collate: Callable[[list[Any]], Any] | None = None
    drop_last: bool = False


class SupervisedTask(Task):
    def __init__(self, config: Config, given: Supervised, outputs: int | None = None) -> None:
        super().__init__(config)
        _check(given)
        self.outputs, collate = outputs, given.collate or batches.collate
        self._data = self._test = source_of(given.data, config, collate, drop_last=given.drop_last)
        if given.test is not None:
            self._test = source_of(given.test, config, collate, drop_last=False, is_test=True)
        self._is_scored = given.test is not None or self._data.repeats
        if not self._is_scored:
            self.notes = ("the data can be read only once, so give Supervised a test to score",)

        first = self._data.first()
        key = batches.label_key(first.batch)
        self._takes = key if key and _model_takes(config, key) else None
        has_no_target = isinstance(first.batch, Mapping) and key == self._takes
        is_own = given.loss is None or (has_no_target and given.loss is Supervised.loss)
        self.criterion = Criterion(own_loss if is_own else given.loss or own_loss, given.score)
        self.loss = self.criterion.spec(config)
        self._loss_at_first = Reach(self.criterion.loss)
        self._example: Nest | None = None
        self._example, target, _ = self._parts(first)
        self.positions = tuple(target.shape[1:]) if outputs else ()

    def play(self, step: int) -> Play:
        inputs, target, samples = self._parts(self._data.batch(step))
        yield Learn(Batch(inputs, Nest.of(pack(target))))
        return Outcome(samples)

    def batch(self, step: int) -> tuple[Tensors, Any]:
        """The input tensors and the target that `play` would send."""
        inputs, target, _ = self._parts(self._data.batch(step))
        return inputs.tensors, target

    def trials(self, index: int, samples: int, purpose: str = "evaluation") -> Iterator[Batch]:
        if not self._is_scored:
            return
        is_ours = self.loss.kind.endswith(f":{SupervisedLoss.__name__}")
        drawn: Any = self._test.sample(generator(self.config.seed, purpose, index), samples)
        done = 0
        with closing(drawn):
            for this, following in pairwise(chain(drawn, [None])):
                assert this is not None
                inputs, target, count = self._parts(this)
                trial = Trial(target, count, not done, following is None or done + count >= samples)
                yield Batch(inputs, Nest.of(pack(trial if is_ours else target)))
                if trial.last:
                    return
                done += count

    def example(self) -> Nest:
        assert self._example is not None
        return self._example.map(Tensor.clone)

    def fingerprint(self) -> dict[str, str]:
        """Cheap facts about the training data, which a resume must find unchanged."""
        return self._data.fingerprint()

    def state(self) -> State:
        return self._data.state()

    def restore(self, state: State) -> None:
        self._loss_at_first.put_back()  # it may have been run since, to time the blocks
        self._data.restore(state)

    def close(self) -> None:
        self._data.close()

    def _parts(self, drawn: Drawn) -> tuple[Nest, Any, int]:
        """The inputs, the target and the number of samples."""
        is_own = self.criterion.loss is own_loss
        tree, target = batches.split(drawn.batch, own_loss=is_own, takes=self._takes)
        tree, example = batches.as_inputs(tree), self._example
        if example and isinstance(tree, dict) and isinstance(keys := example.tree(), dict):
            tree = {key: tree[key] for key in keys if key in tree} | tree
        inputs = Nest.of(tree)
        if ":" not in self.config.model.kind:  # a user's model is tried on them as they are
            inputs = inputs.map(lambda x: x.to(self.dtype) if x.is_floating_point() else x)
        if not inputs.tensors:
            raise InputError("a batch's input holds no tensor")
        if example and inputs.layout != example.layout:
            now, before = (nest.map(_described).tree() for nest in (inputs, example))
            raise InputError(
                f"only an input's tensors may change from batch to batch, but {before!r:.200} "
                f"became {now!r:.200}; put anything else in the target"
            )
        rows = next((len(x) for x in inputs.tensors if x.ndim), 1)
        return inputs, target, drawn.samples or rows


@contextmanager
def lent_criterion(task: Task) -> Iterator[None]:
    """Meanwhile this process and its children have the task's loss without making the task."""
    if isinstance(task, SupervisedTask):
        LENT[LENT_CRITERION] = task.criterion
    try:
        yield
    finally:
        LENT.pop(LENT_CRITERION, None)


def from_config(config: Config) -> SupervisedTask:
    train, test = load_images(config.task)
    return SupervisedTask(config, Supervised(train, test=test), int(train.labels.max()) + 1)


def _check(given: Supervised) -> None:
    for name in ("loss", "score", "collate"):
        value = getattr(given, name)
        if isinstance(value, type) and issubclass(value, torch.nn.Module):
            raise InputError(f"{name} is the class {value.__name__}; give {value.__name__}()")
        if not (value is None or callable(value)):
            raise InputError(f"{name} must be a function, not a {type(value).__name__}")
    takes_items = is_indexable(given.data) or isinstance(given.data, IterableDataset)
    if not takes_items and (given.drop_last or (given.collate and given.test is None)):
        raise InputError("collate and drop_last are for a dataset; give them to the loader itself")


def _model_takes(config: Config, key: str) -> bool:
    if ":" not in config.model.kind:
        return False
    with seeded(generator(config.seed, "model")):
        model = import_factory(config.model.kind, "model.kind")()
    return isinstance(model, torch.nn.Module) and key in inspect.signature(model.forward).parameters


def _described(tensor: Tensor) -> Any:
    return f"tensor{list(tensor.shape)}"
