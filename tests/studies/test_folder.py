"""A study's folder through edits, other studies and other people's files."""

import json
import shutil

import pytest

from decoupled.errors import InputError, RunError
from decoupled.report.gathering import gather
from tests.helpers import small_settings
from tests.studies.helpers import ignore, place, rows_of, run

LAGS = "config = 'digits'\nset.mixing.controller = 'auto'\ngrid.schedule.lag = [0, 1]\n"
SMALL = small_settings("digits", steps=4, task__eval_every=2)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    run(folder := tmp_path_factory.mktemp("study"), LAGS, changes=SMALL)
    return folder


@pytest.fixture
def done(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "moved")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_no_two_cells_share_a_folder_and_each_keeps_its_own(tmp_path):
    labels = ["a b", "a-b", "A-B", "a/b", ".", "..", "", "x" * 300, "x" * 301, "方法", "手法"]
    methods = [f"[methods.{json.dumps(label)}]" for label in labels]
    methods.append("[methods.m]\ngrid.task.env_kwargs.size = [1, '1']")
    methods.append("[methods.'m_size=1']")
    placed = place(tmp_path, "\n".join(methods))
    assert len({name.lower() for name in placed}) == 14
    assert all(len(name) < 255 and "/" not in name and name[0] not in ".-" for name in placed)
    assert place(tmp_path, "\n".join(reversed(methods))) == placed


def test_a_listing_without_the_newer_keys_still_finds_its_runs(done):
    (done / "out/study_lag=1_seed=0").rename(done / "out/elsewhere")
    runs = [
        {"run": name, "method": "study", "seed": 0, "point": {"schedule.lag": lag}}
        for lag, name in enumerate(["study_lag=0_seed=0", "elsewhere"])
    ]
    (done / "out/study.json").write_text(json.dumps({"format": 1, "runs": runs}))
    assert run(done, LAGS, changes=SMALL) == []
    assert [row["run"] for row in rows_of(done / "out")] == ["study_lag=0_seed=0", "elsewhere"]


def test_the_table_and_the_user_learn_what_auto_chose(done):
    notes = []
    assert run(done, LAGS, changes=SMALL, note=notes.append) == []
    rows = rows_of(done / "out")
    assert [row["controller"] for row in rows] == ["paper", "calibrated"]
    assert "paper for study, schedule.lag = 0; calibrated for study, schedule.lag = 1" in notes[0]
    gather([done / "out"], notes.append)
    assert "auto chose paper in study; calibrated in study" in notes[1]


def test_the_table_takes_its_numbers_from_the_summary(done):
    path = done / "out/study_lag=0_seed=0/summary.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"final_loss": 0.25, "env_steps": 7}))
    run(done, LAGS, changes=SMALL)
    first = rows_of(done / "out")[0]
    assert (first["final_loss"], first["env_steps"]) == ("0.25", "7")


@pytest.mark.parametrize(
    "change",
    [
        {"runtime.groups": 2},
        {"runtime.split": [2, 1, 1]},
        {"runtime.kernel": "torch"},
        {"runtime.kind": "zmq"},
        {"task.eval_every": 1},
        {"task.eval_samples": 9},
        {"schedule.early": False},
        {"mixing.controller": "none"},
        {"steps": 2},
        {"steps": 8},
    ],
    ids=str,
)
def test_a_finished_run_never_stands_for_other_settings(done, change):
    before = contents(done / "out")
    with pytest.raises(InputError, match=f"other settings: now {next(iter(change))} ="):
        place(done, LAGS, SMALL | change)
    assert contents(done / "out") == before


def test_auto_does_not_stand_for_a_controller_that_was_named(tmp_path):
    run(tmp_path, "config = 'digits'", changes=SMALL | {"mixing.controller": "paper"})
    with pytest.raises(InputError, match=r"now mixing\.controller"):
        place(tmp_path, "config = 'digits'", SMALL | {"mixing.controller": "auto"})


def test_more_steps_go_on_from_a_checkpoint_and_hide_the_shorter_result(tmp_path):
    text = "config = 'digits'\nset.checkpoint.every = 100"
    run(tmp_path, text, changes=SMALL)
    run(tmp_path, text, slice(1, None, 2), SMALL | {"steps": 6})
    (row,) = rows_of(tmp_path / "out")
    assert (row["status"], row["final_score"]) == ("unfinished", "")
    with pytest.raises(InputError, match="has a score yet"):
        gather([tmp_path / "out"], ignore)
    run(tmp_path, text, changes=SMALL | {"steps": 6})
    assert rows_of(tmp_path / "out")[0]["samples"] == "54"


def test_a_dropped_cell_leaves_the_table_and_can_come_back(done):
    notes = []
    run(done, LAGS.replace("[0, 1]", "[1.0]"), changes=SMALL, note=notes.append)
    assert [row["schedule.lag"] for row in rows_of(done / "out")] == ["1"]
    assert "study_lag=0_seed=0" in notes[0] and len(gather([done / "out"], ignore)) == 1
    assert run(done, LAGS, changes=SMALL | {"log.timeline": True}) == []


def test_another_study_is_refused_but_a_renamed_file_is_not(done):
    with pytest.raises(InputError, match=r"holds another study \(../study.toml\)"):
        place(done, "config = 'digits'", SMALL, name="other")
    assert len(place(done, LAGS + "[methods.study]", SMALL, name="renamed")) == 2


@pytest.mark.parametrize("name", ["results.csv", "study.json", "study_seed=0/metrics.jsonl"])
def test_a_users_file_is_never_overwritten(tmp_path, name):
    (path := tmp_path / "out" / name).parent.mkdir(parents=True)
    path.write_text('{"mine": 1}')
    with pytest.raises(InputError, match=name.partition("/")[0]):
        run(tmp_path, "config = 'digits'", changes=SMALL)
    assert path.read_text() == '{"mine": 1}'


def test_close_values_have_their_own_rows_and_a_refused_run_its_error(tmp_path):
    text = "config = 'digits'\ngrid.optimiser.lr = [0.10000001, 0.1]\nset.runtime.groups = 50"
    with pytest.raises(RunError, match="2 of 2"):
        run(tmp_path, text, changes=SMALL)
    rows = rows_of(tmp_path / "out")
    assert [row["optimiser.lr"] for row in rows] == ["0.10000001", "0.1"]
    assert all(row["status"] == "failed" and "blocks" in row["error"] for row in rows)
