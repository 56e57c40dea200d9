"""A resume goes on with the run that was saved, or changes nothing."""

import json
import shutil
import socket

import gymnasium as gym
import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

import decoupled
from decoupled.checkpoint.folder import RunFolder
from decoupled.errors import InputError
from tests.checkpoint.test_resume import Notes
from tests.fuzz import STORED
from tests.helpers import bits, small, train
from tests.toys import Countdown, conv_net


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def require_refusal(folder, words, attempt):
    before = contents(folder)
    with pytest.raises(InputError, match=words):
        attempt()
    assert contents(folder) == before


def network(width=6, activation=nn.Tanh, frozen=False, dropout=0.1, extra=()):
    first = nn.Linear(4, width).requires_grad_(not frozen)
    return nn.Sequential(first, activation(), nn.Dropout(dropout), *extra, nn.Linear(width, 2))


def points(count=40, shift=0):
    x = torch.randn(count, 4, generator=torch.Generator().manual_seed(1)) + shift
    return decoupled.Supervised(TensorDataset(x, (x[:, 0] > 0).long()))


def fit(folder, model, task, steps):
    settings = {"steps": steps, "task.batch": 4}
    return decoupled.train(model, task, settings, run_dir=folder, resume=True, progress=False)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"width": 7}, r"0\.weight: \[7, 4\] float32, not \[6, 4\] float32"),
        ({"activation": nn.ReLU}, r"ReLU\(\), not Tanh\(\)"),
        ({"frozen": True}, "frozen"),
        ({"dropout": 0.5}, "p=0.5"),
        ({"extra": [nn.Identity()]}, "model has changed"),
    ],
    ids=str,
)
def test_another_model_is_refused_but_other_initial_values_are_not(tmp_path, change, words):
    fit(tmp_path, network(), points(), 2)
    require_refusal(tmp_path, words, lambda: fit(tmp_path, network(**change), points(), 4))
    assert fit(tmp_path, network(), points(), 4).summary["resumed_from_step"] == 2


@pytest.mark.parametrize("change", [{"count": 41}, {"shift": 1}], ids=str)
def test_other_data_is_refused(tmp_path, change):
    fit(tmp_path, network(), points(), 2)
    require_refusal(tmp_path, "data has", lambda: fit(tmp_path, network(), points(**change), 4))


def test_another_environment_is_refused(tmp_path):
    class Wider(Countdown):
        observation_space = gym.spaces.Box(-99, 99, (1,))

    def play(kind, steps):
        return fit(tmp_path, nn.Linear(6, 3), decoupled.Episodes(lambda: kind()), steps)

    play(Countdown, 1)
    require_refusal(tmp_path, "Wider, not Countdown; its observations", lambda: play(Wider, 2))
    assert play(Countdown, 2).summary["resumed_from_step"] == 1


def test_format_1_refuses_a_model_that_its_tensors_do_not_fit(tmp_path, monkeypatch):
    run = RunFolder(shutil.copytree(STORED / "modules", tmp_path / "run"))
    model = conv_net(0.3)
    del model[5:]
    model.extend([nn.Linear(64, 9), nn.BatchNorm1d(9), nn.Linear(9, 3)])
    monkeypatch.setattr(run.config().model.kind.replace(":", "."), lambda: model)
    require_refusal(
        run.path, r"block5: \[9, 64\]", lambda: train(run.config(), run.path, resume=True)
    )


@pytest.mark.parametrize("cause", ["checkpoints", "summary", "gap", "short", "lag", "port"])
def test_a_refusal_changes_nothing_whatever_its_cause(tmp_path, cause):
    run, record = tmp_path / "run", tmp_path / "record" / "order.jsonl"
    train(small(steps=4), run)
    changes, words = (
        {"schedule__order": "replay", "schedule__record": str(record)},
        "schedule.record",
    )
    with socket.create_server(("127.0.0.1", 0)) as taken:
        if cause == "checkpoints":
            next(run.glob("checkpoints/*/head.safetensors")).write_bytes(b"")
            changes, words = {}, "every checkpoint .* damaged .*head"
        elif cause == "summary":
            (run / "summary.json").write_text('{"format": 99}')
            changes, words = {}, "format 99"
        elif cause == "port":
            address = f"tcp://127.0.0.1:{taken.getsockname()[1]}"
            changes = {"runtime__address": address, "runtime__key_file": str(tmp_path / "key")}
            words = "cannot listen"
        else:
            own = {"short": {"steps": 6}, "lag": {"schedule__lag": 0}}.get(cause, {})
            train(small(schedule__order="eager", **own), record.parent)
            lines = record.read_text().splitlines(keepends=True)
            if cause == "gap":
                record.write_text("".join([*lines[:20], "?\n", *lines[21:]]))
            if cause == "lag":
                rows = (json.loads(line) | {"late": 0} for line in lines)
                record.write_text("".join(json.dumps(row) + "\n" for row in rows))
        config = small(runtime__kind="zmq", **changes)
        require_refusal(run, words, lambda: train(config, run, resume=True))


def test_a_new_run_that_is_refused_leaves_no_folder(tmp_path):
    require_refusal(tmp_path, "groups", lambda: train(small(runtime__groups=9), tmp_path / "run"))


@pytest.mark.parametrize(
    "name",
    [
        "config.toml",
        "metrics.jsonl",
        "summary.json",
        "processes.json",
        "timeline.json",
        "order.jsonl",
    ],
)
def test_a_file_that_is_not_ours_is_not_replaced(tmp_path, name):
    (tmp_path / name).write_text("steps = 3\n")
    config = small(log__timeline=True, schedule__order="eager")
    require_refusal(tmp_path, f"{name} is not from", lambda: train(config, tmp_path, resume=True))


def test_strangers_outlive_a_run_and_its_resume(tmp_path):
    train(small(steps=2), tmp_path)
    names = ["step-best/x", "step-9", "step-000000002.bak/x", "partial/x", "step-000000002/x"]
    strangers = [tmp_path / "checkpoints" / name for name in [*names, "step-000000001/x"]]
    strangers += [tmp_path / "order.jsonl", tmp_path / "timeline.json"]
    for path in strangers:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    (tmp_path / "checkpoints/step-000000004").mkdir()
    (tmp_path / "checkpoints/step-000000004/x").write_text("mine")
    summary = train(small(checkpoint__every=2, checkpoint__keep=2), tmp_path, resume=True)
    assert summary["resumed_from_step"] == 2
    strangers.append(tmp_path / "checkpoints/step-000000004.set-aside-1/x")
    assert {path.read_text() for path in strangers} == {"mine"}
    assert sorted(p.parent.name[-2:] for p in tmp_path.rglob("manifest.json")) == ["10", "12"]
    timed = small(log__timeline=True)
    require_refusal(tmp_path, "timeline.json", lambda: train(timed, tmp_path, resume=True))


@pytest.mark.parametrize(("before", "after"), [(0, 1), (1, 0)])
def test_auto_keeps_the_saved_controller_at_another_lag(tmp_path, before, after):
    automatic = {"mixing__controller": "auto"}
    train(small(steps=4, schedule__lag=before, **automatic), tmp_path)
    chosen = RunFolder(tmp_path).config().mixing.controller
    train(small(schedule__lag=after, **automatic), tmp_path, resume=True, callback=(n := Notes()))
    assert RunFolder(tmp_path).config().mixing.controller == chosen != "auto"
    assert f"schedule.lag = {after}, not {before}" in n.text


def test_auto_keeps_the_saved_split_and_kernel(tmp_path):
    chosen = {"runtime__split": [1, 2, 1], "runtime__kernel": "torch"}
    train(small(steps=4, **chosen), tmp_path)
    summary = train(small(), tmp_path, resume=True)
    assert (summary["split"], summary["weights_sha256"]) == ([1, 2, 1], bits(small(**chosen)))


def test_a_measured_split_is_not_measured_again(tmp_path, monkeypatch):
    first = train(small(steps=4, runtime__balance="measured"), tmp_path)
    monkeypatch.delattr("decoupled.launcher.preparation.measure_blocks")
    assert (
        train(small(runtime__balance="measured"), tmp_path, resume=True)["split"] == first["split"]
    )


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    train(small(steps=1), "~/run")
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
