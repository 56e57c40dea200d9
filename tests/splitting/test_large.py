"""What a large pretrained model needs: a short trace, no copies, and small messages."""

import copy

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import TensorDataset

import decoupled
from decoupled.batch import Nest
from decoupled.blocks.signature import Signature
from decoupled.config.sections.runtime import RuntimeConfig
from decoupled.launcher import preparation
from decoupled.pipeline.job import make_job
from decoupled.splitting import large
from decoupled.splitting.cutting import cut_model
from decoupled.splitting.tracing import tracer
from tests.splitting.habits import WIDTH, Layer, Residual
from tests.splitting.plain import SGD, assert_same, blocks_of, ordinary_loop, sgd, through
from tests.splitting.test_habits import made

WORDS, LENGTH = 600, 12


class Cache:
    """As a language model's, which each layer fills and nothing reads during training."""

    def __init__(self):
        self.keys = []


class Attention(nn.Module):
    def __init__(self):
        super().__init__()
        self.query, self.value = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH)

    def forward(self, x, mask, angles, cache):
        cache.keys.append(x)
        return x + (self.query(x * angles) @ x.mT / WIDTH + mask).softmax(2) @ self.value(x)


class Decoder(nn.Module):
    """Its embedding is frozen and is also its read-out."""

    def __init__(self, depth=4):
        super().__init__()
        self.embed = nn.Embedding(WORDS, WIDTH).requires_grad_(False)
        self.layers = nn.ModuleList(Attention() for _ in range(depth))
        self.head = nn.Linear(WIDTH, WORDS, bias=False)
        self.head.weight = self.embed.weight
        self.register_buffer("rates", torch.rand(WIDTH))

    def forward(self, tokens):
        x, cache, length = self.embed(tokens), Cache(), tokens.shape[1]
        angles = (torch.arange(length)[:, None] * self.rates).cos()
        mask = torch.full((length, length), -99.0).triu_(1).repeat(tokens.shape[0], 1, 1)
        mask.masked_fill_(tokens[:, None] % 5 == 0, -9.0)
        for layer in self.layers:
            x = layer(x, mask, angles, cache)
        return self.head(x).mT


def tokens(samples=3, length=LENGTH):
    return torch.randint(WORDS, (samples, length))


def text():
    rows = made(tokens, 40)
    return decoupled.Supervised(TensorDataset(rows, rows.roll(1, 1)))


@pytest.fixture(scope="module")
def decoder():
    model = made(Decoder)
    return model, *blocks_of(model, tokens())


def test_only_the_activation_and_the_tokens_cross_a_cut(decoder):
    model, _, blocks = decoder
    for x in (tokens(5, 9), tokens(5, 9)):  # the second must not get the first one's mask
        tensors = (x,)
        for block in blocks[:-1]:
            tensors = block(*tensors)
            assert [t.shape for t in tensors if t.numel()] == [(5, 9, WIDTH), (5, 9)]
        assert torch.equal(blocks[-1](*tensors)[0], model(x))
    assert blocks[0].embed.weight is blocks[-1].embed.weight


def test_a_local_head_can_leave_layers_out(decoder):
    model, _, blocks = decoder
    shorter, x = copy.deepcopy(model), tokens()
    del shorter.layers[1:]
    assert torch.equal(through([*blocks[:2], blocks[-1]], x)[0], shorter(x))


def test_a_repeated_layer_is_one_operation_of_the_trace(decoder):
    _, split, _ = decoder
    pieces = split.tracer.variant(True, ((3, LENGTH),), tracer.CPU).pieces
    assert split.names == ["embed", *(f"layers.{k}" for k in range(4)), "head"]
    assert [len(piece.operations) for piece in pieces[1:-1]] == [2] * 4  # a call, and its result


def test_a_frozen_tied_model_trains_and_resumes_as_the_plain_loop(train, tmp_path):
    train(made(Decoder), text(), SGD | {"steps": 4}, tmp_path / "run")
    found = train(Decoder(), text(), SGD, tmp_path / "run", resume=True).model
    assert_same(found, ordinary_loop(made(Decoder), text(), sgd), 1e-5)
    assert found.head.weight is found.embed.weight


def test_a_sequence_is_cut_between_the_uses_of_a_frozen_weight():
    decoder = Decoder()
    model = nn.Sequential(decoder.embed, Layer(), Layer(), decoder.head)
    cutting = cut_model(model, RuntimeConfig(groups=3), Signature.of(Nest.of(tokens()), None))
    blocks, x = [cutting.module(model, k) for k in range(4)], tokens()
    assert [t.shape for t in through(blocks[:3], x) if t.numel()] == [(3, LENGTH, WIDTH)]
    assert torch.equal(through(blocks, x)[0], model(x))


@pytest.mark.extra
def test_a_run_in_which_masks_crossed_the_cuts_goes_on_so(train, tmp_path, monkeypatch):
    settings = SGD | {"schedule.lag": 2, "checkpoint.every": 5, "checkpoint.keep": 9}
    with monkeypatch.context() as patch:
        patch.setattr(preparation, "make_job", lambda *given, lean: make_job(*given, lean=False))
        whole = train(made(Decoder), text(), settings)
    for later in sorted((whole.run_dir / "checkpoints").iterdir())[1:]:
        later.rename(tmp_path / later.name)
    resumed = train(made(Decoder), text(), settings, whole.run_dir, resume=True)
    assert resumed.summary["resumed_from_step"] == 5
    assert_same(resumed.model, whole.model)


PENALTIES = []


class Penalised(Layer):
    def forward(self, x):
        PENALTIES.append(self.inner.weight.square().sum())
        return super().forward(x)


class Stack(Residual):
    def __init__(self):
        super().__init__()
        self.layers = nn.ModuleList(Layer() for _ in range(8))

    def between(self, x):
        for layer in self.layers:
            x = x + layer(x)
        return x


class SideChannel(Stack):
    """The penalty is so small that a comparison with a tolerance would not notice its absence."""

    def __init__(self):
        super().__init__()
        self.layers = nn.ModuleList(Penalised() for _ in range(8))

    def between(self, x):
        PENALTIES.clear()
        return super().between(x) + 1e-9 * sum(PENALTIES)


class Recurring(Stack):
    def between(self, x):
        return self.layers[0](super().between(x))


class Shrinking(Stack):
    def __init__(self):
        super().__init__()
        self.layers = nn.ModuleList(nn.Conv1d(WIDTH, WIDTH, 1, stride=2) for _ in range(8))

    def forward(self, x):
        x = self.first(x)[:, :, None].repeat(1, 1, x.shape[0])
        for layer in self.layers:
            x = layer(x)
        return self.last(x.mean(2))


@pytest.mark.parametrize("kind", [SideChannel, Recurring, Shrinking])
def test_a_layer_that_is_more_than_a_function_of_its_arguments_is_traced(kind):
    model, x = kind().double(), torch.randn(9, 4, dtype=torch.float64)
    split, blocks = blocks_of(model, x[:3])
    assert "layers.5" in split.names
    assert torch.equal(through(blocks, x)[0], model(x))


class Allocations(TorchDispatchMode):
    """The shapes of all new tensors that are filled with numbers."""

    def __init__(self):
        super().__init__()
        self.shapes = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        is_new = not func.is_view and "empty" not in func.__name__
        if is_new and isinstance(result, torch.Tensor) and not result.is_meta:
            self.shapes.add((*result.shape,))
        return result


def cut(model, monkeypatch):
    monkeypatch.setattr(large, "_LARGE", 1000)
    return cut_model(model, RuntimeConfig(groups=2), Signature.of(Nest.of(tokens(8)), None))


def test_a_large_model_is_tried_on_its_own_weights_and_on_few_tokens(monkeypatch):
    model, lines = Decoder(), []
    with Allocations() as seen, large.reporting_to(lines.append):
        cutting = cut(model, monkeypatch)
    assert (3, 5, WORDS) in seen.shapes
    assert not seen.shapes & {(WORDS, WIDTH), (WIDTH, WORDS), (3, LENGTH, WORDS)}
    assert cutting.steps[-1].shapes == [(3, WORDS, LENGTH)]
    assert cutting.steps[1].activations == LENGTH * (WIDTH + 1)
    assert "Decoder: tracing all but its 4 layers" in lines


def test_a_large_model_that_writes_to_its_weights_is_left_as_it_was(monkeypatch):
    model = nn.Sequential(nn.Embedding(WORDS, WIDTH, max_norm=0.5), Layer())
    before = model[0].weight.clone()
    assert len(cut(model, monkeypatch).steps) == 2
    assert torch.equal(model[0].weight, before)
