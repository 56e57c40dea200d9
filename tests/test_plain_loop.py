"""With no predictor at lag 0, the weights are those of the user's plain loop.

Each seed puts a model, a loss, an optimiser and a loader together from ordinary habits.
"""

import itertools
import os
import random
from functools import partial

import pytest
import torch
from torch import nn, optim
from torch.nn import functional
from torch.optim import lr_scheduler
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset

import decoupled
from tests.plain import X, Y, assert_same, epochs, network, run, run_in_two

WIDTH, STEPS = 6, 8


class Residual(nn.Linear):
    def forward(self, x):
        return x + super().forward(x).tanh()


class Recomputed(nn.Linear):
    def forward(self, x):
        return checkpoint(super().forward, x, use_reentrant=False).sin()


class Twins(nn.Module):
    """Autograd gives `a` and `b` one tensor as their gradient, and `c` an expanded one."""

    def __init__(self):
        super().__init__()
        self.a, self.b, self.c, self.unused = (nn.Parameter(torch.randn(WIDTH)) for _ in range(4))

    def forward(self, x):
        return x * (self.a + self.b) + self.c.sum() / 9


class Transposed(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(WIDTH, WIDTH).T / 3)

    def forward(self, x):
        return x @ self.weight


def square():
    return nn.Linear(WIDTH, WIDTH)


def frozen():
    layer = square()
    layer.weight.requires_grad_(False)
    return layer


def hooked():
    layer = square()
    layer.register_forward_hook(lambda module, inputs, output: output / 2)
    layer.weight.register_hook(lambda gradient: gradient.clamp(-0.01, 0.01))
    return layer


def twice():
    layer = square()
    return nn.Sequential(layer, nn.Tanh(), layer)


LAYERS = [
    *(partial(kind, WIDTH, WIDTH) for kind in (Residual, Recomputed)),
    *(partial(kind, WIDTH) for kind in (nn.BatchNorm1d, nn.LayerNorm, nn.PReLU)),
    lambda: nn.Sequential(square(), nn.ReLU(inplace=True)),
    lambda: nn.utils.parametrizations.weight_norm(square()),
    *(Twins, Transposed, frozen, hooked, twice),
]


class Skipping(nn.Module):
    """It must be traced. Its first and last layers may share their weight."""

    def __init__(self, layers, is_tied):
        super().__init__()
        self.first, self.layers = nn.Linear(4, WIDTH), nn.ModuleList(layers)
        self.before, self.after, self.head = square(), square(), nn.Linear(WIDTH, 3)
        if is_tied:
            self.after.weight = self.before.weight

    def forward(self, x):
        x = skip = self.before(self.first(x))
        for layer in self.layers:
            x = layer(x)
        return self.head(self.after(x + skip).tanh())


def make_model(pick):
    layers = [make() for make in pick.choices(LAYERS, k=3)]
    if pick.random() < 0.25:
        return Skipping(layers, pick.random() < 0.5).double()
    return nn.Sequential(nn.Linear(4, WIDTH), *layers, nn.Linear(WIDTH, 3)).double()


class Uncertain(nn.Module):
    def __init__(self):
        super().__init__()
        self.log_variance = nn.Parameter(torch.ones(1).double())

    def forward(self, output, target):
        loss = functional.cross_entropy(output, target)
        return loss / self.log_variance.exp() + self.log_variance / 2


class Annealed:
    calls = 0

    def __call__(self, output, target):
        self.calls += 1
        return functional.cross_entropy(output, target, label_smoothing=1 / (1 + self.calls))


LOSSES = [
    lambda: functional.cross_entropy,
    lambda: nn.CrossEntropyLoss(torch.tensor([1.0, 2, 3]).double(), reduction="sum"),
    lambda: lambda output, y: functional.nll_loss(output.mul_(2).log_softmax(1), y),
    lambda: lambda output, y: functional.huber_loss(output, functional.one_hot(y, 3).double()),
    Uncertain,
    Annealed,
]


def by_name(named_parameters, lr):
    biases = [(name, p) for name, p in named_parameters if name.endswith("bias")]
    others = [(name, p) for name, p in named_parameters if not name.endswith("bias")]
    groups = [{"params": others}, {"params": biases, "lr": lr / 3, "weight_decay": 0.0}]
    return optim.AdamW(groups, lr, weight_decay=0.1, eps=1e-4)


def by_position(parameters, lr):
    groups = [{"params": parameters[:3], "lr": lr / 5, "momentum": 0.5}, {"params": parameters[3:]}]
    return optim.SGD(groups, lr, momentum=0.9, nesterov=True, foreach=True)


def by_shape(parameters, lr):
    matrices, rest = ([p for p in parameters if (p.ndim > 1) == wanted] for wanted in (True, False))
    return [optim.Adagrad(matrices, lr, eps=1e-4), optim.SGD(rest, lr, momentum=0.9)]


def with_hook(parameters, lr):
    optimiser = optim.SGD(parameters, lr)
    scheduler = lr_scheduler.MultiStepLR(optimiser, [1, 3, 6], 0.5)
    optimiser.register_step_post_hook(lambda *_: scheduler.step())
    return optimiser


# A gradient that is zero but for rounding, as before batch norm, must not be scaled up to 1.
OPTIMISERS = [
    *(partial(kind, eps=1e-4) for kind in (optim.Adam, optim.NAdam, optim.RMSprop)),
    *(optim.Adam, optim.SGD, by_name, by_position, by_shape, with_hook),
]


def in_turn(optimiser):
    stages = [lr_scheduler.LinearLR(optimiser, 0.1), lr_scheduler.CosineAnnealingLR(optimiser, 5)]
    return lr_scheduler.SequentialLR(optimiser, stages, [2])


def schedulers(updates):
    return [
        in_turn,
        partial(lr_scheduler.LambdaLR, lr_lambda=lambda step: 0.8**step),
        partial(lr_scheduler.OneCycleLR, max_lr=0.05, total_steps=updates, cycle_momentum=False),
    ]


def plain_loop(model, loss, loader, settings):
    own = loss.named_parameters("loss") if isinstance(loss, nn.Module) else ()
    named = [*model.named_parameters(), *own]
    parameters, make = [p for _, p in named], settings["kind"]
    made = make(named if make is by_name else parameters, settings["lr"], **settings["options"])
    optimisers = made if isinstance(made, list) else [made]
    scheduled = [settings["scheduler"](o) for o in optimisers] if "scheduler" in settings else []
    for step, (x, y) in enumerate(itertools.islice(epochs(loader), STEPS), 1):
        (loss(model(x), y) / settings["accumulate"]).backward()
        if step % settings["accumulate"] == 0 or step == STEPS:
            if settings["clip"]:
                nn.utils.clip_grad_norm_(parameters, settings["clip"])
            for each in (*optimisers, *scheduled):
                each.step()
            for parameter in parameters:
                parameter.grad = None
    return model


@pytest.mark.parametrize("seed", range(int(os.environ.get("DECOUPLED_HABITS", 16))))
def test_any_mix_of_habits(seed):
    def parts():
        torch.manual_seed(seed)
        pick, draws = random.Random(seed), torch.Generator().manual_seed(seed)
        loader = DataLoader(TensorDataset(X, Y), pick.choice([4, 5, 12]), True, generator=draws)
        return make_model(pick), pick.choice(LOSSES)(), loader

    pick = random.Random(f"settings {seed}")
    model, kind = parts()[0], pick.choice(OPTIMISERS)
    optimiser = {"kind": kind, "lr": 0.02, "options": {"eps": 1e-4} if kind is optim.Adam else {}}
    optimiser |= {"clip": pick.choice([0, 0, 0.3]), "accumulate": pick.choice([1, 1, 3])}
    if any(parameter._backward_hooks for parameter in model.parameters()):
        optimiser["accumulate"] = 1  # a hook would see each batch's gradient before its division
    if kind is not with_hook and pick.random() < 0.5:
        optimiser["scheduler"] = pick.choice(schedulers(-(-STEPS // optimiser["accumulate"])))
    settings = {f"optimiser.{key}": value for key, value in optimiser.items()}
    settings |= {"steps": STEPS, "runtime.groups": pick.choice([1, 2, 3]), "task.eval_every": 3}

    def task():
        _, loss, loader = parts()
        return decoupled.Supervised(loader, loss)

    result = run_in_two(model, task, settings, stop=pick.randrange(1, STEPS))
    assert_same(result.model, plain_loop(*parts(), optimiser))


TASK = decoupled.Supervised(TensorDataset(X, Y))


def test_a_factory_may_close_over_the_model():
    def factory(model):
        def make(parameters, lr):
            groups = [{"params": model[0].parameters(), "lr": 0.3}, {"params": [model[2].weight]}]
            return optim.Adagrad(groups, lr, initial_accumulator_value=0.1)

        return make

    model, plain = network(), network()
    result = run(model, TASK, {"optimiser.kind": factory(model), "steps": STEPS})
    settings = {"kind": factory(plain), "lr": 0.1, "options": {}, "accumulate": 1, "clip": 0}
    assert_same(result.model, plain_loop(plain, functional.cross_entropy, [(X, Y)], settings))
    assert_same(model, network())


def test_an_optimiser_of_ones_own_keeps_its_attributes_and_sees_the_parameters():
    class Slowing(optim.Optimizer):
        def __init__(self, parameters, lr):
            super().__init__([p for p in parameters if not hasattr(p, "fixed")], {"lr": lr})
            self.time = 0

        def step(self):
            self.time += 1
            for parameter in self.param_groups[0]["params"]:
                parameter.data = parameter.data - parameter.grad / self.time

    model, plain = network(), network()
    model[0].bias.fixed = plain[0].bias.fixed = True
    result = run_in_two(model, lambda: TASK, {"optimiser.kind": Slowing, "steps": STEPS})
    settings = {"kind": Slowing, "lr": 0.1, "options": {}, "accumulate": 1, "clip": 0}
    assert_same(result.model, plain_loop(plain, functional.cross_entropy, [(X, Y)], settings))


def test_a_schedule_scales_each_groups_own_rate():
    settings = {"kind": by_position, "lr": 0.1, "options": {}, "accumulate": 1, "clip": 0}
    own = {"optimiser.kind": by_position, "optimiser.warmup": 4, "optimiser.schedule": "linear"}
    settings["scheduler"] = partial(
        lr_scheduler.LambdaLR, lr_lambda=lambda step: min(1, (step + 1) / 4) * (1 - step / STEPS)
    )
    expected = plain_loop(network(), functional.cross_entropy, [(X, Y)], settings)
    assert_same(run(network(), TASK, own | {"steps": STEPS}).model, expected)


def test_a_scheduler_is_not_stepped_past_its_end_by_late_gradients():
    scheduler = partial(lr_scheduler.OneCycleLR, max_lr=0.5, total_steps=7)
    settings = {"optimiser.scheduler": scheduler, "schedule.lag": 2, "optimiser.accumulate": 1}
    whole = run(network(), TASK, settings)
    assert_same(run_in_two(network(), lambda: TASK, settings).model, whole.model, atol=0)


@pytest.mark.parametrize("stop", [3, 4, 5])
def test_accumulated_gradients_cross_a_checkpoint_at_a_lag(stop):
    settings = {"optimiser.accumulate": 3, "schedule.lag": 1, "optimiser.kind": "Adam"}
    whole = run(network(), TASK, settings)
    assert_same(run_in_two(network(), lambda: TASK, settings, stop).model, whole.model, atol=0)


def test_sparse_gradients_cross_a_checkpoint():
    torch.manual_seed(0)
    model = nn.Sequential(nn.EmbeddingBag(9, 4, sparse=True), nn.Linear(4, 3)).double()
    batches = [(torch.randint(9, (12, 3)), Y)]
    own = {"kind": optim.SGD, "lr": 0.1, "options": {"momentum": 0.9}, "accumulate": 3, "clip": 0}
    settings = {f"optimiser.{key}": value for key, value in own.items()} | {"steps": STEPS}
    result = run_in_two(model, lambda: decoupled.Supervised(TensorDataset(*batches[0])), settings)
    assert_same(result.model, plain_loop(model, functional.cross_entropy, batches, own))


def test_an_optimiser_that_couples_blocks_is_refused():
    def clipping(parameters, lr):
        def clip(*_):
            nn.utils.clip_grad_norm_(parameters, 0.1)

        optimiser = optim.SGD(parameters, lr)
        optimiser.register_step_pre_hook(clip)
        return optimiser

    with pytest.raises(decoupled.InputError, match="gradients of others"):
        run(network(), TASK, {"optimiser.kind": clipping})
    run(nn.Linear(4, 3).double(), TASK, {"optimiser.kind": clipping, "runtime.groups": 1})
