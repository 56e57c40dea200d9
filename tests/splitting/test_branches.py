"""Models that skip layers at random are cut between those layers, and still skip them."""

import itertools
import random
from random import random as uniform

import numpy as np
import pytest
import torch
from torch import nn

import decoupled
from tests.splitting.habits import WIDTH, Layer, Residual
from tests.splitting.plain import SGD, assert_same, blocks_of, through
from tests.splitting.test_habits import made, task

RATE = 0.25
SKIPS = {
    "torch": lambda: torch.rand([]) < RATE,
    "item": lambda: not torch.empty(1).uniform_().item() > RATE,
    "python": lambda: random.uniform(-1, 1) < 2 * RATE - 1,
    "imported": lambda: uniform() < RATE,
    "numpy": lambda: np.random.rand() < RATE,
}


class Dropping(Residual):
    def __init__(self, skips=SKIPS["torch"]):
        super().__init__()
        self.layers, self.skips = nn.ModuleList(Layer() for _ in range(3)), skips

    def between(self, x):
        for layer in self.layers:
            if self.training and self.skips():
                continue
            x = x + layer(x)
        return x


def every_path(model, x):
    """The model's output for each choice of the layers to skip."""
    outputs = {}
    for skipped in itertools.product([False, True], repeat=3):
        model.skips = iter(skipped).__next__
        outputs[skipped] = model(x)
    return outputs


@pytest.mark.parametrize(
    "way",
    [pytest.param(k, marks=[pytest.mark.extra] * (k not in ("torch", "numpy"))) for k in SKIPS],
)
def test_each_layer_is_skipped_at_its_rate_and_then_gets_no_gradient(way):
    model, x = made(Dropping, SKIPS[way]), torch.randn(5, 4)
    split, blocks = blocks_of(model, x[:3])
    assert {"layers.0", "layers.1", "layers.2"} <= {*split.names}
    paths, taken = every_path(model, x), []
    for _ in range(100):
        model.zero_grad()
        (found,) = through(blocks, x)
        found.sum().backward()
        taken.append(tuple(layer.inner.weight.grad is None for layer in model.layers))
        assert torch.equal(found, paths[taken[-1]])
    assert np.mean(taken, 0) == pytest.approx([RATE] * 3, abs=0.12) and len(set(taken)) > 5
    (found,) = through([block.eval() for block in blocks], x)
    assert torch.equal(found, paths[False, False, False])


@pytest.mark.extra
def test_the_draws_do_not_depend_on_the_groups_or_on_a_resume(train, tmp_path):
    whole = train(made(Dropping), task(), SGD | {"runtime.groups": 2})
    train(made(Dropping), task(), SGD | {"steps": 4}, tmp_path / "run")
    assert_same(
        train(made(Dropping), task(), SGD, tmp_path / "run", resume=True).model, whole.model
    )


def test_both_sides_of_a_branch_may_compute():
    class Either(Residual):
        def between(self, x):
            return self.middle(x) if torch.rand(()) < 0.5 else x.flip(1) / x.shape[0]

    model, x = Either(Layer), torch.randn(6, 4)
    _, blocks = blocks_of(model, x[:3])
    for seed in range(6):
        torch.manual_seed(seed)
        expected = model(x)
        torch.manual_seed(seed)
        assert torch.equal(through(blocks, x)[0], expected)


def test_a_method_that_draws_from_numpy_runs_as_it_is_and_trains_its_parameter():
    class Masking(Residual):
        def __init__(self):
            super().__init__()
            self.blank = nn.Parameter(torch.randn(WIDTH))

        def between(self, x):
            rows = np.random.choice(len(x), 2 * self.training, replace=False)
            return x.index_put((torch.from_numpy(rows),), self.blank)

    model, x = Masking(), torch.randn(6, 4)
    _, blocks = blocks_of(model, x[:3])
    results = []
    for run in (model, lambda x: through(blocks, x)[0]):
        np.random.seed(0)
        results.append((y := run(x), torch.autograd.grad(y.sum(), model.blank)))
    torch.testing.assert_close(*results)


def test_a_branch_that_leaves_a_mark_in_python_is_refused():
    class Averaging(Dropping):
        def between(self, x):
            count = 1
            for layer in self.layers:
                if not self.skips():
                    x, count = x + layer(x), count + 1
            return x / count

    with pytest.raises(decoupled.InputError, match="branches on a random number"):
        blocks_of(Averaging(), torch.randn(3, 4))


def opt():
    from transformers import OPTConfig, OPTForCausalLM

    sizes = {"hidden_size": WIDTH, "word_embed_proj_dim": WIDTH, "ffn_dim": 8, "vocab_size": 9}
    config = OPTConfig(num_hidden_layers=3, num_attention_heads=2, layerdrop=0.5, **sizes)
    return OPTForCausalLM(config), torch.randint(3, 9, (4, 5)), "model.decoder.layers.1"


def bart():
    from transformers import BartConfig, BartModel

    each = {"layers": 2, "attention_heads": 2, "ffn_dim": 8, "layerdrop": 0.5}
    sizes = {f"{side}_{k}": n for side in ("encoder", "decoder") for k, n in each.items()}
    model = BartModel(BartConfig(vocab_size=9, d_model=WIDTH, **sizes))
    return model, torch.randint(3, 9, (4, 5)), "decoder.layers.1"


def wav2vec2():
    from transformers import Wav2Vec2Config, Wav2Vec2Model

    sizes = {"hidden_size": WIDTH, "intermediate_size": 8, "num_attention_heads": 2}
    sizes |= {"conv_dim": (4, 4), "conv_stride": (2, 2), "conv_kernel": (3, 3)}
    sizes |= {"num_conv_pos_embeddings": 4, "num_conv_pos_embedding_groups": 2}
    config = Wav2Vec2Config(num_hidden_layers=3, layerdrop=0.5, mask_time_length=2, **sizes)
    return Wav2Vec2Model(config), torch.randn(4, 100), "encoder.layers.1"


@pytest.mark.extra
@pytest.mark.parametrize("make", [opt, bart, wav2vec2])
def test_layer_drop_in_transformers(make):
    model, x, layer = make()
    split, blocks = blocks_of(model, x[:3])
    assert layer in split.names
    for seed in range(8):
        torch.manual_seed(seed), np.random.seed(seed)
        expected = model(x)[0]
        torch.manual_seed(seed), np.random.seed(seed)
        torch.testing.assert_close(through(blocks, x)[0], expected)
