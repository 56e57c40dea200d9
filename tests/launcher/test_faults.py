import json
import os
import random
import shutil
import signal
import subprocess
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from decoupled.checkpoint.folder import RunFolder
from decoupled.errors import RunError
from decoupled.launcher import supervisor
from decoupled.launcher.supervisor import Failures
from decoupled.transport.zeromq.security import CurveKey
from tests.campaign import Fault, broken_run
from tests.fuzz import TARGETS, fuzz
from tests.helpers import (
    alive,
    bits,
    command,
    extra,
    finish,
    reached,
    small,
    started,
    train,
    train_command,
    wait_for,
)
from tests.network import Machines

both_tasks = pytest.mark.parametrize("name", ["digits", "escape"])


@pytest.mark.parametrize(
    ("subject", "runtime", "faults"),
    [
        ("corrected", "remote", "cut saving, silent, killed writing, slow, garbled"),
        ("reinforce", "zmq", "killed, frozen writing"),
        ("bandit", "torch", "frozen, killed saving"),
        extra("ppo", "remote", "frozen saving, cut, silent writing"),
        extra("traced", "remote", "killed, cut, frozen"),
    ],
)
def test_a_few_faults_of_the_campaign(tmp_path_factory, subject, runtime, faults):
    faults, folder = [Fault(*x.split()) for x in faults.split(",")], tmp_path_factory.mktemp("run")
    assert len(broken_run(subject, runtime, faults, random.Random(subject), folder)) == len(faults)


@pytest.mark.parametrize(
    ("lasts", "saves", "restarts"), [(60, True, 9), (59, True, 2), (600, False, 2)]
)
def test_restarts_are_earned_back_by_lasting_and_saving(
    monkeypatch, recwarn, lasts, saves, restarts
):
    """Healthy attempts end after the eighth, and the run two restarts later."""
    state = SimpleNamespace(now=0, saved=0)

    def attempt(number):
        state.now += lasts * (number < 8)
        state.saved += saves
        raise RunError("lost")

    monkeypatch.setattr(supervisor, "time", SimpleNamespace(monotonic=lambda: state.now))
    with pytest.raises(RunError, match=f"giving up after {restarts} restarts"):
        supervisor.with_restarts(
            attempt, 2, bool, Failures(), saved_step=lambda: state.saved, healthy_seconds=60
        )
    assert len(recwarn) == restarts


@pytest.mark.extra
def test_a_healthy_run_outlives_more_faults_than_its_restarts(tmp_path):
    kills = {70, 140, 210}

    def kill(row):
        if row["step"] in kills:
            os.kill(json.loads((tmp_path / "processes.json").read_text())["group1"], signal.SIGKILL)

    slow = {"emulate__stall_ms": 50, "emulate__stall_share": 1, "checkpoint__every": 10}
    recovery = {"recovery__max_restarts": 1, "recovery__timeout": 0.5}
    with pytest.warns(UserWarning, match="restart"):
        config = small(runtime__kind="zmq", steps=220, **slow, **recovery)
        summary = train(config, tmp_path, observers=[kill])
    assert (summary["restarts"], summary["weights_sha256"]) == (3, bits(small(steps=220)))


def test_a_process_that_exits_quietly_in_mid_run_is_a_failure():
    with pytest.raises(RunError, match="group0 exited with status 0"):
        supervisor.supervise({"group0": lambda: os._exit(0)}, bool, fork=True, timeout=60)


@pytest.mark.parametrize("target", TARGETS)
def test_mutated_input_is_read_or_refused(target):
    outcomes = fuzz(target, range(400))
    assert outcomes["read"] and outcomes["refused"]


@pytest.mark.parametrize("name", ["digits", extra("escape")])
def test_torchrun_restarts_after_a_killed_rank(tmp_path, name):
    changes = {"steps": 100, "checkpoint__every": 10, "runtime__groups": 2}
    with started(
        train_command(name, tmp_path, ranks=3, torchrun=["--max-restarts=2"], **changes)
    ) as process:
        os.kill(reached(tmp_path, 25, process)["group1"], signal.SIGKILL)
        assert process.wait(200) == 0, process.output()
    summary = RunFolder(tmp_path).summary()
    assert summary["restarts"] == 1 and summary["resumed_from_step"] >= 20
    assert summary["weights_sha256"] == bits(small(name, **changes))


@pytest.mark.parametrize("kind", ["zmq", "torch"])
@pytest.mark.parametrize("name", ["digits", extra("escape")])
def test_a_frozen_group_is_named(tmp_path, kind, name):
    changes = {"steps": 10**6, "recovery__max_restarts": 0, "recovery__timeout": 2}
    with started(train_command(name, tmp_path, runtime__kind=kind, **changes)) as process:
        pids = reached(tmp_path, 3, process)
        os.kill(pids["group1"], signal.SIGSTOP)
        assert process.wait(20) == 1
        last = process.output().splitlines()[-1]
    assert last.startswith("decoupled: error: group1") and "frozen" in last
    assert not any(map(alive, pids.values()))


@pytest.mark.parametrize(("kind", "workers"), [("zmq", 0), ("torch", 2)])
def test_an_environment_that_raises_is_named_once_restarts_run_out(tmp_path, kind, workers):
    broken = {
        "task__env": "tests.toys:Countdown",
        "task__env_kwargs": {"broken": True},
        "task__workers": workers,
    }
    words = r"coordinator: .*step raised ValueError: the wheels .*toys\.py, line .*; giving up"
    with pytest.raises(RunError, match=words):
        train(small("escape", runtime__kind=kind, recovery__max_restarts=1, **broken), tmp_path)
    summary = RunFolder(tmp_path).summary()
    assert (summary["status"], summary["restarts"]) == ("failed", 1)


def test_sigterm_under_torchrun_takes_a_checkpoint(tmp_path):
    with started(train_command("digits", tmp_path, ranks=2, steps=10**6)) as process:
        reached(tmp_path, 5, process)
        process.terminate()
        process.wait(20)
    summary = RunFolder(tmp_path).summary()
    assert summary["status"] == "interrupted"
    assert (tmp_path / f"checkpoints/step-{summary['steps']:09d}").is_dir()


@pytest.fixture
def machines():
    if not shutil.which("ip") or os.geteuid():
        pytest.skip("network namespaces need root and iproute2")
    network = Machines()
    try:
        try:
            network.wire()
        except subprocess.CalledProcessError as error:
            pytest.skip(f"network namespaces cannot be made here: {error}")
        yield network
    finally:
        network.remove()


@pytest.mark.parametrize("kind", ["zmq", extra("torch")])
def test_a_run_spans_three_machines_and_gets_through_a_cut_link(tmp_path, machines, kind):
    changes = {"steps": 300, "checkpoint__every": 20, "runtime__groups": 2, "recovery__timeout": 4}
    changes |= {"recovery__timeout": 15} if kind == "zmq" else {}
    run, address = tmp_path / "run", "tcp://10.77.0.1:5555"

    def worker(group, key):
        return command("worker", address, "--group", group, "--key-file", tmp_path / key)

    if kind == "zmq":
        for name in ("key", "wrong"):
            CurveKey.read_or_create(tmp_path / name)
        listening = {"runtime__address": "tcp://*:5555", "runtime__key_file": str(tmp_path / "key")}
        commands = [
            train_command(
                "digits", run, runtime__kind=kind, runtime__remote=True, **listening, **changes
            )
        ]
        commands += [worker(group, "key") for group in range(2)]
    else:
        words = train_command("digits", run, ranks=1, **changes)
        flags = ["--nnodes=3", "--master-addr=10.77.0.1", "--max-restarts=3"]
        commands = [[*words[:3], *flags, f"--node-rank={k}", *words[4:]] for k in range(3)]
    with ExitStack() as stack:
        processes = [stack.enter_context(started(machines.on(0, commands[0])))]
        if kind == "zmq":
            wait_for(lambda: "waiting for" in processes[0].output())
            stranger = finish(machines.on(1, worker(0, "wrong")))
            assert stranger.returncode == 2 and "does not accept this key" in stranger.stderr
        processes += [stack.enter_context(started(machines.on(k, commands[k]))) for k in (1, 2)]
        reached(run, 30, processes[0])
        machines.cut(2, seconds=0.5)  # TCP rides this one out
        reached(run, len(RunFolder(run).metrics()) + 30, processes[0])
        machines.cut(1, seconds=4 if kind == "zmq" else 7)
        assert [process.wait(200) for process in processes] == [0] * 3, [
            p.output() for p in processes
        ]
    summary = RunFolder(run).summary()
    assert bool(summary["restarts"]) == (kind == "torch")  # ZeroMQ's connections are made again
    assert summary["weights_sha256"] == bits(small(**changes))
