"""Every reader uses the newest whole state, and damage costs only what is damaged."""

import shutil
import tracemalloc

import pytest
import safetensors.torch
import torch

from decoupled.checkpoint.files import keep_lines
from decoupled.checkpoint.folder import RunFolder
from decoupled.errors import InputError
from decoupled.studies.evaluation import Evaluator
from tests.checkpoint.test_resume import Notes
from tests.fuzz import STORED
from tests.helpers import bits, small, train

SYNCHRONOUS = {"schedule__lag": 0}  # so that a checkpoint has the final weights
DEEP = "[" * 100_000


def require_equal(weights, expected):
    torch.testing.assert_close(weights, expected, atol=0, rtol=0)


def test_a_resume_leaves_no_stale_weights_and_a_checkpoint_stands_in(tmp_path):
    run, notes = RunFolder(tmp_path / "run"), []
    train(small(steps=3, **SYNCHRONOUS), run.path)
    stale = (run / "weights.safetensors").read_bytes()
    with pytest.raises(ZeroDivisionError):
        config = small(task__eval_every=6, **SYNCHRONOUS)
        train(config, run.path, resume=True, observers=[lambda row: 1 / (row["step"] - 6)])
    assert not (run / "weights.safetensors").exists()
    train(small(steps=6, **SYNCHRONOUS), tmp_path / "six")
    require_equal(run.weights(notes.append), RunFolder(tmp_path / "six").weights())
    (run / "weights.safetensors").write_bytes(stale)
    require_equal(run.weights(notes.append), RunFolder(tmp_path / "six").weights())
    assert ["checkpoint of step 6" in note for note in notes] == [True, True]


@pytest.mark.parametrize("damage", ["flip", "cut", "another run's"])
def test_damaged_weights_are_named_and_never_used(tmp_path, damage):
    run, notes = RunFolder(tmp_path / "run"), []
    train(small(steps=3, **SYNCHRONOUS), run.path)
    train(small(steps=3, seed=1), tmp_path / "other")
    expected, data = run.weights(), (run / "weights.safetensors").read_bytes()
    other = (tmp_path / "other/weights.safetensors").read_bytes()
    damaged = {"flip": data[:-1] + bytes([data[-1] ^ 1]), "cut": data[:99]}.get(damage, other)
    (run / "weights.safetensors").write_bytes(damaged)
    require_equal(run.weights(notes.append), expected)
    assert "weights.safetensors is damaged" in notes[0]
    shutil.rmtree(run / "checkpoints")
    with pytest.raises(InputError, match="damaged"):
        run.weights()


def test_weights_of_the_first_release_are_checked_against_their_sha(tmp_path, recwarn):
    path = shutil.copytree(STORED / "digits", tmp_path / "run") / "weights.safetensors"
    Evaluator(path.parent, {})
    assert not recwarn
    tensors = safetensors.torch.load(path.read_bytes())
    tensors["layer1/neurons"] += 1
    safetensors.torch.save_file(tensors, path)
    Evaluator(path.parent, {})
    assert "using the checkpoint" in str(recwarn.pop().message)


@pytest.mark.parametrize("line", ["{", "7", '{"step": "x"}', "\0\xff", DEEP], ids=len)
def test_a_damaged_line_costs_only_itself(tmp_path, line):
    run, notes = RunFolder(tmp_path), Notes()
    train(small(steps=5), tmp_path)
    lines = (run / "metrics.jsonl").read_text().splitlines()
    (run / "metrics.jsonl").write_text("\n".join([lines[0], line, *lines[2:], '{"step": 6, "sa']))
    assert [row["step"] for row in run.metrics(notes.note)] == [1, 3, 4, 5]
    with pytest.warns(UserWarning, match="damaged line 2 of"):
        train(small(steps=7), tmp_path, resume=True)
    assert [row["step"] for row in run.metrics()] == [1, 3, 4, 5, 6, 7]
    assert notes.text.count("damaged line 2 of") == 1


@pytest.mark.parametrize("name", ["config.toml", "summary.json"])
def test_a_damaged_config_or_summary_costs_no_weights_and_no_resume(tmp_path, name):
    train(small(steps=5), tmp_path)
    expected = RunFolder(tmp_path).weights()
    (tmp_path / name).write_text(DEEP)
    require_equal(RunFolder(tmp_path).weights(), expected)
    assert bits(small(), folder=tmp_path, resume=True) == bits(small())


@pytest.mark.parametrize("text", [DEEP, "[" * 500 + "]" * 500], ids=len)
def test_deeply_nested_json_is_named(tmp_path, text):
    (tmp_path / "summary.json").write_text(text)
    with pytest.raises(InputError, match=r"summary\.json: it is nested too deeply"):
        RunFolder(tmp_path).summary()


def test_a_long_log_is_cut_back_without_being_held_in_memory(tmp_path):
    lines = [f'{{"step": {step}, "words": "{"x" * 1000}"}}\n' for step in range(5000)]
    (path := tmp_path / "metrics.jsonl").write_text("".join(lines))
    tracemalloc.start()
    keep_lines(path, 4000, print)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500_000 and path.read_text() == "".join(lines[:4000])
