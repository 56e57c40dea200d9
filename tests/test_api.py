"""Users' own models and tasks."""

import copy
import io
import sys

import pytest
import torch

import decoupled
from decoupled.checkpoint.folder import RunFolder
from tests.helpers import ROOT, as_flags, command, extra, finish
from tests.splitting.plain import BLOBS


def test_the_public_names_are_these():
    names = "Controller DecoupledError Episodes Evidence InputError Policy Recurrent Reply Result"
    names += " Rule SparseNet Stash Supervised __version__ load load_policy train"
    assert decoupled.__all__ == names.split() and all(
        getattr(decoupled, n) for n in decoupled.__all__
    )


@pytest.mark.slow
@pytest.mark.extra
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


# The other one downloads a model.
EXAMPLES = sorted(path for path in ROOT.glob("docs/examples/*.py") if path.stem != "fine_tune")
EXAMPLES = [p if p.stem.startswith(("custom", "recurrent")) else extra(p) for p in EXAMPLES]


@pytest.mark.slow
@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.stem)
def test_each_example_runs_and_learns(tmp_path, script):
    done = finish([sys.executable, script], cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout.split()[-1]) > 0.8
