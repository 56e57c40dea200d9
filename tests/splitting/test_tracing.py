"""How a traced model is cut, and what passes between its blocks."""

import copy
import dataclasses
import gc
import weakref
from collections import namedtuple

import cloudpickle
import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import TensorDataset

import decoupled
from decoupled.config import load_config
from decoupled.config.factories import lending
from decoupled.launcher.split import describe_split
from decoupled.pipeline.job import make_job
from decoupled.splitting.custom import forget_model
from decoupled.splitting.loading import load_weights
from decoupled.splitting.tracing import tracer
from decoupled.tasks.factory import make_task
from tests.helpers import CPU, bits, small
from tests.splitting import habits
from tests.splitting.habits import Residual
from tests.splitting.plain import BLOBS, SGD, assert_same, blocks_of, ordinary_loop, sgd, through
from tests.splitting.test_habits import task
from tests.toys import Recall

Pair = namedtuple("Pair", "logits rest")


@dataclasses.dataclass(frozen=True)
class Record:
    logits: torch.Tensor
    note: str


class Layer(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm, self.mix = nn.LayerNorm(6), nn.Linear(6, 6)

    def forward(self, x, mask):
        counts = torch.arange(x.shape[1], device=x.device)[:, None] + x.shape[1]
        return x + (self.mix(self.norm(x)) * mask).cumsum(1) / counts


class Language(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.head = nn.Embedding(5, 6), nn.Linear(6, 5)
        self.layers = nn.ModuleList(Layer() for _ in range(4))
        self.head.weight = self.embed.weight

    def forward(self, tokens):
        x, mask = self.embed(tokens), (tokens > 0)[..., None].float()
        for layer in self.layers:
            x = layer(x, mask)
        return self.head(x).transpose(1, 2)


def words():
    tokens = torch.randint(5, (40, 7), generator=torch.Generator().manual_seed(0))
    return decoupled.Supervised(TensorDataset(tokens, tokens.roll(1, 1)))


@pytest.fixture(scope="module")
def language():
    model = Language()
    return model, *blocks_of(model, torch.randint(5, (3, 7)))


def test_each_layer_is_a_block_that_can_be_left_out(language):
    model, split, blocks = language
    assert split.names == ["embed", *(f"layers.{k}" for k in range(4)), "head"]
    keys = [key for block in blocks for key, _ in block.named_parameters()]
    assert sorted(keys) == sorted(key for key, _ in model.named_parameters())
    shorter, tokens = copy.deepcopy(model), torch.randint(5, (4, 9))
    del shorter.layers[1:]
    (found,) = through([*blocks[:2], *blocks[5:]], tokens)
    torch.testing.assert_close(found, shorter(tokens))


def test_blocks_can_be_copied_pickled_and_moved(language):
    model, _, blocks = language
    tokens = torch.randint(5, (2, 3))
    (found,) = through(cloudpickle.loads(cloudpickle.dumps(blocks)), tokens)
    torch.testing.assert_close(found, model(tokens))
    # No value can be read on this device, and a constant left on the CPU would be an error.
    (found,) = through([copy.deepcopy(block).to("meta") for block in blocks], tokens.to("meta"))
    assert found.is_meta and found.shape == (2, 5, 3)


def test_pytorchs_encoder_with_a_causal_mask_is_cut_between_its_layers():
    class Causal(nn.Module):
        def __init__(self):
            super().__init__()
            layer = nn.TransformerEncoderLayer(4, 2, 4, batch_first=True)
            self.embed, self.encoder = nn.Embedding(5, 4), nn.TransformerEncoder(layer, 3)

        def forward(self, tokens):
            mask = nn.Transformer.generate_square_subsequent_mask(tokens.shape[1])
            return self.encoder(self.embed(tokens), mask)

    split, _ = blocks_of(Causal(), torch.randint(5, (3, 4)))
    assert split.names[-2:] == ["encoder.layers.1", "encoder.layers.2"]


def test_pytorchs_encoder_with_padding_evaluates_as_without_its_fast_path():
    class Padded(nn.Module):
        def __init__(self):
            super().__init__()
            layer = nn.TransformerEncoderLayer(4, 2, 4, batch_first=True)
            self.embed, self.encoder = nn.Embedding(5, 4), nn.TransformerEncoder(layer, 3)

        def forward(self, tokens):
            return self.encoder(self.embed(tokens), src_key_padding_mask=tokens == 0)

    model, tokens = Padded(), torch.tensor([[1, 2, 3, 4], [2, 2, 0, 0], [4, 1, 3, 0]])
    with pytest.warns(UserWarning, match="zeros at padded positions"):
        _, blocks = blocks_of(model, tokens)
    with torch.no_grad():
        (found,) = through([block.eval() for block in blocks], tokens)
    torch.testing.assert_close(found, model.eval()(tokens))


class Auxiliary(Residual):
    def __init__(self):
        super().__init__(lambda: nn.Sequential(nn.BatchNorm1d(habits.WIDTH), nn.Dropout()))
        self.auxiliary = nn.Linear(4, 3)

    def forward(self, x):
        logits = super().forward(x)
        return Pair(logits, self.auxiliary(x)) if self.training else logits


def test_evaluation_has_its_own_graph_and_output(train):
    def loss(output, target):
        return cross_entropy(output.logits + output.rest, target)

    def score(output, target):
        return output.square().mean()

    given = dataclasses.replace(task(16, loss), score=score)
    result = train(Auxiliary(), given, SGD)
    expected = score(result.model.eval()(given.data.tensors[0]), None).item()
    assert result.summary["final_score"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("groups", [1, 3])
def test_the_loss_gets_the_models_own_output(train, groups):
    class Structured(Residual):
        def forward(self, x):
            y = super().forward(x)
            return {"one": (y,), "pair": Pair(2 * y, [None, x > 0]), "record": Record(-y, "kept")}

    def loss(output, target):
        (y,), pair, record = output["one"], output["pair"], output["record"]
        assert (pair.rest[0], pair.rest[1].dtype, record.note) == (None, torch.bool, "kept")
        return cross_entropy(y + pair.logits * record.logits.sigmoid(), target)

    model, given = Structured(), task(loss=loss)
    found = train(model, given, SGD | {"runtime.groups": groups}).model
    assert_same(found, ordinary_loop(model, given, sgd), 1e-6)


def test_a_split_by_name_may_fall_inside_a_layer(train):
    model, split = Language(), ["layers.1", "layers.2.mix"]
    result = train(model, words(), SGD | {"runtime.split": split, "runtime.kind": "torch"})
    assert result.summary["split"] == [2, 2, 3]
    assert_same(result.model, ordinary_loop(model, words(), sgd), 1e-5)
    assert result.model.head.weight is result.model.embed.weight


def test_a_sequence_is_split_by_name_even_between_tied_modules(train):
    model = habits.sequence(lambda: nn.Linear(habits.WIDTH, habits.WIDTH))
    assert train(model, task(), SGD | {"runtime.split": ["1", "4"]}).summary["split"] == [1, 3, 1]
    model[3].weight = model[2].weight
    found = train(model, task(), SGD | {"runtime.split": ["2", "3"]}).model
    assert_same(found, ordinary_loop(model, task(), sgd), 1e-6)


def test_a_built_in_network_is_split_by_its_blocks_names():
    config = small(runtime__groups=2, runtime__split=["layer2"])
    assert bits(config) == bits(small(runtime__groups=2, runtime__split=[2, 2]))


@pytest.mark.parametrize(
    ("middle", "split", "complaint"),
    [
        (habits.Layer, ["second", "thrid"], "no submodule 'thrid'; did you mean 'third'"),
        (habits.Layer, ["third", "second"], "in the order in which they run"),
        (habits.Layer, ["first", "third"], "no parameter is used before it"),
        (habits.Views, ["second", "middle.inner"], "two views of one tensor"),
        (habits.Counter, ["second", "middle.inner"], "lies in middle, which runs as plain Python"),
        (habits.Unused, ["second", "middle.spare"], "computes nothing"),
    ],
)
def test_a_split_that_cannot_be_is_refused(train, middle, split, complaint):
    with pytest.raises(decoupled.InputError, match=complaint):
        train(Residual(middle), task(), SGD | {"runtime.split": split})


def test_a_run_traces_once_in_each_mode_and_the_next_run_traces_again(train, monkeypatch, tmp_path):
    def counted(*arguments):
        with (tmp_path / "traces").open("a") as file:
            file.write("x")
        return export(*arguments)

    class Scaled(Residual):
        def between(self, x):
            return x * self.scale

    export, model = tracer.export_program, Scaled()
    monkeypatch.setattr(tracer, "export_program", counted)
    for model.scale, kind in [(1.0, "sim"), (2.0, "zmq")]:
        found = train(model, task(), SGD | {"runtime.kind": kind}).model
        assert_same(found, ordinary_loop(model, task(), sgd), 1e-6)
    if not torch.cuda.device_count():  # else the groups are spawned, and trace for themselves
        assert (tmp_path / "traces").read_text() == "x" * 4


@pytest.mark.slow
@pytest.mark.extra
def test_spawned_groups_cut_the_model_alike(train):
    model = Residual(habits.Counter)
    settings = SGD | {"runtime.kind": "zmq", "runtime.threads": 2, "runtime.groups": 2}
    assert_same(train(model, task(), settings).model, ordinary_loop(model, task(), sgd), 1e-6)


def test_a_traced_policy_plays_episodes_as_the_whole_one_does(train):
    model = Residual()
    model.first, model.last = nn.Linear(12, habits.WIDTH), nn.Linear(habits.WIDTH, 2)
    whole, cut = (
        train(model, decoupled.Episodes(Recall), SGD | {"steps": 3, "runtime.groups": groups}).model
        for groups in (1, 3)
    )
    assert_same(cut, whole, 1e-6)
    assert not torch.equal(cut.first.weight, model.first.weight)


def test_a_resume_may_change_the_number_of_groups(train, tmp_path):
    model = Language()
    train(model, words(), SGD | {"steps": 5, "runtime.groups": 4}, tmp_path / "run")
    found = train(model, words(), SGD | {"runtime.groups": 2}, tmp_path / "run", resume=True).model
    assert_same(found, ordinary_loop(model, words(), sgd), 1e-5)


def test_the_split_is_described():
    with lending({"model.kind": Language, "task.kind": words}) as named:
        settings = {"runtime.groups": 2, "runtime.split": ["layers.3"]}
        text = describe_split(load_config(None, BLOBS | settings | named))
    first, second = (line.split() for line in text.splitlines()[1:3])
    sent = 4 * (16 * 7 * 6 + 5 * 6) + 8 * 16 * 7  # the activations, the tied weight and the tokens
    assert first[:3] + first[4:] == ["0", "4", "192", f"{sent / 1024:.1f}", "KiB"]
    assert second[:3] == ["1", "2", "59"] and "group 1: layers.3 head" in text


@pytest.mark.parametrize("lent", [False, True])
def test_a_group_can_let_go_of_all_other_weights(lent):
    storages, kept = [], []

    def make():
        model = Language()
        storages.extend(weakref.ref(p.untyped_storage()) for p in model.parameters())
        kept.extend([model] * lent)  # as the caller of `train` does
        return model

    with lending({"model.kind": make, "task.kind": words}) as named:
        config = load_config(None, BLOBS | SGD | named)
        job = make_job(config, make_task(config))
        blocks = job.build(1, CPU)
        assert all(storage() is not None for storage in storages)
        forget_model(job.network, is_child=lent, has_loss=False)
    gc.collect()
    assert storages and all(storage() is None for storage in storages)
    assert all(v.isfinite().all() for block in blocks for v in block.weights.values.values())


def test_weights_load_by_the_models_own_names_or_not_at_all():
    model, other = Residual(), Residual()
    saved = {key: value.detach() for key, value in other.named_parameters()}
    for misfit, complaint in [
        ({"last.bias": torch.zeros(4)}, r"last.bias is \[4\] in the run"),
        ({"more.weight": torch.zeros(4)}, "this model has no more.weight"),
    ]:
        with pytest.raises(decoupled.InputError, match=complaint):
            load_weights(model, {"block0": saved | misfit})
        assert not torch.equal(model.first.weight, other.first.weight)
    load_weights(model, {"block0": {f"0.{key}": value for key, value in saved.items()}})
    assert_same(model, other)
