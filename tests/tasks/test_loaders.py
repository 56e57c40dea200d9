"""Datasets and loaders as users have them."""

import os
import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils import data
from torch.utils.data import DataLoader, TensorDataset

from decoupled import InputError, Supervised
from decoupled.config import load_config
from decoupled.tasks.sources import Loaded
from decoupled.tasks.supervised import supervised_task
from tests.plain import X, Y, assert_same, epochs, loop, network, run, run_in_two

PAIRS = TensorDataset(X, Y)


def seeded():
    return torch.Generator().manual_seed(5)


class Stream(data.IterableDataset):
    """It shuffles a list in place, so each epoch depends on all before it."""

    def __init__(self):
        self.order, self.draws = list(range(12)), random.Random(3)

    def __iter__(self):
        self.draws.shuffle(self.order)
        return (PAIRS[k] for k in self.order)


class Rotating(data.Sampler):
    def __init__(self):
        self.epoch = 0

    def __iter__(self):
        self.epoch += 1
        return iter(np.roll(np.arange(12), self.epoch).tolist())


class Noisy(TensorDataset):
    def __getitem__(self, index):
        x, y = super().__getitem__(index)
        return x + torch.randn(4) + np.random.rand() + random.random(), y


LOADERS = {
    "in order": lambda: DataLoader(PAIRS, 5),
    "own generator": lambda: DataLoader(PAIRS, 5, True, generator=seeded(), drop_last=True),
    "weighted": lambda: DataLoader(
        PAIRS, 4, sampler=data.WeightedRandomSampler(range(12), 10, generator=seeded())
    ),
    "counting sampler": lambda: DataLoader(PAIRS, 5, sampler=Rotating()),
    "iterable": lambda: DataLoader(Stream(), 5),
    "generator": lambda: ((X[k:], Y[k:]) for k in range(7)),
    "workers": lambda: DataLoader(
        PAIRS, 5, True, generator=seeded(), num_workers=1, persistent_workers=True
    ),
}


@pytest.mark.parametrize("name", LOADERS)
def test_a_loader_gives_its_plain_loops_batches_through_evaluations_and_a_resume(name):
    model, make = network(), LOADERS[name]
    result = run_in_two(model, lambda: Supervised(make()), {"task.eval_every": 2}, stop=5)
    assert_same(result.model, loop(model, epochs(make())))
    assert result.summary["samples"] == sum(
        len(y) for _, (_, y) in zip(range(7), epochs(make()), strict=False)
    )


def test_an_iterable_dataset_is_cut_into_batches():
    result = run_in_two(network(), lambda: Supervised(Stream()), {"task.batch": 5})
    assert_same(result.model, loop(network(), epochs(DataLoader(Stream(), 5))))


@pytest.mark.parametrize("workers", [0, 1])
def test_global_draws_follow_the_seed_in_any_runtime(workers):
    def task():
        return Supervised(DataLoader(Noisy(X, Y), 5, shuffle=True, num_workers=workers))

    whole = run(network(), task(), {"schedule.lag": 1})
    halves = run_in_two(network(), task, {"schedule.lag": 1, "runtime.kind": "zmq"})
    assert_same(halves.model, whole.model, atol=0)


def test_a_datasets_own_generator_is_saved():
    class Jittered(TensorDataset):
        def __init__(self):
            super().__init__(X, Y)
            self.draws = np.random.default_rng(0)

        def __getitem__(self, index):
            return X[index] + self.draws.random(), Y[index]

    def task():
        return Supervised(Jittered(), test=PAIRS)

    assert_same(run_in_two(network(), task).model, run(network(), task()).model, atol=0)


def test_a_stateful_loader_resumes_without_reading_again(monkeypatch):
    stateful = pytest.importorskip("torchdata.stateful_dataloader")

    def make():
        return stateful.StatefulDataLoader(PAIRS, 2, True, generator=seeded())

    expected = loop(network(), epochs(make()), steps=15)
    monkeypatch.delattr(Loaded, "_reaches")
    for stop in (6, 8):
        result = run_in_two(network(), lambda: Supervised(make()), {"steps": 15}, stop)
        assert_same(result.model, expected)


def test_a_loader_that_cannot_be_repeated_says_so():
    class Entropy(data.IterableDataset):
        def __iter__(self):
            return ((X[0] + int.from_bytes(os.urandom(1)), Y[0]) for _ in range(99))

    with pytest.raises(InputError, match="cannot resume from the same place in the data"):
        run_in_two(network(), lambda: Supervised(Entropy()))


class Bag(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.table, self.out = nn.Embedding(9, 4).double(), nn.Linear(4, 3).double()

    def forward(self, tokens, mask):
        return self.out((self.table(tokens) * mask[..., None]).sum(1))


class OwnLoss(Bag):
    def forward(self, tokens, mask, labels=None):
        logits = super().forward(tokens, mask)
        return {"loss": nn.functional.cross_entropy(logits, labels) / 2, "logits": logits}


def padded(items):
    tokens = pad_sequence([tokens for tokens, _ in items], batch_first=True)
    return {"tokens": tokens, "mask": tokens > 0, "labels": torch.tensor([y for _, y in items])}


SENTENCES = [(torch.arange(1, 3 + k % 5), k % 3) for k in range(12)]


@pytest.mark.parametrize("kind", [Bag, OwnLoss])
def test_a_dict_is_keyword_arguments_and_holds_its_labels(kind):
    loader = DataLoader(SENTENCES, 4, collate_fn=padded)
    result = run(kind(), Supervised(loader), {"runtime.groups": 1})
    pairs = (({"tokens": b["tokens"], "mask": b["mask"]}, b["labels"]) for b in epochs(loader))
    share = 0.5 if kind is OwnLoss else 1
    expected = loop(Bag(), pairs, lambda output, y: share * nn.functional.cross_entropy(output, y))
    assert_same(result.model, expected)
    whole = padded(SENTENCES)
    hits = expected(whole["tokens"], whole["mask"]).argmax(1) == whole["labels"]
    assert type(result.model) is kind
    assert result.summary["final_score"] == pytest.approx(hits.double().mean().item())


def test_a_dataset_takes_a_collate_function_and_drop_last():
    task = Supervised(SENTENCES, collate=padded, drop_last=True)
    assert run(Bag(), task, {"task.batch": 5, "runtime.groups": 1}).summary["samples"] == 35


def test_a_one_element_tuple_stays_a_tuple():
    class First(nn.Module):
        def forward(self, inputs):
            (x,) = inputs
            return x

    task = Supervised([((x,), y) for x, y in PAIRS])
    assert_same(run([First(), network()], task).model[1], loop(network()))


def test_samples_are_items_whichever_dimension_holds_them():
    def time_major(items):
        return torch.stack([x for x, _ in items], 1), torch.stack([y for _, y in items])

    class Turn(nn.Module):
        def forward(self, x):
            return x.T

    task = Supervised(DataLoader(PAIRS, 6, collate_fn=time_major))
    assert run([Turn(), network()], task).summary["samples"] == 42


def test_a_long_sorted_test_loader_is_sampled_from_all_over():
    test = DataLoader(TensorDataset(X[:1].expand(400, 4), torch.arange(400) // 200), 4)
    task = Supervised(PAIRS, test=test, score=lambda output, y: y.double().mean())
    assert 0.3 < run(network(), task, {"task.eval_samples": 160}).summary["final_score"] < 0.7


def test_a_fingerprint_tells_other_data_but_not_other_augmentation():
    def of(dataset):
        return supervised_task(load_config(None, {}), Supervised(dataset)).fingerprint()

    assert of(Noisy(X, Y)) == of(Noisy(X.clone(), Y))
    others = [TensorDataset(X + 1, Y), TensorDataset(X, Y.roll(1)), TensorDataset(X[1:], Y[1:])]
    assert all(of(other) != of(PAIRS) for other in [*others, DataLoader(PAIRS, 3)])


@pytest.mark.parametrize(
    ("task", "words"),
    [
        (lambda: Supervised(SENTENCES), "different shapes"),
        (lambda: Supervised(DataLoader(SENTENCES, 4)), "different shapes"),
        (lambda: Supervised(TensorDataset(X, X, Y)), "must be a pair"),
        (lambda: Supervised([(object(), 1)]), "collate function"),
        (lambda: Supervised(DataLoader(PAIRS, 99, drop_last=True)), "no batches"),
        (lambda: Supervised(iter([(X, Y)])), "ran out after 1 batches"),
        (lambda: Supervised(iter([(X, Y), ((X, X), Y)])), "only an input's tensors may change"),
        (lambda: Supervised(PAIRS, test=iter([(X, Y)])), "test is an iterator"),
        (lambda: Supervised(PAIRS, nn.CrossEntropyLoss), r"give CrossEntropyLoss\(\)"),
        (lambda: Supervised(PAIRS, None), "must return its loss"),
        (lambda: Supervised(DataLoader(PAIRS), drop_last=True), "to the loader itself"),
        (lambda: Supervised(3), "not int"),
    ],
)
def test_what_cannot_work_is_refused(task, words):
    with pytest.raises(InputError, match=words):
        run(network(), task())


class Through(data.Sampler):
    """It does not pass `set_epoch` on."""

    def __init__(self, inner):
        self.inner = [inner]

    def __iter__(self):
        return iter(self.inner[0])


class Fading(TensorDataset):
    """Its items depend on the epoch, and on a generator that each epoch seeds."""

    def __init__(self):
        super().__init__(X, Y)
        self.set_epoch(99)

    def set_epoch(self, epoch):
        self.epoch, self.draws = epoch, random.Random(epoch)

    def __getitem__(self, index):
        return X[0] / (1 + self.epoch) + self.draws.random(), Y[0]


def told_each_epoch(part, loader):
    for epoch in range(99):
        part.set_epoch(epoch)
        yield from loader


@pytest.mark.parametrize(
    "nest",
    [
        lambda sampler: DataLoader(PAIRS, batch_sampler=data.BatchSampler(sampler, 5, False)),
        lambda sampler: DataLoader(PAIRS, 5, sampler=Through(Through(sampler))),
        lambda sampler: Through(DataLoader(PAIRS, 5, sampler=sampler)),
    ],
)
def test_a_sampler_at_any_depth_is_told_the_epoch(nest):
    def sampler():
        return data.DistributedSampler(PAIRS, 1, 0)

    result = run_in_two(network(), lambda: Supervised(nest(sampler())), {"task.eval_every": 2})
    assert_same(result.model, loop(network(), told_each_epoch(own := sampler(), nest(own))))


@pytest.mark.parametrize("load", [lambda dataset: dataset, lambda dataset: DataLoader(dataset, 5)])
def test_a_dataset_at_any_depth_is_told_the_epoch(load):
    def task():
        return Supervised(load(data.ConcatDataset([data.Subset(Fading(), range(12))])), test=PAIRS)

    result = run_in_two(network(), task, {"task.batch": 5})
    assert_same(result.model, loop(network(), told_each_epoch(own := Fading(), DataLoader(own, 5))))


@pytest.mark.parametrize("drop_last", [False, True])
def test_under_torchrun_the_coordinator_reads_every_ranks_share(drop_last, monkeypatch):
    def loader(ranks):
        sampler = data.DistributedSampler(PAIRS, ranks, 0, drop_last=drop_last)
        return DataLoader(PAIRS, batch_sampler=data.BatchSampler(sampler, 4, False))

    with pytest.warns(UserWarning, match="one of 5 shares"):
        supervised_task(load_config(None, {}), Supervised(loader(5)))
    monkeypatch.setenv("TORCHELASTIC_RUN_ID", "any"), monkeypatch.setenv("WORLD_SIZE", "5")
    task = supervised_task(load_config(None, {}), Supervised(given := loader(5)))
    task.restore({})
    whole = loader(1)
    for step, (x, _) in zip(
        range(6), told_each_epoch(whole.batch_sampler.sampler, whole), strict=False
    ):
        assert torch.equal(task.batch(step)[0][0], x.float())
    assert "every rank's share" in task.notes[0] and len(given) == 1


def test_no_memory_is_pinned_in_the_coordinator():
    asked = []

    class Spy(DataLoader):
        def __iter__(self):
            asked.append(self.pin_memory)
            return super().__iter__()

    loader = Spy(PAIRS, 6, pin_memory=True)
    run(network(), Supervised(Through(loader), test=loader))
    assert set(asked) == {False} and loader.pin_memory


def test_a_run_whose_sampler_was_never_told_the_epoch_is_told_the_next(monkeypatch):
    def make():
        return DataLoader(PAIRS, 4, sampler=Through(data.DistributedSampler(PAIRS, 1, 0)))

    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(Loaded, "_is_as_given", True)
        folder = run(network(), Supervised(make()), {"steps": 4}).run_dir
    result = run(network(), Supervised(make()), run_dir=folder, resume=True)
    batches = [*(loader := make()), *loader]
    loader.sampler.inner[0].set_epoch(2)
    assert_same(result.model, loop(network(), [*batches, *loader]))
