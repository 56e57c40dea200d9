"""Shampoo, against its formula."""

import math

import pytest
import torch
from torch import nn

from decoupled.config import load_config
from decoupled.config.factories import lending
from decoupled.errors import InputError
from decoupled.optimisation import shampoo
from decoupled.optimisation.recipes import check_recipe
from decoupled.pipeline.contexts import recipe_of
from decoupled.sparsenet.kernels import Wiring
from tests.optimisation.test_optimisers import descend, draw, plain, weights_of

OPTIONS = {"momentum": 0.8, "decay": 0.7, "damping": 0.05, "every": 3}
SETTINGS = {"optimiser.kind": "Shampoo", "optimiser.options": OPTIONS}


def inverse_root(products):
    u, values, _ = torch.linalg.svd(products)
    return u @ (values + 0.05 * values.mean()).pow(-0.5).diag() @ u.T


def by_formula(weight, gradients, *, whitens_rows=True):
    mean = left = right = 0
    for count, g in enumerate(gradients):
        mean, left, right = 0.8 * mean + 0.2 * g, 0.7 * left + g @ g.T, 0.7 * right + g.T @ g
        if count % 3 == 0:
            roots = inverse_root(left), inverse_root(right)
        step = (0.8 * mean + 0.2 * g) @ roots[1]
        step = roots[0] @ step if whitens_rows else step
        weight = weight - 0.1 * 0.2 * step / step.square().mean().sqrt()
    return weight


@pytest.mark.parametrize("flat", [True, False])
def test_each_neuron_and_each_kernel_follows_the_formula(flat):
    wiring = Wiring((torch.zeros(3, 4), torch.zeros(2, 8)), 9, 2, 2, False)
    shapes = {"w": (wiring.size(predictor=False),) if flat else (6, 2, 2, 2)}
    start, gradients = draw(shapes, 9), [draw(shapes, step)["w"] for step in range(7)]
    weights = weights_of(start, SETTINGS)
    weights.as_matrices = wiring.matrices if flat else None

    def matrices(x):
        return [m for stack in wiring.matrices(x) for m in stack] if flat else [x.flatten(1)]

    found = descend(weights, range(7))["w"]
    for before, after, *own in zip(*map(matrices, (start["w"], found, *gradients)), strict=True):
        torch.testing.assert_close(after, by_formula(before, own), atol=1e-10, rtol=0)


def test_a_long_side_is_not_whitened(monkeypatch):
    monkeypatch.setattr(shampoo, "_WIDEST", 4)
    start, *gradients = (draw({"w": (5, 4)}, step) for step in (9, 0, 1))
    expected = by_formula(start["w"], [each["w"] for each in gradients], whitens_rows=False)
    torch.testing.assert_close(descend(weights_of(start, SETTINGS), [0, 1])["w"], expected)


def test_embeddings_and_biases_go_to_adam():
    model = nn.Sequential(nn.Embedding(5, 4), nn.Linear(4, 3)).double()
    with lending({"model.kind": lambda: model} | SETTINGS) as settings:
        found = descend(weights_of(model.state_dict(), settings), range(4))
    expected = plain(
        model.state_dict(), lambda p: [torch.optim.Adam(p.values(), 0.1, (0.8, 0.999))], range(4)
    )
    for name in ("0.weight", "1.bias"):
        torch.testing.assert_close(found[name], expected[name], atol=1e-12, rtol=0)
    assert not torch.allclose(found["1.weight"], expected["1.weight"])


def test_the_weight_decay_reaches_all_weights_and_other_options_go_to_adam():
    start, others = draw({"matrix": (3, 4), "bias": (3,)}, 9), {"eps": 0.1, "weight_decay": 0.5}
    decayed = weights_of(start, SETTINGS | {"optimiser.options": OPTIONS | others})
    found, usual = descend(decayed, [0]), descend(weights_of(start, SETTINGS), [0])
    torch.testing.assert_close(found["matrix"], usual["matrix"] - 0.1 * 0.5 * start["matrix"])
    expected = plain(start, lambda p: [torch.optim.AdamW(p.values(), 0.1, **others)], [0])
    torch.testing.assert_close(found["bias"], expected["bias"])


def stepped(*gradients):
    weights = weights_of({"w": torch.zeros_like(gradients[0])}, SETTINGS)
    for gradient in gradients:
        weights.add("w", gradient)
        weights.step()
    return weights.values["w"]


@pytest.mark.parametrize("size", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_gradient_of_any_size_moves_only_the_weights_that_it_reaches(size, dtype):
    gradient = draw({"w": (4, 5)}, 0)["w"].triu()
    found = stepped((size * gradient).to(dtype))
    assert ((found == 0) == (gradient == 0)).all()
    assert float(found.float().square().mean().sqrt()) == pytest.approx(0.1 * 0.2, rel=0.01)


def test_no_gradient_is_no_step_and_a_nan_is_passed_on():
    zero, gradient = torch.zeros(4, 5), draw({"w": (4, 5)}, 0)["w"].float()
    assert not stepped(zero).any()
    torch.testing.assert_close(
        stepped(zero, gradient), -0.02 * gradient / gradient.norm() * 20**0.5
    )
    assert stepped(zero + math.nan).isnan().all()


@pytest.mark.parametrize(
    "options", [{"momentum": 1}, {"decay": -1}, {"damping": 0}, {"every": 0.5}, {"nesterov": 1}]
)
def test_a_bad_option_is_named(options):
    config = load_config(None, {"optimiser.kind": "shampoo", "optimiser.options": options})
    with pytest.raises(InputError, match=next(iter(options))):
        check_recipe(recipe_of(config))
