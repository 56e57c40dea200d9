"""Real processes, sockets and torchrun."""

import json
import os
import signal
import subprocess
import sys

import psutil
import pytest

from decoupled.checkpoint.folder import RunFolder
from decoupled.cli.main import build_parser
from tests.helpers import (
    alive,
    as_flags,
    bits,
    command,
    extra,
    finish,
    free_port,
    reached,
    small,
    small_settings,
    started,
    train,
    train_command,
    wait_for,
)

ENDLESS = {"steps": 10**6, "recovery__max_restarts": 0}
process_runtimes = pytest.mark.parametrize("kind", ["zmq", "torch"])


@pytest.mark.parametrize(
    ("name", "lag"), [extra("digits", 0), ("escape", 1), extra("digits", 2), extra("escape", 0)]
)
def test_all_runtimes_give_the_same_bits(tmp_path, name, lag):
    """Evaluation chunks, and ticks with ever fewer episodes, change the shapes on the links."""
    changes = {"schedule__lag": lag, "task__eval_every": 5, "task__eval_samples": 300}
    expected = train(small(name, **changes))
    done = finish(train_command(name, tmp_path, ranks=4, **changes))
    assert done.returncode == 0, done.stderr
    summaries = [train(small(name, runtime__kind=kind, **changes)) for kind in ("zmq", "torch")]
    for summary in [*summaries, RunFolder(tmp_path).summary()]:
        assert summary["weights_sha256"] == expected["weights_sha256"]
        assert summary["mean_score"] == expected["mean_score"]
        assert summary["usage"]["group1"]["bytes_to_group0"] > 0
    assert RunFolder(tmp_path).config().runtime.kind == "torch"


@process_runtimes
@pytest.mark.parametrize(
    "changes",
    [
        {"name": "escape", "model__kind": "gru"},
        {"name": "escape", "model__kind": "lstm", "task__workers": 2},
        {
            "name": "escape",
            "task__env": "tests.toys:Countdown",
            "task__env_kwargs": {"lengths": [3, 80]},
        },
        {
            "schedule__lag": 0,
            "mixing__fit": "before",
            "mixing__controller": "paper",
            "runtime__groups": 4,
        },
        {"runtime__groups": 1, "runtime__kernel": "torch", "runtime__dtype": "float64"},
    ],
    ids=str,
)
def test_other_networks_cross_processes_unchanged(kind, changes):
    assert bits(small(runtime__kind=kind, **changes)) == bits(small(**changes))


def test_processes_with_threads_are_spawned_and_give_the_same_bits():
    changes = {"runtime__threads": 2, "runtime__groups": 2}
    assert bits(small(runtime__kind="zmq", **changes)) == bits(small(**changes))


def test_zmq_over_encrypted_tcp(tmp_path):
    config = small(runtime__kind="zmq", runtime__address=f"tcp://127.0.0.1:{free_port()}")
    assert bits(config, folder=tmp_path) == bits(small())
    assert (tmp_path / "run.key").stat().st_mode & 0o777 == 0o600


def test_a_busy_cpu_changes_nothing():
    config = small(runtime__kind="zmq", schedule__lag=2, steps=40)
    quiet = bits(config)
    hogs = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(2)]
    try:
        assert bits(config) == quiet
    finally:
        for hog in hogs:
            hog.kill()
            hog.wait()


def test_every_flag_of_train_passes_through_torchrun(tmp_path):
    actions = build_parser()._subparsers._group_actions[0].choices["train"]._actions
    flags = {flag for action in actions for flag in action.option_strings} - {"-h", "--help"}
    assert flags == {"--set", "--run-dir", "--resume"}
    train(small(steps=4, runtime__groups=1), tmp_path)
    settings = small_settings("digits", steps=7)
    done = finish(
        command("train", "digits", "--run-dir", tmp_path, "--resume", *as_flags(settings), ranks=2)
    )
    summary = RunFolder(tmp_path).summary()
    assert (done.returncode, summary["steps"], summary["resumed_from_step"]) == (0, 7, 4), (
        done.stderr
    )


@pytest.mark.parametrize("kind", ["sim", "zmq", "torch"])
def test_ctrl_c_saves_and_leaves_no_process(tmp_path, kind):
    with started(train_command("digits", tmp_path, runtime__kind=kind, **ENDLESS)) as process:
        pids = reached(tmp_path, 5, process)
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        assert process.wait(10) == 130
        assert "Traceback" not in process.output()
    assert not any(map(alive, pids.values())) and not (tmp_path / "processes.json").exists()
    summary = RunFolder(tmp_path).summary()
    assert summary["status"] == "interrupted"
    steps = summary["steps"] + 5
    resumed = train(small(steps=steps), tmp_path, resume=True)
    assert (resumed["resumed_from_step"], resumed["weights_sha256"]) == (
        steps - 5,
        bits(small(steps=steps)),
    )


@pytest.mark.parametrize("ranks", [0, 2], ids=["zmq", "torchrun"])
def test_no_process_outlives_a_killed_launcher(tmp_path, ranks):
    changes = {"runtime__kind": "zmq", "task__workers": 2, **ENDLESS}
    with started(train_command("escape", tmp_path, ranks=ranks, **changes)) as process:
        reached(tmp_path, 2, process)
        family = [child.pid for child in psutil.Process(process.pid).children(recursive=True)]
        process.kill()
        assert len(family) >= 4
        wait_for(lambda: not any(map(alive, family)), 10)


@process_runtimes
def test_a_death_is_named_and_stops_everything(tmp_path, kind):
    with started(train_command("digits", tmp_path, runtime__kind=kind, **ENDLESS)) as process:
        pids = reached(tmp_path, 5, process)
        assert (
            list(pids) == ["coordinator", "group0", "group1", "group2"]
            and len({*pids.values()}) == 4
        )
        os.kill(pids["group1"], signal.SIGKILL)
        assert process.wait(10) == 1
        assert process.output().splitlines()[-1] == "decoupled: error: group1 was killed by SIGKILL"
    assert not any(map(alive, pids.values()))
    assert RunFolder(tmp_path).summary()["status"] == "failed"


@process_runtimes
def test_a_slow_process_is_not_taken_for_a_dead_one(kind):
    slow = {"emulate__stall_ms": 3000, "emulate__stall_share": 1, "steps": 1}
    summary = train(
        small(runtime__kind=kind, recovery__timeout=2, recovery__max_restarts=0, **slow)
    )
    assert (summary["status"], summary["restarts"]) == ("finished", 0)


@pytest.mark.parametrize("name", ["digits", "escape"])
def test_an_eager_run_replays_exactly_in_the_simulation(tmp_path, name):
    changes = {"schedule__lag": 3, "steps": 20}
    eager = train(
        small(
            name,
            runtime__kind="zmq",
            schedule__order="eager",
            emulate__stall_ms=30,
            emulate__stall_share=0.5,
            **changes,
        ),
        tmp_path,
    )
    replayed = bits(
        small(
            name,
            schedule__order="replay",
            schedule__record=str(tmp_path / "order.jsonl"),
            **changes,
        )
    )
    assert replayed == eager["weights_sha256"] != bits(small(name, **changes))
    lags = [
        line["lag"]["group0"] for line in RunFolder(tmp_path).metrics() if "group0" in line["lag"]
    ]
    assert min(lags) < 9 >= max(lags)


def test_the_timeline_shows_passes_waits_and_messages(tmp_path):
    train(small(runtime__kind="zmq", log__timeline=True, emulate__link_ms=2), tmp_path)
    events = json.loads((tmp_path / "timeline.json").read_text())["traceEvents"]
    rows = {event["args"]["name"]: event["tid"] for event in events if event["ph"] == "M"}
    names = {event["name"] for event in events if event["tid"] == rows["group1"]}
    assert names >= {"forward", "own part", "near part", "late part", "update", "wait"}
    assert names >= {"Activation to group2", "Synthetic to group0", "TrueGradient to group0"}
