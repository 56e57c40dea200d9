"""A sequence of modules, cut between them."""

import copy

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

import decoupled
from decoupled.blocks.stash import Stash
from decoupled.config import load_config
from decoupled.config.factories import lending
from decoupled.pipeline import messages as m
from decoupled.pipeline.job import make_job
from decoupled.tasks.factory import make_task
from tests.helpers import CPU, run_groups
from tests.splitting.plain import BLOBS, assert_same, ordinary_loop
from tests.toys import Recall, blobs, conv_net

PLAIN = {"mixing.controller": "none", "optimiser.options.fused": False}


@pytest.mark.parametrize("kind", ["sim", "zmq", "torch"])
def test_lag_0_with_no_predictor_is_an_ordinary_loop(train, kind):
    model = conv_net()
    model[5].weight.requires_grad_(False)
    untouched = copy.deepcopy(model)
    result = train(model, blobs(), {"runtime.kind": kind, **PLAIN})
    assert_same(result.model, ordinary_loop(model, blobs(), torch.optim.Adam))
    assert_same(model, untouched)
    assert result.summary["samples"] == 2 * 50 + 2 * 16 and len(result.metrics) == 10


def test_any_optimiser_and_schedule(train):
    def sgd(parameters):
        optimiser = torch.optim.SGD(parameters, lr=0.1, momentum=0.9, nesterov=True)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: 0.5**step)
        optimiser.register_step_post_hook(lambda *_: schedule.step())
        return optimiser

    own = {"kind": torch.optim.SGD, "lr": 0.1, "schedule": lambda step, steps: 0.5**step}
    own |= {"options": {"momentum": 0.9, "nesterov": True}}
    model = conv_net()
    settings = {
        "optimiser": own,
        "mixing.controller": "none",
        "runtime.kind": "zmq",
        "runtime.threads": 2,
    }
    trained = train(model, blobs(), settings).model
    torch.testing.assert_close(
        trained.state_dict(), ordinary_loop(model, blobs(), sgd).state_dict(), atol=1e-4, rtol=0
    )


class Embed(nn.Module):
    def __init__(self):
        super().__init__()
        self.table = nn.Embedding(9, 4)

    def forward(self, tokens):
        return self.table(tokens), tokens > 0, self.table(tokens).sum(1)


class Mix(nn.Linear):
    def forward(self, inputs):
        x, mask, skip = inputs
        return super().forward(x).relu_(), mask, skip


class Pool(nn.Linear):
    def forward(self, inputs):
        x, mask, skip = inputs
        return super().forward((x * mask[..., None]).sum(1) + skip)


def token_case():
    tokens = torch.randint(9, (50, 5))
    return [Embed(), Mix(4, 4), Pool(4, 3)], decoupled.Supervised(
        TensorDataset(tokens, tokens[:, 0] % 3)
    )


def test_integer_inputs_and_tuples_cross_processes(train):
    modules, task = token_case()
    result = train(modules, task, {"runtime.kind": "zmq", **PLAIN})
    assert_same(result.model, ordinary_loop(nn.Sequential(*modules), task, torch.optim.Adam))


@pytest.mark.parametrize(("case", "features"), [("images", [4, 64]), ("tokens", [4, 4])])
def test_each_boundary_has_a_lambda_for_each_feature_and_sends_synthetic_gradients(case, features):
    model, task = (conv_net(0.2), blobs()) if case == "images" else token_case()
    settings = {
        "schedule.lag": 1,
        "mixing.wake_at": 0,
        "runtime.split": [3, 2, 3] if case == "images" else [],
    }
    sizes = []

    def tap(group, peer, message):
        if isinstance(message, m.Synthetic) and message.gradients:
            sizes.append(float(message.gradients[0].abs().sum()))

    with lending({"model.kind": lambda: model, "task.kind": lambda: task}) as named:
        groups, _ = run_groups(load_config(None, BLOBS | settings | named), tap=tap)
    mixers = [block.mixer for group in groups for block in group.blocks if block.mixer]
    assert [len(mixer.controller.state["lambda"]) for mixer in mixers] == features
    assert sizes[-1] > 0


def test_dropout_and_batch_norm_are_right_under_weight_stashing():
    model = conv_net(0.5)
    with lending({"model.kind": lambda: model, "task.kind": blobs}) as named:
        config = load_config(None, {"schedule.lag": 2, "optimiser.lr": 0.1} | named)
        blocks = make_job(config, make_task(config)).build(None, CPU)
    x, g = torch.randn(8, 2, 6, 6), torch.randn(8, 3)

    def forward(step):
        stash = Stash(blocks, step)
        output = stash.forward((x,))[0]
        stash.close()
        return stash, output

    def gradients(stash):
        stash.backward((g,), own=True)
        return [block.weights.take_gradients() for block in blocks]

    (late, first), (prompt, same), (_, other) = forward(0), forward(0), forward(1)
    assert torch.equal(first, same) and not torch.equal(first, other)
    expected = gradients(prompt)
    for step in (2, 3):
        forward(step)[0].backward((g,), own=True)
        for block in blocks:
            block.weights.step()
    torch.testing.assert_close(gradients(late), expected, atol=0, rtol=0)
    assert blocks[1].buffers["1.num_batches_tracked"] == 5


class Noisy(nn.Module):
    def forward(self, x):
        return x, torch.distributions.Normal(x, 1)


def tied_model():
    first, second = nn.Linear(72, 72), nn.Linear(72, 72)
    second.weight = first.weight
    return nn.Sequential(nn.Flatten(), first, nn.Tanh(), second, nn.Linear(72, 3))


def test_a_shared_parameter_works_within_a_group_and_is_refused_across_two(train):
    model = tied_model()
    result = train(model, blobs(), PLAIN)
    assert_same(result.model, ordinary_loop(model, blobs(), torch.optim.Adam))
    assert result.model[1].weight is result.model[3].weight
    for settings in ({"runtime.groups": 4}, {"runtime.groups": 2, "runtime.split": [2, 3]}):
        with pytest.raises(decoupled.InputError, match=r"1\.weight and 3\.weight are one tensor"):
            train(model, blobs(), settings)


@pytest.mark.parametrize(
    ("model", "task", "settings", "words"),
    [
        (
            lambda: [nn.Linear(5, 3)] * 1,
            blobs,
            {"runtime.groups": 1},
            "block0 fails on inputs of shape",
        ),
        (lambda: [nn.Flatten(), nn.LazyLinear(3)], blobs, {}, "1.weight is lazy"),
        (lambda: [nn.Flatten(), print], blobs, {}, "not builtin_function"),
        (
            lambda: [Noisy(), nn.Identity()],
            blobs,
            {"runtime.groups": 1},
            "block1 would be handed a Normal",
        ),
        (conv_net, lambda: [1, 2], {}, "a task is decoupled.Supervised"),
        (conv_net, blobs, {"optimiser.kind": "Adamm"}, "did you mean 'Adam'"),
        (conv_net, blobs, {"optimiser.options.speed": 3}, "do not fit Adam"),
        (conv_net, blobs, {"mixing.head": "linear"}, "is for the bandit"),
        (conv_net, blobs, {"mixing.controller": dict}, "subclass of decoupled.Controller"),
        (
            lambda: nn.Linear(12, 5),
            lambda: decoupled.Episodes(Recall),
            {"runtime.groups": 1},
            r"\['batch', 2\]",
        ),
    ],
)
def test_what_cannot_work_is_refused(train, model, task, settings, words):
    with pytest.raises(decoupled.InputError, match=words):
        train(model(), task(), settings)


def test_a_users_predictor_and_controller_are_used(train):
    class Halving(decoupled.Controller):
        def observe(self, evidence):
            self.state["lambda"] = self.state["lambda"] / 2

    made = []
    own = {"controller": Halving, "predictor": lambda n: made.append(n) or nn.Linear(n, n)}
    metrics = train(
        conv_net(), blobs(), {"mixing": own, "runtime.groups": 2, "runtime.split": [2, 6]}
    ).metrics
    assert made == [4] and metrics[1]["lambda"] == {"block1": 0.225}


@pytest.mark.slow
@pytest.mark.extra
def test_resnet_18_in_three_groups_learns_asynchronously(train):
    from torchvision.models import resnet18

    torch.manual_seed(0)
    *trunk, head = resnet18(num_classes=3).children()
    labels = torch.arange(192) % 3
    images = torch.randn(192, 3, 16, 16) + torch.eye(3)[labels][:, :, None, None] / 2
    task = decoupled.Supervised(
        TensorDataset(images[:128], labels[:128]), test=TensorDataset(images[128:], labels[128:])
    )
    settings = {
        "steps": 32,
        "schedule.lag": 1,
        "runtime.kind": "zmq",
        "checkpoint.every": 0,
        "optimiser.lr": 3e-4,
        "mixing.controller": "calibrated",
    }
    result = train([*trunk, nn.Flatten(), head], task, settings)
    assert result.summary["final_score"] > 0.8 and result.metrics[-1]["lag"]["group0"] == 3
    assert not torch.equal(result.model[0].weight, trunk[0].weight)
