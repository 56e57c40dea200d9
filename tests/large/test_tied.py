"""A trained embedding that is also the read-out does not travel with the batches."""

import pytest
import torch
from torch import nn

import decoupled
from decoupled.config import load_config
from decoupled.config.factories import lending
from decoupled.config.registry import RULES
from decoupled.pipeline import messages as m
from decoupled.splitting.tracing import tables
from decoupled.tensors import map_tensors
from tests.helpers import extra, run_groups
from tests.large.models import TABLE_BYTES, USUAL, WORDS, Language, language, text, train
from tests.splitting.plain import SGD, assert_same, train_plainly

EXACT = SGD | {"task.batch": 16, "steps": 5, "optimiser.options": {"momentum": 0.5}}


def tied():
    return language(frozen=False)


class Shifted(Language):
    """It looks up other rows than its inputs name, and does so again half way."""

    def forward(self, tokens):
        x = self.layers[1](self.layers[0](self.embed(tokens + 1)).tanh())
        return self.head(self.layers[2](x) + nn.functional.embedding(tokens, self.embed.weight)).mT


def shifted():
    torch.manual_seed(0)
    return Shifted()


def momentum(parameters):
    return torch.optim.SGD(parameters, lr=0.1, momentum=0.5)


@pytest.mark.parametrize(("make", "kind"), [(tied, "sim"), (shifted, "sim"), extra(tied, "zmq")])
def test_at_lag_0_it_is_the_plain_loop(make, kind, tmp_path):
    settings = EXACT | {"runtime.kind": kind, "task.eval_every": 2}
    found = train(make(), text(), settings).model
    assert found.head.weight is found.embed.weight
    assert_same(found, train_plainly(make(), text(), momentum, 5), 1e-6)


@pytest.mark.extra
@pytest.mark.parametrize("more", [{"optimiser.clip": 0.05}, {"optimiser.accumulate": 2}])
def test_at_lag_0_the_split_changes_no_bit_and_one_group_agrees(more):
    def trained(**runtime):
        settings = {f"runtime.{key}": value for key, value in runtime.items()}
        return train(tied(), text(), EXACT | more | settings).model

    assert_same(apart := trained(groups=3), trained(groups=1, split=[5]))
    assert_same(apart, trained(groups=1), 1e-6)


@pytest.mark.parametrize(("lag", "accumulate"), [(0, 1), (2, 3), extra(2, 1)])
def test_the_table_crosses_a_link_only_once_in_a_run(lag, accumulate):
    sizes = []

    def tap(group, peer, message):
        if peer >= 0 and group.index == 1:
            sizes.append(0)
            map_tensors(lambda x: sizes.append(sizes.pop() + x.nbytes), message)

    settings = USUAL | {"steps": 20, "schedule.lag": lag, "task.eval_every": 5}
    settings |= {"runtime.groups": 4, "optimiser.accumulate": accumulate}
    with lending(settings | {"model.kind": tied, "task.kind": text}) as named:
        groups, _ = run_groups(load_config(None, named), tap=tap)
    assert sorted(sizes)[-2] < TABLE_BYTES / 10 and sum(sizes) < 2.5 * TABLE_BYTES
    first, last = groups[0].blocks[0], groups[-1].blocks[-1]
    assert torch.equal(first.weights.values["embed.weight"], last.weights.values["embed.weight"])
    assert not any(group.inbox[kind] for group in groups for kind in (m.Rows, m.RowGradient))


@pytest.mark.parametrize("rule", [r if r == "refreshed" else extra(r) for r in RULES])
def test_at_a_lag_it_resumes_to_the_same_bits_in_another_runtime(rule, tmp_path):
    settings = {"schedule.lag": 2, "mixing.controller": rule, "steps": 12}
    train(tied(), text(), settings | {"steps": 7, "runtime.kind": "zmq"}, run_dir=tmp_path)
    resumed = train(tied(), text(), settings, run_dir=tmp_path, resume=True)
    assert_same(resumed.model, train(tied(), text(), settings).model)


@pytest.mark.extra
def test_at_a_lag_it_learns_as_a_table_that_travels_does(monkeypatch):
    settings = {"schedule.lag": 2, "steps": 60, "optimiser.lr": 0.003, "task.eval_samples": 16}
    loss = train(tied(), text(), settings).summary["final_loss"]
    monkeypatch.setattr(tables, "_SMALLEST", 100 * WORDS)
    travelling = train(tied(), text(), settings).summary["final_loss"]
    assert loss != travelling and loss < 1.1 * travelling < 4


class Twice(Language):
    """Its first layer is also its last."""

    def forward(self, tokens):
        x = self.embed(tokens)
        for layer in self.layers:
            x = x + layer(x).tanh()
        return self.head(x @ self.layers[0].weight).mT


def test_a_run_names_each_trained_weight_that_travels(capsys):
    decoupled.train(Twice(), text(), USUAL | {"steps": 1})
    lines = [line for line in "".join(capsys.readouterr()).splitlines() if "travels" in line]
    assert len(lines) == 1 and "layers.0.weight is needed in groups 0 to 2" in lines[0]
