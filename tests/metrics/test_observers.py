import json
import os
import signal

import pytest

from decoupled.checkpoint.folder import RunFolder
from tests.helpers import bits, small, train

runtimes = pytest.mark.parametrize("kind", ["sim", "zmq", "torch"])


@runtimes
def test_an_observer_sees_every_row_here(tmp_path, kind):
    rows = []
    observers = [dict.clear, rows.append, lambda row: 17]
    train(small(runtime__kind=kind, task__eval_every=5), tmp_path, observers=observers)
    assert rows == RunFolder(tmp_path).metrics() and len(rows) == 12
    train(small(runtime__kind=kind, steps=15), tmp_path, resume=True, observers=observers)
    assert [row["step"] for row in rows] == list(range(1, 16))


@runtimes
def test_true_finishes_the_run_at_that_evaluation(kind):
    config = small(runtime__kind=kind, steps=1000, task__eval_every=5, schedule__lag=1)
    summary = train(config, observers=[lambda row: "score" in row and row["step"] > 5])
    assert (summary["status"], summary["steps"]) == ("finished", 10)
    assert summary["weights_sha256"] == bits(small(steps=10, schedule__lag=1))


@runtimes
def test_an_observers_exception_leaves_a_checkpoint_and_reaches_the_caller(tmp_path, kind):
    with pytest.raises(ZeroDivisionError):
        train(
            small(runtime__kind=kind, steps=30), tmp_path, observers=[lambda r: 1 / (r["step"] - 3)]
        )
    assert RunFolder(tmp_path).summary()["status"] == "interrupted"
    summary = train(small(steps=30), tmp_path, resume=True)
    assert summary["resumed_from_step"] >= 3 and summary["weights_sha256"] == bits(small(steps=30))


def test_a_restart_repeats_no_row(tmp_path):
    steps = []

    def kill_a_group(row):
        steps.append(row["step"])
        if row["step"] == 7:
            os.kill(json.loads((tmp_path / "processes.json").read_text())["group1"], signal.SIGKILL)

    config = small(runtime__kind="zmq", checkpoint__every=5, steps=14)
    assert train(config, tmp_path, observers=[kill_a_group])["restarts"] == 1
    assert steps == list(range(1, 15))


@pytest.mark.parametrize("lag", [0, 2])
def test_true_between_evaluations_ends_every_runtime_at_the_same_step(lag):
    changes = {"steps": 1000, "schedule__lag": lag}
    first, second = (
        train(small(runtime__kind=kind, **changes), observers=[lambda row: row["step"] == 3])
        for kind in ("sim", "zmq")
    )
    assert first["steps"] == second["steps"] == 3 + 3 * lag + 2
    assert first["weights_sha256"] == second["weights_sha256"]
