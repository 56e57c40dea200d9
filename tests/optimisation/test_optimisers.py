"""Optimisers, one block at a time."""

import pytest
import torch
from torch import nn

from decoupled.config import load_config
from decoupled.config.factories import lending
from decoupled.errors import InputError
from decoupled.optimisation.optimisers import make_optimiser
from decoupled.optimisation.rates import rate_schedule
from decoupled.optimisation.recipes import check_recipe
from decoupled.optimisation.weights import Weights, WeightsState
from decoupled.pipeline.contexts import recipe_of
from decoupled.pipeline.serialisation import pack_state, unpack_state
from decoupled.sparsenet.adam import optimiser_on
from decoupled.sparsenet.kernels import Wiring, choose_kernel
from tests.helpers import CPU, bits, small

KERNEL = choose_kernel("torch", CPU, torch.float64)


def draw(shapes, seed):
    draws = torch.Generator().manual_seed(seed)
    return {k: torch.randn(s, generator=draws, dtype=torch.float64) for k, s in shapes.items()}


def weights_of(values, settings, from_torch=False):
    recipe = recipe_of(load_config(None, settings | {"optimiser.lr": 0.1}))
    optimiser = make_optimiser(recipe) if from_torch else optimiser_on(KERNEL, recipe)
    return Weights({k: v.clone() for k, v in values.items()}, optimiser)


def descend(weights, steps):
    for step in steps:
        for name, gradient in draw({k: v.shape for k, v in weights.values.items()}, step).items():
            weights.add(name, gradient)
        weights.step()
    return weights.values


def plain(values, make, steps):
    parameters = {k: nn.Parameter(v.clone()) for k, v in values.items()}
    optimisers = make(parameters)
    for step in steps:
        for name, gradient in draw({k: v.shape for k, v in values.items()}, step).items():
            parameters[name].grad = gradient
        for optimiser in optimisers:
            optimiser.step()
    return {k: p.detach() for k, p in parameters.items()}


def test_muon_takes_the_matrices_and_adamw_the_rest():
    model = nn.Sequential(nn.Embedding(5, 4), nn.Linear(4, 3)).double()
    values = model.state_dict()

    def make(p):
        return [
            torch.optim.Muon([p["1.weight"]], 0.1, adjust_lr_fn="match_rms_adamw"),
            torch.optim.AdamW([p["0.weight"], p["1.bias"]], 0.1, weight_decay=0.1),
        ]

    with lending({"model.kind": lambda: model, "optimiser.kind": "Muon"}) as settings:
        found = descend(weights_of(values, settings), range(4))
    torch.testing.assert_close(found, plain(values, make, range(4)), atol=0, rtol=0)


def test_a_built_in_networks_matrices_take_muons_step_in_their_own_precision():
    start, gradient = draw({"w": (6, 8)}, 9), draw({"w": (6, 8)}, 0)["w"]
    found = descend(weights_of(start, {"optimiser.kind": "Muon"}), [0])["w"]
    x = gradient / gradient.norm()
    for _ in range(5):
        x = 3.4445 * x - 4.775 * x @ x.T @ x + 2.0315 * x @ x.T @ x @ x.T @ x
    expected = 0.99 * start["w"] - 0.1 * 0.2 * 8**0.5 * x
    torch.testing.assert_close(found, expected, atol=1e-10, rtol=0)


@pytest.mark.parametrize("adjust", ["match_rms_adamw", "original", "spectral_unclamped"])
@pytest.mark.parametrize("flat", [True, False])
def test_muon_treats_each_neuron_and_each_kernel_as_a_matrix(flat, adjust):
    """The tolerance is for the bfloat16 of PyTorch's own."""
    wiring = Wiring((torch.zeros(3, 4), torch.zeros(2, 8)), 9, 2, 2, False)
    shapes = {"w": (wiring.size(predictor=False),) if flat else (6, 2, 2, 2)}
    start, gradient = draw(shapes, 9), draw(shapes, 0)["w"]
    weights = weights_of(
        start, {"optimiser.kind": "Muon", "optimiser.options.adjust_lr_fn": adjust}
    )
    weights.as_matrices = wiring.matrices if flat else None

    def matrices(x):
        return [m for stack in wiring.matrices(x) for m in stack] if flat else [x.flatten(1)]

    found = descend(weights, [0])["w"]
    for before, g, after in zip(*map(matrices, (start["w"], gradient, found)), strict=True):
        expected = nn.Parameter(before.clone())
        expected.grad = g.clone()
        torch.optim.Muon([expected], 0.1, adjust_lr_fn=adjust).step()
        assert (after - expected).norm() < 0.06 * (after - before).norm()


@pytest.mark.parametrize("kind", ["Muon", "NAdam", "Shampoo"])
def test_sparsenet_gives_the_same_bits_in_any_split(kind):
    options = {"every": 2} if kind == "Shampoo" else {"betas": [0.99, 0.999]}
    settings = {"optimiser__kind": kind, "optimiser__options": options, "steps": 3}
    settings |= {"schedule__lag": 0}
    assert bits(small(**settings)) == bits(small(**settings, runtime__groups=2))


@pytest.mark.parametrize("lag", [0, 1])
@pytest.mark.parametrize(
    "kind", ["Adam", "AdamW", "NAdam", "ASGD", "Adagrad", "Adafactor", "Muon", "Shampoo"]
)
def test_a_checkpoint_changes_nothing(kind, lag):
    start = draw({"matrix": (3, 4), "kernel": (2, 2, 2), "vector": (3,)}, 9)
    settings = {"optimiser.kind": kind, "schedule.lag": lag, "optimiser.predict_weights": bool(lag)}
    whole, second = weights_of(start, settings, True), weights_of(start, settings, True)
    descend(whole, range(3))
    second.restore(unpack_state(pack_state(whole.state(), "block", 3), WeightsState))
    for weights in (whole, second):
        descend(weights, range(3, 6))
    torch.testing.assert_close(second.predicted(2), whole.predicted(2), atol=0, rtol=0)


@pytest.mark.parametrize("kind", ["Adam", "AdamW", "NAdam"])
def test_a_gradient_may_lie_in_memory_in_any_order(kind):
    start, gradients = draw({"w": (5, 7)}, 9), [draw({"w": (5, 7)}, k)["w"] for k in range(30)]
    settings = {"optimiser.kind": kind, "optimiser.options.betas": [0.99, 0.9]}
    weights = weights_of(start, settings | {"model.kind": "tests.toys:conv_net"})
    for gradient in gradients:
        weights.add("w", gradient.T.contiguous().T)
        weights.step()
    make = getattr(torch.optim, kind)
    expected = plain(start, lambda p: [make(p.values(), 0.1, (0.99, 0.9))], range(30))
    torch.testing.assert_close(weights.values, expected, atol=1e-12, rtol=0)


@pytest.mark.parametrize("kind", ["Adam", "SGD"])
def test_prediction_follows_the_smoothed_updates_and_changes_no_value(kind):
    start = draw({"w": (4,)}, 9)
    weights = weights_of(start, {"optimiser.kind": kind, "optimiser.predict_weights": True})
    assert torch.equal(weights.predicted(3)["w"], start["w"])
    first, second = descend(weights, [0])["w"], descend(weights, [1])["w"]
    mean = (0.9 * (first - start["w"]) + (second - first)) / 1.9
    torch.testing.assert_close(weights.predicted(3)["w"], second + 3 * mean)
    assert torch.equal(second, descend(weights_of(start, {"optimiser.kind": kind}), [0, 1])["w"])


@pytest.mark.parametrize("kind", ["Adam", "SGD"])
@pytest.mark.parametrize("key", ["lag", "policy_lag", "loss_lag"])
def test_a_step_leaves_stashed_weights_alone(key, kind):
    start = draw({"w": (4,)}, 9)
    weights = weights_of(start, {"optimiser.kind": kind, f"schedule.{key}": 1, "loss.kind": "ppo"})
    stashed = weights.values["w"]
    assert not torch.equal(descend(weights, [0])["w"], stashed)
    assert torch.equal(stashed, start["w"])


def test_warm_up_multiplies_the_schedule():
    config = load_config(None, {"steps": 5, "optimiser.schedule": "linear", "optimiser.warmup": 4})
    factors = list(map(rate_schedule(config.optimiser, config.steps), range(6)))
    assert factors == pytest.approx([1 / 4, 0.8 * 2 / 4, 0.6 * 3 / 4, 0.4, 0.2, 0.2])


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"kind": "lbfgs"}, "LBFGS must rerun"),
        ({"kind": lambda p, lr: torch.optim.LBFGS(p, lr)}, "LBFGS must rerun"),
        ({"kind": lambda p, lr: torch.optim.SGD(nn.Linear(1, 1).parameters())}, "not the model's"),
        ({"kind": lambda p, lr: None}, "must make an optimiser"),
        ({"scheduler": torch.optim.lr_scheduler.ReduceLROnPlateau}, "ReduceLROnPlateau"),
        ({"scheduler": torch.optim.lr_scheduler.StepLR}, "step_size"),
        ({"schedule": lambda optimiser: None}, "goes in optimiser.scheduler"),
    ],
)
def test_what_cannot_work_is_refused(settings, words):
    named = {f"optimiser.{key}": value for key, value in settings.items()}
    with lending(named) as lent, pytest.raises(InputError, match=words):
        config = load_config(None, lent)
        rate_schedule(config.optimiser, config.steps)
        check_recipe(recipe_of(config))
