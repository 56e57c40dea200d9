"""Frozen weights are shared, and a run's files hold only their hashes."""

import copy
import tempfile
from functools import partial

import pytest
import torch
from torch import nn

import decoupled
from decoupled.capture.mapping import MappedFiles
from decoupled.capture.pickling import dump_mapped, load_mapped
from decoupled.config import load_config
from decoupled.config.factories import lending
from decoupled.config.registry import RULES
from decoupled.splitting import custom
from tests.helpers import run_groups
from tests.large.models import TABLE_BYTES, USUAL, labelled, mapped, stack, train
from tests.splitting.plain import SGD, assert_same, sgd, train_plainly

EXACT = SGD | {"task.batch": 16, "steps": 10}


def size_of(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


@pytest.mark.parametrize("rule", RULES)
def test_a_run_stores_no_frozen_weight_and_resumes_to_the_same_bits(rule, tmp_path):
    settings = {"schedule.lag": 1, "mixing.controller": rule, "runtime.split": [2, 2, 2]}
    whole = train(stack(), labelled(), settings)
    train(stack(), labelled(), settings | {"steps": 4}, run_dir=tmp_path)
    assert size_of(tmp_path) < TABLE_BYTES
    assert_same(
        train(stack(), labelled(), settings, run_dir=tmp_path, resume=True).model, whole.model
    )
    assert_same(decoupled.load(tmp_path, stack()), whole.model)


def test_adagrad_keeps_no_sums_for_frozen_weights(tmp_path):
    model = nn.Sequential(nn.Sequential(*stack()[:2]), stack()[2:])
    train(model, labelled(), {"optimiser.kind": "Adagrad", "runtime.groups": 1}, run_dir=tmp_path)
    assert size_of(tmp_path) < TABLE_BYTES


def test_blocks_and_local_heads_use_the_models_own_memory():
    model = stack()
    settings = USUAL | {"schedule.lag": 1, "mixing.controller": "corrected"}
    with lending(settings | {"model.kind": lambda: model, "task.kind": labelled}) as named:
        groups, _ = run_groups(load_config(None, named))
    blocks = [b for g in groups for b in (*g.blocks, *(g.rule.head.blocks if g.rule.head else ()))]
    held = [(name, value) for block in blocks for name, value in block.weights.values.items()]
    shared = [k for k, value in held if value.data_ptr() == model.get_parameter(k).data_ptr()]
    assert sorted(shared) == ["0.weight", *["5.weight"] * 3]


def test_other_frozen_weights_are_refused_and_other_trained_ones_are_not(tmp_path):
    first = train(stack(), labelled(), {"steps": 4}, run_dir=tmp_path)
    other = stack()
    other[1].reset_parameters()
    assert_same(decoupled.load(tmp_path, copy.deepcopy(other)), first.model)
    other[5].weight[3, 3] += 1e-6
    with pytest.raises(decoupled.InputError, match=r"frozen weight 5\.weight differs"):
        decoupled.load(tmp_path, other)
    with pytest.raises(decoupled.InputError, match=r"frozen weight 5\.weight differs"):
        train(other, labelled(), run_dir=tmp_path, resume=True)
    assert train(stack(), labelled(), run_dir=tmp_path, resume=True).summary["steps"] == 8


def test_a_run_that_holds_its_frozen_weights_goes_on_with_them(tmp_path, monkeypatch):
    """As those of earlier releases do, and those with few of them."""
    settings = {"schedule.lag": 1, "mixing.controller": "none"}
    with monkeypatch.context() as patch:
        patch.setattr(custom, "_SAVED_UP_TO", 1 << 30)
        train(stack(), labelled(), settings | {"steps": 3}, run_dir=tmp_path)
    train(stack(1), labelled(), settings | {"steps": 5}, run_dir=tmp_path, resume=True)
    resumed = train(stack(2), labelled(), settings, run_dir=tmp_path, resume=True)
    assert_same(resumed.model, train(stack(), labelled(), settings).model)


class Fading(nn.Embedding):
    """After its first `calm` passes it writes to its frozen table, unseen by autograd."""

    def __init__(self, *sizes, calm=0):
        super().__init__(*sizes)
        self.calm = calm

    def forward(self, tokens):
        self.calm -= self.training
        if self.training and self.calm < 0:
            self.weight.data.mul_(0.9)
        return super().forward(tokens)


@pytest.mark.parametrize("table", [Fading, partial(nn.Embedding, max_norm=1.0)])
def test_a_frozen_weight_that_the_model_writes_to_is_copied_and_saved(table):
    model = stack(table=table)
    found = train(model, labelled(), EXACT).model
    assert_same(model, stack(table=table))
    assert_same(found, train_plainly(stack(table=table), labelled(), sgd), 1e-6)


def test_a_write_that_the_trial_did_not_see_is_saved_and_told():
    table = partial(Fading, calm=5)
    with pytest.warns(UserWarning, match=r"changed its frozen weight 0\.weight"):
        found = train(stack(table=table), labelled(), EXACT).model
    assert_same(found, train_plainly(stack(table=table), labelled(), sgd), 1e-6)


@pytest.mark.parametrize("is_mapped", [True, False])
def test_the_result_shares_memory_only_until_either_model_is_written_to(is_mapped, tmp_path):
    model = mapped(stack(), tmp_path / "weights") if is_mapped else stack()
    trained = train(model, labelled(), {"steps": 1}).model
    assert bool(MappedFiles().place_of(trained[0].weight)) == is_mapped
    trained[0].weight.data += 1  # as merging an adapter does
    model[5].weight.data += 1
    assert torch.equal(model[0].weight, stack()[0].weight)
    assert torch.equal(trained[5].weight, stack()[5].weight)


def test_a_spawned_process_maps_the_weights_that_it_is_handed(tmp_path):
    models = [mapped(stack(), tmp_path / "a"), mapped(stack(), tmp_path / "b"), stack(1)]
    models[1][0].weight.data[7] = 0  # so its file no longer has its values
    models[2][1].weight.register_hook(torch.zeros_like)
    with tempfile.TemporaryFile() as file:
        dump_mapped(models, file)
        assert 2 * TABLE_BYTES < file.tell() < 3 * TABLE_BYTES
        copies = load_mapped(file)
    for found, model in zip(copies, models, strict=True):
        assert_same(found, model)
        assert MappedFiles().place_of(found[0].weight)
        assert (found[0].weight.data_ptr() - model[0].weight.data_ptr()) % 64 == 0
    copies[2][1].weight.sum().backward()
    assert not copies[2][1].weight.grad.any()
