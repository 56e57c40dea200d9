import os
import random
import shutil
import signal
import subprocess
import time
from contextlib import ExitStack

import pytest

from decoupled.checkpoint.folder import RunFolder
from decoupled.errors import RunError
from decoupled.transport.zeromq.security import CurveKey
from tests.campaign import KINDS, broken_run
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

both_tasks = pytest.mark.parametrize("name", ["digits", "escape"])


@pytest.mark.parametrize(
    ("kind", "name"),
    [("zmq", "escape"), ("torch", "digits"), extra("zmq", "digits"), extra("torch", "escape")],
)
def test_a_few_faults_of_the_campaign(tmp_path, kind, name):
    assert len(broken_run(kind, name, 2, random.Random(kind + name), tmp_path)) == 2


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


@pytest.mark.parametrize(("kind", "name"), KINDS)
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


class Machines:
    """Three network namespaces on a bridge in a fourth, cut off from everything else."""

    def __init__(self):
        self.names = [f"decoupled{os.getpid()}-{k}" for k in range(4)]

    def ip(self, number, words):
        subprocess.run(["ip", "-n", self.names[number], *words.split()], check=True)

    def wire(self):
        for name in self.names:
            subprocess.run(["ip", "netns", "add", name], check=True, capture_output=True)
        self.ip(3, "link add bridge0 up type bridge")
        for k in range(3):
            self.ip(3, f"link add port{k} type veth peer name eth0 netns {self.names[k]}")
            self.ip(3, f"link set port{k} master bridge0 up")
            for words in (
                f"addr add 10.77.0.{k + 1}/24 dev eth0",
                "link set eth0 up",
                "link set lo up",
            ):
                self.ip(k, words)

    def on(self, number, words):
        return ["ip", "netns", "exec", self.names[number], "env", "GLOO_SOCKET_IFNAME=eth0", *words]

    def cut(self, number, seconds):
        self.ip(3, f"link set port{number} nomaster")
        time.sleep(seconds)
        self.ip(3, f"link set port{number} master bridge0")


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
        for name in network.names:
            subprocess.run(["ip", "netns", "delete", name], capture_output=True)


@pytest.mark.parametrize("kind", ["zmq", extra("torch")])
def test_a_run_spans_three_machines_and_gets_through_a_cut_link(tmp_path, machines, kind):
    changes = {"steps": 300, "checkpoint__every": 20, "runtime__groups": 2, "recovery__timeout": 4}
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
        machines.cut(1, seconds=7)
        assert [process.wait(200) for process in processes] == [0] * 3, [
            p.output() for p in processes
        ]
    summary = RunFolder(run).summary()
    assert summary["restarts"] >= 1 and summary["weights_sha256"] == bits(small(**changes))
