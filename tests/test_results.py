"""What `decoupled.train` hands back, and `decoupled.load`."""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import pytest
import torch
from torch.utils.data import TensorDataset

import decoupled
from decoupled.checkpoint.folder import RunFolder
from decoupled.tasks.factory import make_task
from tests import toys
from tests.fuzz import STORED
from tests.helpers import ROOT, command, extra, finish, small, train
from tests.plain import X, Y, assert_same, loop, network, run

TASK = decoupled.Supervised(TensorDataset(X, Y))


def test_every_public_name_has_a_docstring_and_is_in_the_manual():
    manual = (ROOT / "docs" / "api.md").read_text()
    for name in decoupled.__all__:
        assert getattr(decoupled, name).__doc__ and f"`{name}" in manual


@pytest.mark.parametrize("kind", ["sim", "zmq"])
def test_a_callback_sees_each_row_here_and_ends_the_run(kind):
    rows = []
    callbacks = [rows.append, lambda row: "score" in row]
    result = run(network(), TASK, {"runtime.kind": kind, "task.eval_every": 3}, callbacks=callbacks)
    assert [row["step"] for row in rows] == [1, 2, 3] and result.summary["status"] == "finished"
    assert_same(result.model, loop(network(), steps=3))


def test_load_fills_the_users_model(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    result, model = run(network(), TASK, run_dir="~/run"), network()
    assert result.run_dir == tmp_path / "run" and decoupled.load("~/run", model) is model
    assert_same(model, loop(network()))
    for other, words in [(None, "give its `model`"), (network(4), "2.weight")]:
        with pytest.raises(decoupled.InputError, match=words):
            decoupled.load("~/run", other)


def test_load_makes_the_model_that_a_config_names(tmp_path):
    folder = RunFolder(shutil.copytree(STORED / "modules", tmp_path / "run"))
    saved = {key: x for block in folder.weights().values() for key, x in block.items()}
    torch.testing.assert_close(decoupled.load(folder.path).state_dict(), saved, atol=0, rtol=0)


@pytest.mark.parametrize("kind", ["sparse", "dense"])
def test_a_loaded_built_in_network_has_the_runs_score(tmp_path, kind):
    config = small(task__kind="supervised", model__kind=kind, mixing__head="none")
    summary, model = train(config, tmp_path), decoupled.load(tmp_path)
    trials = make_task(config).trials(config.steps, 50)
    pairs = [(batch.inputs.tensors[0], batch.targets.tensors[0]) for batch in trials]
    hits = torch.cat([model(x).argmax(1) == y for x, y in pairs])
    assert hits.double().mean().item() == pytest.approx(summary["final_score"])


def test_a_loaded_recurrent_network_remembers(tmp_path):
    model = decoupled.load(shutil.copytree(STORED / "escape", tmp_path / "run"))
    x = torch.randn(3, 2, model.embed.weight0.shape[1])
    whole = model(x)
    torch.testing.assert_close(whole[0], model(x[0]))
    assert not torch.allclose(whole[1], model(x[1]))


def test_a_temporary_folder_outlives_a_failure_only_if_it_can_be_resumed(tmp_path, monkeypatch):
    def fail(row):
        raise OSError("the user's logger")

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(decoupled.InputError):
        run(toys.conv_net(), TASK)
    assert not list(tmp_path.glob("decoupled-run-*"))
    with pytest.raises(OSError, match="resume=True"):
        run(network(), TASK, callbacks=[fail])
    (folder,) = tmp_path.glob("decoupled-run-*")
    assert_same(run(network(), TASK, run_dir=folder, resume=True).model, loop(network()))


SCRIPT = """
import json, os, torch, decoupled
task = decoupled.Supervised([(torch.ones(2), 1)])
result = decoupled.train(torch.nn.Linear(2, 2), task, {"steps": 2}, progress=False)
seen = str(result.run_dir), (result.run_dir / "config.toml").exists()
os.write(1, f"{json.dumps(seen)}\\n".encode())
"""


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [0, extra(2)])
def test_no_folder_appears_unasked(tmp_path, ranks):
    (tmp_path / "script.py").write_text(SCRIPT)
    python = command(ranks=ranks)[:5] if ranks else [sys.executable]
    done = finish([*python, "script.py"], cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    lines = done.stdout.splitlines()
    folder, was_there = json.loads(lines[0])
    assert lines == lines[:1] * max(ranks, 1) and was_there and not Path(folder).exists()
    assert [path.name for path in tmp_path.iterdir()] == ["script.py"]
