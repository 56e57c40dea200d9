"""Supervised learning on a user's dataset or loader."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import KW_ONLY, dataclass
from functools import partial
from itertools import chain, pairwise
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from decoupled.batch import Batch, Nest
from decoupled.capture.reach import Reach
from decoupled.config import Config
from decoupled.config.factories import LENT
from decoupled.errors import InputError
from decoupled.losses.loss import LossSpec
from decoupled.losses.supervised import LENT_CRITERION, Criterion, SupervisedLoss, own_loss
from decoupled.losses.targets import Trial, pack
from decoupled.seeds import generator
from decoupled.splitting.custom import model_from_factory
from decoupled.tasks.batches import Form, collate, label_key
from decoupled.tasks.data.images import load_images
from decoupled.tasks.loaders import check_shares
from decoupled.tasks.probes import takes_by_name, takes_unnamed
from decoupled.tasks.sources import Source, is_indexable, source_of
from decoupled.tasks.task import Learn, Outcome, Play, Task
from decoupled.tensors import State, Tensors

Facts = dict[str, str]
_UNNAMED = {"the labels": "taken through **kwargs"}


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
            whose `forward` takes a dict's `labels`, by name or through `**kwargs`.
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
    """A step learns one batch of labelled data. `supervised_task` makes it."""

    def __init__(
        self, data: Source, test: Source | None, form: Form, criterion: Criterion, loss: LossSpec
    ) -> None:
        self._data, self._test, self._form = data, test, form
        self.criterion, self.loss = criterion, loss
        self._loss_at_first = Reach(criterion.loss)
        self.facts: Facts = {}  # for the fingerprint, besides the data's

    def play(self, step: int) -> Play:
        batch, samples = self.draw(step)
        yield Learn(batch)
        return Outcome(samples)

    def draw(self, step: int) -> tuple[Batch, int]:
        """The step's batch, and the number of samples in it."""
        inputs, target, samples = self._form.split(self._data.batch(step))
        return Batch(inputs, Nest.of(pack(target))), samples

    def batch(self, step: int) -> tuple[Tensors, Any]:
        """The input tensors and the target that `play` would send."""
        inputs, target, _ = self._form.split(self._data.batch(step))
        return inputs.tensors, target

    def trials(self, index: int, samples: int, purpose: str = "evaluation") -> Iterator[Batch]:
        if self._test is None:
            return
        is_ours = self.loss.kind.endswith(f":{SupervisedLoss.__name__}")
        drawn: Any = self._test.sample(generator(self._test.seed, purpose, index), samples)
        done = 0
        with closing(drawn):
            for this, following in pairwise(chain(drawn, [None])):
                assert this is not None
                inputs, target, count = self._form.split(this)
                trial = Trial(target, count, not done, following is None or done + count >= samples)
                yield Batch(inputs, Nest.of(pack(trial if is_ours else target)))
                if trial.last:
                    return
                done += count

    def example(self) -> Nest:
        return self._form.example.map(Tensor.clone)

    def fingerprint(self) -> Facts:
        """Cheap facts about the training data, which a resume must find unchanged."""
        return self._data.fingerprint() | self.facts

    def state(self) -> State:
        return self._data.state()

    def restore(self, state: State) -> None:
        self._loss_at_first.put_back()  # timing the blocks may have run the loss
        self._data.restore(state)

    def close(self) -> None:
        self._data.close()


@contextmanager
def lent_criterion(task: Task) -> Iterator[None]:
    """Let this process and its children get the task's loss without loading its data."""
    if isinstance(task, SupervisedTask):
        LENT[LENT_CRITERION] = task.criterion
    try:
        yield
    finally:
        LENT.pop(LENT_CRITERION, None)


def supervised_task(
    config: Config, given: Supervised, classes: int | None = None, resumed: Facts | None = None
) -> SupervisedTask:
    """With `classes`, the network must give that many logits for each label.

    `resumed` is the fingerprint of a run that is to go on.
    """
    _check(given)
    source = partial(source_of, config.seed, config.task.batch, given.collate or collate)
    data = source(given.data, drop_last=given.drop_last, is_test=False)
    test = data if data.repeats else None
    if given.test is not None:
        test = source(given.test, drop_last=False, is_test=True)

    first, is_users = data.first(), ":" in config.model.kind
    key = label_key(first.batch)
    is_taken = is_unnamed = False
    if key and (model := model_from_factory(config.model.kind, config.seed)) is not None:
        is_unnamed = takes_unnamed(model, first.batch, key)
        if is_unnamed and resumed is not None and not _UNNAMED.keys() & resumed:
            is_unnamed = False
            warnings.warn(
                f"the model takes {key!r} through **kwargs, but this run began without giving "
                "them to it, and goes on so; a new run would give them",
                stacklevel=1,
            )
        is_taken = is_unnamed or takes_by_name(model, key)
    has_no_target = is_taken or (isinstance(first.batch, Mapping) and not key)
    is_own = has_no_target and given.loss is Supervised.loss
    criterion = Criterion(own_loss if is_own else given.loss or own_loss, given.score)
    dtype = None if is_users else getattr(torch, config.runtime.dtype)
    form = Form(first, criterion.loss is own_loss, is_taken, dtype)

    task = SupervisedTask(data, test, form, criterion, criterion.spec(config.loss.kind))
    task.facts = _UNNAMED if is_unnamed else {}
    if classes:
        task.outputs, task.positions = classes, tuple(form.split(first)[1].shape[1:])
    task.notes = (*check_shares(given.data), *check_shares(given.test))
    if key:
        task.notes += (_told_of_labels(key, is_taken, criterion.loss),)
    if test is None:
        task.notes += ("the data can be read only once, so give Supervised a test to score",)
    return task


def from_config(config: Config) -> SupervisedTask:
    train, test = load_images(config.task)
    return supervised_task(config, Supervised(train, test=test), int(train.labels.max()) + 1)


def _told_of_labels(key: str, is_taken: bool, loss: object) -> str:
    if loss is own_loss:
        return f"the model is given each batch's {key!r}, and returns its own loss"
    name = getattr(loss, "__name__", type(loss).__name__)
    model = "is given them too" if is_taken else "does not take them"
    return f"each batch's {key!r} are the target of {name}; the model {model}"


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
