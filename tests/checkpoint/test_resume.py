import json
import re

import pytest
import torch

from decoupled.blocks.block import BlockState
from decoupled.checkpoint.folder import RunFolder
from decoupled.checkpoint.store import read_checkpoint
from decoupled.errors import FatalError, InputError
from decoupled.metrics.callbacks import Callback
from decoupled.pipeline.serialisation import unpack_state
from tests.helpers import bits, extra, run_groups, small, train

both_tasks = pytest.mark.parametrize("name", ["digits", "escape"])


class Notes(Callback):
    def __init__(self):
        self.text = ""

    def note(self, text):
        self.text += text + "\n"


def timeless(folder):
    return [
        {k: v for k, v in line.items() if k != "seconds"} for line in RunFolder(folder).metrics()
    ]


@pytest.mark.parametrize(
    "changes",
    [
        {"schedule__lag": 0, "mixing__controller": "paper", "mixing__fit": "before"},
        {"schedule__lag": 2, "task__eval_every": 10, "mixing__head": "clusters"},
        {
            "schedule__lag": 2,
            "schedule__early": False,
            "mixing__wake_at": 0.01,
            "runtime__kernel": "torch",
        },
        {"name": "escape", "schedule__lag": 2},
        {
            "name": "escape",
            "schedule__lag": 1,
            "mixing__padded": True,
            "mixing__controller": "paper",
        },
        extra({"name": "escape", "model__kind": "lstm"}),
        {
            "model__kind": "tests.toys:dropout_net",
            "task__kind": "tests.toys:blobs",
            "mixing__head": "none",
        },
    ],
    ids=str,
)
def test_40_steps_equal_20_and_20_more(tmp_path, changes):
    whole = train(small(steps=40, **changes), tmp_path / "whole")
    train(small(steps=20, **changes), tmp_path / "halves")
    halves = train(
        small(steps=40, runtime__kind="zmq", **changes), tmp_path / "halves", resume=True
    )
    assert halves["resumed_from_step"] == 20
    for key in ("weights_sha256", "samples", "mean_score", "final_score"):
        assert halves[key] == whole[key]
    assert timeless(tmp_path / "halves") == timeless(tmp_path / "whole")


@both_tasks
@pytest.mark.parametrize(
    "then",
    [
        {"runtime__groups": 2},
        {"schedule__lag": 0},
        {"runtime__groups": 1, "runtime__kernel": "torch"},
    ],
    ids=str,
)
def test_a_checkpoint_of_four_groups_resumes_otherwise(tmp_path, name, then):
    first = {"model__layers": 3, "runtime__groups": 4, "schedule__lag": 2, "steps": 9}
    train(small(name, **first), tmp_path)
    before = RunFolder(tmp_path).weights()
    train(
        small(name, **first | then), tmp_path, resume=True
    )  # no new step: only the old split's drain
    torch.testing.assert_close(
        RunFolder(tmp_path).weights(), before, atol=1e-4 * ("runtime__kernel" in then), rtol=0
    )
    summary = train(small(name, **first | then | {"steps": 15}), tmp_path, resume=True)
    assert (summary["status"], summary["steps"], summary["resumed_from_step"]) == (
        "finished",
        15,
        9,
    )
    head = unpack_state(
        read_checkpoint(tmp_path / "checkpoints/step-000000015").files["head"], BlockState
    )
    assert min(entry["count"] for entry in head.weights.optimiser.values()) > 10


@pytest.mark.parametrize("damage", ["flip", "cut", "missing", "manifest"])
def test_a_damaged_checkpoint_is_named_and_the_one_before_is_used(tmp_path, damage):
    expected = bits(small(checkpoint__every=2), folder=tmp_path)
    kept = sorted((tmp_path / "checkpoints").iterdir())
    assert [folder.name[-2:] for folder in kept] == ["08", "10", "12"]
    path = kept[-1] / ("manifest.json" if damage == "manifest" else "layer1.safetensors")
    data = path.read_bytes()
    damaged = {
        "flip": data[:-1] + b"?",
        "cut": data[:99],
        "manifest": data.replace(b'"step": 12', b'"step": 11'),
    }
    path.write_bytes(damaged[damage]) if damage in damaged else path.unlink()
    with pytest.warns(UserWarning, match=re.escape(str(path))):
        summary = train(small(checkpoint__every=2), tmp_path, resume=True)
    assert (summary["resumed_from_step"], summary["weights_sha256"]) == (10, expected)
    assert read_checkpoint(kept[-1]).step == 12


def test_resume_starts_afresh_where_there_is_nothing(tmp_path):
    assert bits(small(), folder=tmp_path / "new", resume=True) == bits(small())


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"optimiser__lr": 0.5}, r"optimiser\.lr = 0\.5, not 0\.003"),
        ({"steps": 3}, "already reached 12"),
    ],
)
def test_a_setting_that_does_not_fit_is_named_and_nothing_is_lost(tmp_path, changes, words):
    train(small(), tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    with pytest.raises(InputError, match=words):
        train(small(**changes), tmp_path, resume=True)
    with pytest.raises(InputError, match="already holds a run"):
        train(small(), tmp_path)
    assert before == {path: path.read_bytes() for path in before}


def test_two_runs_cannot_share_a_folder(tmp_path):
    with (
        RunFolder(tmp_path).claimed(small(), resume=False),
        pytest.raises(InputError, match="another run"),
    ):
        train(small(), tmp_path, resume=True)


@both_tasks
@pytest.mark.parametrize("lag", [0, 2])
def test_a_nan_names_its_block(name, lag):
    def poison(blocks):
        next(b for b in blocks if b.name == "layer0").weights.values["neurons"][9] = torch.nan

    step = 1 + lag * (name == "escape")  # a batch of episodes is checked once it has ended
    with pytest.raises(FatalError, match=f"output of layer0 is NaN or infinite at step {step};"):
        run_groups(small(name, schedule__lag=lag), prepare=poison)


def test_a_run_that_diverges_is_not_restarted_and_spoils_no_checkpoint(tmp_path):
    wild = {
        "model__kind": "dense",
        "optimiser__schedule": "tests.toys:explode_at_7",
        "optimiser__kind": "SGD",
    }
    with pytest.raises(FatalError, match=r"(layer\d|head).* step [89]"):
        train(small(runtime__kind="zmq", checkpoint__every=1, **wild), tmp_path)
    assert RunFolder(tmp_path).summary()["restarts"] == 0
    folders = sorted((tmp_path / "checkpoints").iterdir())
    assert folders[-1].name.endswith("7")
    for name in ("layer0", "layer2", "head"):
        values = unpack_state(read_checkpoint(folders[-1]).files[name], BlockState).weights.values
        assert all(value.isfinite().all() for value in values.values())


def test_a_newer_format_is_refused_and_not_passed_over(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("decoupled.checkpoint.store.FORMAT", 99)
        train(small(), tmp_path)
    assert (
        json.loads(next(tmp_path.glob("checkpoints/*/manifest.json")).read_text())["format"] == 99
    )
    with pytest.raises(InputError, match="format 99; upgrade"):
        train(small(), tmp_path, resume=True)
