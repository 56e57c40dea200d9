"""Users' own models and tasks."""

import copy
import io
import sys

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

import decoupled
from decoupled.checkpoint.folder import RunFolder
from decoupled.config import load_config
from decoupled.config.factories import lending
from decoupled.pipeline import messages as m
from decoupled.pipeline.job import make_job
from decoupled.pipeline.stash import Stash
from decoupled.tasks.factory import make_task
from tests.helpers import CPU, ROOT, as_flags, command, finish, run_groups
from tests.toys import Recall, blobs, conv_net

BLOBS = {"steps": 10, "task.batch": 16, "runtime.groups": 3, "runtime.device": "cpu"}


@pytest.fixture
def train(tmp_path):
    folders = (tmp_path / str(k) for k in range(99))
    return lambda model, task, settings: decoupled.train(
        model, task, BLOBS | settings, run_dir=next(folders), progress=False
    )


def ordinary_loop(model, given, make_optimiser, steps=10):
    """On the batches that a run sees. Every fourth is short."""
    with lending({"task.kind": lambda: given}) as named:
        task = make_task(load_config(None, BLOBS | named))
    model = copy.deepcopy(model)
    optimiser = make_optimiser(model.parameters())
    for step in range(steps):
        inputs, targets = task.batch(step)
        optimiser.zero_grad()
        given.loss(model(inputs if len(inputs) > 1 else inputs[0]), targets).backward()
        optimiser.step()
    return model


def assert_same(trained, expected):
    torch.testing.assert_close(trained.state_dict(), expected.state_dict(), atol=0, rtol=0)


def test_the_public_names_are_these():
    names = "Controller DecoupledError Episodes Evidence InputError Result SparseNet Supervised"
    names += " __version__ train"
    assert decoupled.__all__ == names.split() and all(
        getattr(decoupled, n) for n in decoupled.__all__
    )


@pytest.mark.parametrize("kind", ["sim", "zmq", "torch"])
def test_lag_0_with_no_predictor_is_an_ordinary_loop(train, kind):
    model = conv_net()
    model[5].weight.requires_grad_(False)
    untouched = copy.deepcopy(model)
    result = train(model, blobs(), {"runtime.kind": kind, "mixing.controller": "none"})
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
    result = train(modules, task, {"runtime.kind": "zmq", "mixing.controller": "none"})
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


def tied_model():
    first, second = nn.Linear(72, 72), nn.Linear(72, 72)
    second.weight = first.weight
    return nn.Sequential(nn.Flatten(), first, nn.Tanh(), second, nn.Linear(72, 3))


def test_a_shared_parameter_works_within_a_group_and_is_refused_across_two(train):
    model = tied_model()
    result = train(model, blobs(), {"mixing.controller": "none"})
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
            lambda: [nn.Flatten(2), nn.LSTM(36, 3)],
            blobs,
            {"runtime.groups": 1},
            "only a tensor or a flat tuple",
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
    }
    result = train([*trunk, nn.Flatten(), head], task, settings)
    assert result.summary["final_score"] > 0.8 and result.metrics[-1]["lag"]["group0"] == 3
    assert not torch.equal(result.model[0].weight, trunk[0].weight)


def test_a_config_names_the_users_factories_for_every_command(tmp_path):
    own = {
        "model.kind": "tests.toys:dropout_net",
        "task.kind": "tests.toys:blobs",
        "runtime.groups": 2,
    }
    (config := tmp_path / "own.toml").write_text("\n".join(as_flags(BLOBS | own)[1::2]))
    (study := tmp_path / "study.toml").write_text('config = "own.toml"\ngrid.schedule.lag = [0, 1]')
    commands = [
        ["train", config, "--run-dir", tmp_path / "run"],
        ["diagnose", tmp_path / "run", "--batches", 3],
        ["study", study, "--run-dir", tmp_path / "study"],
        [
            "bench",
            "checkpoints",
            "--config",
            config,
            "--repeats",
            1,
            "--run-dir",
            tmp_path / "bench",
        ],
    ]
    for words in commands:
        done = finish(command(*words))
        assert done.returncode == 0, done.stderr
    assert (
        RunFolder(tmp_path / "study" / "study_lag=0_seed=0").summary()["final_score"]
        == RunFolder(tmp_path / "run").summary()["final_score"]
    )


def test_sparsenet_as_a_module_gives_true_gradients_without_predictors():
    sizes = {"layers": 2, "width": 3, "neuron_dim": 2, "slots": 2, "parents": 2}
    net = decoupled.SparseNet(5, 2, {"model": sizes, "mixing.controller": "none"}).double()
    x = torch.randn(3, 5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda x, head: torch.func.functional_call(net, {"weights.head": head}, x),
        (x, net.weights["head"]),
    )


def test_sparsenet_as_a_module_mixes_and_its_state_dict_is_whole():
    def make(seed, controller="paper"):
        return decoupled.SparseNet(
            64,
            3,
            {"seed": seed, "model.width": 8, "model.layers": 2, "mixing.controller": controller},
        )

    def gradient(net):
        net.zero_grad()
        net(x).square().mean().backward()
        return net.weights["layer0"].grad

    x, net, other, file = torch.randn(7, 64), make(0), make(1), io.BytesIO()
    assert (
        not torch.allclose(gradient(net), gradient(make(0, "none")))
        and net.lambdas()["layer0"] != 0.9
    )
    torch.save(net.state_dict(), file)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    twin = copy.deepcopy(net)
    assert torch.equal(gradient(other), expected := gradient(net)) and torch.equal(
        gradient(twin), expected
    )


@pytest.mark.parametrize(
    "script", sorted((ROOT / "docs" / "examples").glob("*.py")), ids=lambda path: path.stem
)
def test_each_example_runs_and_learns(tmp_path, script):
    done = finish([sys.executable, script], cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout.split()[-1]) > 0.8


def test_a_script_runs_under_torchrun(tmp_path):
    script = ROOT / "docs" / "examples" / "custom_controller.py"
    done = finish([*command(ranks=3)[:5], script], cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    (folder,) = (tmp_path / "runs").iterdir()
    assert RunFolder(folder).config().runtime.kind == "torch" and done.stdout.count("accuracy") == 3
