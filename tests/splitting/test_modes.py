"""A trace must hold in every mode and on every layout, not only where it was made."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader

import decoupled
from decoupled.blocks.modes import evaluating
from decoupled.blocks.signature import examples, pack_rows
from tests.splitting import habits
from tests.splitting.habits import WIDTH, Layer, Residual
from tests.splitting.plain import SGD, assert_same, blocks_of, sgd, through, train_plainly
from tests.splitting.test_habits import RUN, STEPS, made, task

extra = partial(pytest.param, marks=pytest.mark.extra)


class Adapter(Layer):
    """It starts at zero, so that at first it makes no difference whether it is merged."""

    def __init__(self):
        super().__init__()
        self.inner.requires_grad_(False)
        self.change = nn.Parameter(torch.zeros(WIDTH, WIDTH))

    def train(self, mode=True):
        if mode != self.training:
            self.inner.weight.data += (-1 if mode else 1) * self.change.detach()
        return super().train(mode)

    def forward(self, x):
        return self.inner(x) + (x @ self.change.T if self.training else 0)


class CachesOnSwitch(Layer):
    def train(self, mode=True):
        self.ready = None if mode else self.inner.weight.detach().tanh()
        return super().train(mode)

    def forward(self, x):
        return x @ (self.inner.weight.tanh() if self.training else self.ready)


class CachesOnUse(Layer):
    ready = None

    def forward(self, x):
        if self.training:
            self.ready = None
            return x @ self.inner.weight.tanh()
        if self.ready is None:
            self.ready = self.inner.weight.tanh()
        return x @ self.ready


class Fuses(Layer):
    def __init__(self):
        super().__init__()
        self.norm, self.fused = nn.BatchNorm1d(WIDTH), None

    def train(self, mode=True):
        super().train(mode)
        self.fused = None if mode else nn.utils.fuse_linear_bn_eval(self.inner, self.norm)
        return self

    def forward(self, x):
        return self.fused(x) if self.fused else self.norm(self.inner(x))


class ByGradMode(Layer):
    def forward(self, x):
        return super().forward(x) * (1 if torch.is_grad_enabled() else 2)


@pytest.mark.parametrize(
    "middle", [Adapter, Fuses, *map(extra, [CachesOnSwitch, CachesOnUse, ByGradMode])]
)
def test_each_evaluation_scores_the_weights_of_its_step(train, middle):
    given = decoupled.Supervised(task(48).data, score=cross_entropy)
    result = train(made(Residual, middle), given, RUN | {"task.eval_every": 2})
    expected = train_plainly(made(Residual, middle), given, sgd, STEPS)
    assert_same(result.model, expected, 1e-6)
    with torch.no_grad():
        loss = cross_entropy(expected.eval()(given.data.tensors[0]), given.data.tensors[1])
    assert result.summary["final_score"] == pytest.approx(loss.item(), abs=1e-5)


def test_an_evaluation_switches_back_through_train_and_keeps_each_parts_mode():
    model = nn.Sequential(Adapter(), nn.Dropout().eval())
    nn.init.ones_(model[0].change)
    before = model[0].inner.weight.clone()
    with evaluating(model):
        torch.testing.assert_close(model[0].inner.weight, before + 1)
    torch.testing.assert_close(model[0].inner.weight, before)
    assert [part.training for part in model.modules()] == [True, True, True, False]


class MergesAtTheTop(Residual):
    def train(self, mode=True):
        self.last.bias.data += -1 if mode else 1
        return super().train(mode)


class ReadsAnAdapter(Residual):
    def __init__(self):
        super().__init__(Adapter)

    def between(self, x):
        return x @ (self.middle.inner.weight + self.middle.change * self.training)


class KeepsItsFirstWeights(Residual):
    initial = None

    def between(self, x):
        if self.initial is None:
            self.initial = self.second.weight.detach().clone()
        return x @ self.initial


class ByLayoutAtTheTop(Residual):
    def forward(self, x):
        return super().forward(x if x.is_contiguous() else -x)


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        (MergesAtTheTop, "when its mode is switched, at .*self.last.bias.data"),
        (ReadsAnAdapter, "differs once it is traced"),
        (KeepsItsFirstWeights, "changes its attribute initial"),
        (ByLayoutAtTheTop, r"reads a tensor's strides, at .*is_contiguous"),
    ],
)
def test_what_shows_only_in_another_mode_or_layout_is_refused(kind, words):
    with pytest.raises(decoupled.InputError, match=words):
        blocks_of(kind(), torch.randn(3, 4))


class ByLayout(nn.Module):
    def forward(self, x):
        return x if x.stride(1) == 1 else -x


class Flattening(nn.Module):
    def __init__(self):
        super().__init__()
        self.convolution, self.sign = nn.Conv2d(3, 2, 3), ByLayout()
        self.hidden, self.out = nn.Linear(8, 4), nn.Linear(4, 3)

    def forward(self, images):
        x = self.sign(self.convolution(images))
        tested = x if x.is_contiguous() else x.contiguous()
        in_memory = x.contiguous().as_strided((x.shape[0], 8), (8, 1))
        return self.out(self.hidden(tested.view(-1, 8) * in_memory))


def test_batches_may_be_laid_out_otherwise_than_the_example(train):
    images, labels = torch.randn(5, 3, 4, 4), torch.arange(5) % 3
    batches = [(images.contiguous(memory_format=torch.channels_last), labels), (images, labels)]
    given = decoupled.Supervised(DataLoader(batches, batch_size=None))
    found = train(made(Flattening), given, SGD | {"steps": 2}).model
    assert_same(found, train_plainly(made(Flattening), given, sgd, 2), 1e-6)


@pytest.mark.filterwarnings("ignore:None of the inputs")  # in an evaluation
@pytest.mark.parametrize("middle", [habits.Checkpointed, habits.Reentrant])
def test_a_trace_keeps_activation_checkpointing(middle):
    def saved(kind):
        _, blocks = blocks_of(Residual(kind), x := torch.randn(3, 4))
        tensors = []
        with torch.autograd.graph.saved_tensors_hooks(tensors.append, lambda _: None):
            through(blocks, x)
        return sum(t.shape == (3, WIDTH) for t in tensors)

    assert saved(middle) == saved(Layer) - 1  # the result of its tanh


@pytest.mark.parametrize("dtype", [extra(torch.complex64), torch.complex128])
def test_complex_inputs_are_tried_and_traced(dtype):
    class Spectral(Residual):
        def forward(self, x):
            return super().forward(x.conj()).abs()

    model, x = Spectral(), torch.randn(5, 4, dtype=dtype)
    for parameter in model.parameters():
        parameter.data = torch.randn(parameter.shape, dtype=dtype) / 4
    (few,), (full,) = examples(pack_rows((x.conj(),)), [x.shape])
    assert torch.equal(few, x[:3].conj()) and full.shape == x.shape
    torch.testing.assert_close(through(blocks_of(model, few)[1], x)[0], model(x))


@pytest.mark.slow
@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="fake GPUs need a CUDA build")
def test_a_gpu_gets_its_own_dtypes_and_paths():
    command = [sys.executable, "-m", "tests.splitting.on_fake_gpu"]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
