"""Run folders that releases wrote. They must never be made again."""

import json
import shutil

import pytest
import safetensors.torch
import torch

from decoupled.checkpoint.folder import RunFolder
from tests.fuzz import STORED
from tests.helpers import train


@pytest.mark.parametrize("name", ["digits", "escape", "modules"])
def test_a_finished_run_of_format_1_opens_and_goes_on(tmp_path, name):
    run = RunFolder(shutil.copytree(STORED / name, tmp_path / name))
    stored, steps = run.weights(), run.summary()["steps"]
    train(run.config(), run.path, resume=True)
    torch.testing.assert_close(run.weights(), stored, atol=1e-3, rtol=0)
    summary = train(run.config({"steps": steps + 3}), run.path, resume=True)
    assert (summary["resumed_from_step"], len(run.metrics())) == (steps, steps + 3)


INTERRUPTED = [
    *(("format-1", name) for name in ["bandit", "episodes", "padded", "modules"]),
    *(("format-2", name) for name in ["corrected", "ppo", "traced", "accumulated"]),
]
# A bias before a batch norm, or on attention's keys, has a gradient of zero. Adam then follows the
# rounding errors, which differ from processor to processor.
ROUNDING_ONLY = {
    "corrected": {f"layer{k}/qkv.bias" for k in range(3)},
    "accumulated": {"block0/0.bias", "block1/1.running_mean"}
    | {"block5/5.bias", "block6/6.running_mean"},
}


@pytest.mark.parametrize(("release", "name"), INTERRUPTED)
@pytest.mark.parametrize("kind", ["sim", "zmq"])
def test_an_interrupted_run_ends_as_its_release_ended_it(tmp_path, release, name, kind):
    """Each has batches in flight. The tolerance allows for another processor's rounding."""
    stored = STORED.with_name(release)
    run = RunFolder(shutil.copytree(stored / f"{name}-interrupted", tmp_path / name))
    stopped = run.summary()["steps"]
    summary = train(run.config({"runtime.kind": kind}), run.path, resume=True)
    assert (summary["status"], summary["resumed_from_step"]) == ("finished", stopped)
    found = safetensors.torch.load_file(run / "weights.safetensors")
    expected = safetensors.torch.load_file(stored / "unbroken" / f"{name}.safetensors")
    assert found.keys() == expected.keys()
    # Its int8 links have since come to round more finely.
    tolerance = 1e-2 if name == "accumulated" else 1e-4
    skipped = {"seconds", *(["trust", "explained", "lambda"] if name == "accumulated" else [])}
    for key in expected.keys() - ROUNDING_ONLY.get(name, set()):
        torch.testing.assert_close(found[key], expected[key], atol=tolerance, rtol=0)
    lines = (stored / "unbroken" / f"{name}.jsonl").read_text().splitlines()
    for row, expected in zip(run.metrics(), map(json.loads, lines), strict=True):
        for key in expected.keys() - skipped:
            assert row[key] == pytest.approx(expected[key], abs=max(tolerance, 1e-3)), (
                row["step"],
                key,
            )
