"""Errors in the user's code, and which failures are worth a restart."""

import json
import os
import re
import resource
import signal
import time

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

import decoupled
from decoupled.checkpoint.folder import RunFolder
from decoupled.errors import FatalError, InputError, RunError
from decoupled.launcher import roles
from decoupled.launcher.children import can_fork
from decoupled.launcher.supervisor import supervise
from decoupled.tasks.bandit import Bandit
from tests.helpers import bits, small, train
from tests.launcher.test_signals import in_own_group
from tests.toys import Countdown

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not can_fork(1), reason="the runs are patched, then forked"),
]


def bug():
    raise ValueError(f"a bug in process {os.getpid()}")


PLACE = rf"{re.escape(__file__)}, line {bug.__code__.co_firstlineno + 1}\b"


def buggy(part):
    """A model, a task and settings, of which that part fails in any process but this one."""
    pid = os.getpid()

    def visit(name, value):
        return bug() if name == part and os.getpid() != pid else value

    class Module(nn.Linear):
        def forward(self, x):
            return super().forward(visit("module", x))

    class Data(TensorDataset):
        def __getitem__(self, index):
            return super().__getitem__(visit("dataset", index))

    class Environment(Countdown):
        def step(self, action):
            return super().step(visit("environment", action))

    def loss(output, target):
        return nn.functional.cross_entropy(visit("loss", output), target)

    task = decoupled.Supervised(Data(torch.randn(9, 6), torch.arange(9) % 3), loss=loss)
    task = decoupled.Episodes(Environment) if part == "environment" else task
    settings = {"optimiser.schedule": lambda step, steps: visit("schedule", 1.0)}
    return [nn.Linear(6, 5), Module(5, 3)], task, settings


@pytest.mark.parametrize(
    ("part", "kind"),
    [(part, "zmq") for part in ("module", "dataset", "environment", "loss", "schedule")]
    + [("module", "torch")],
)
def test_an_error_has_its_place_and_is_retried_only_once(tmp_path, part, kind):
    model, task, settings = buggy(part)
    settings |= {"runtime.kind": kind, "runtime.groups": 2, "steps": 3, "task.batch": 2}
    with pytest.raises(decoupled.DecoupledError, match=f"a bug in .*{PLACE}"):
        decoupled.train(model, task, settings, run_dir=tmp_path, progress=False)
    assert RunFolder(tmp_path).summary().get("restarts", 0) <= 1


def test_a_model_that_fails_before_the_start_has_its_place(tmp_path):
    class Broken(nn.Linear):
        def forward(self, x):
            bug()

    with pytest.raises(InputError, match=PLACE):
        decoupled.train(Broken(6, 3), buggy("")[1], run_dir=tmp_path, progress=False)


def test_one_error_at_other_steps_is_retried(tmp_path, monkeypatch):
    draw = Bandit.draw

    def flaky(self, step):
        if step in (2, 3) and not (mark := tmp_path / str(step)).exists():
            mark.touch()
            bug()
        return draw(self, step)

    expected = bits(small())
    monkeypatch.setattr(Bandit, "draw", flaky)
    summary = train(small(runtime__kind="zmq"))
    assert (summary["restarts"], summary["weights_sha256"]) == (2, expected)


def test_a_process_lost_on_its_way_out_is_no_reason_to_restart(monkeypatch):
    group = roles.group

    def dies_at_the_end(*arguments):
        group(*arguments)
        os.kill(os.getpid(), signal.SIGKILL)

    monkeypatch.setattr(roles, "group", dies_at_the_end)
    summary = train(small(runtime__kind="zmq", steps=2))
    assert (summary["status"], summary["restarts"]) == ("finished", 0)


@pytest.mark.parametrize("kind", ["zmq", "torch"])
def test_a_stall_of_the_whole_machine_is_no_reason_to_restart(tmp_path, kind):
    def stall(row):
        if row["step"] == 3:
            pids = json.loads((tmp_path / "processes.json").read_text()).values()
            for number, seconds in ((signal.SIGSTOP, 4.5), (signal.SIGCONT, 0)):
                for pid in pids:
                    os.kill(pid, number)
                time.sleep(seconds)

    config = small(runtime__kind=kind, recovery__timeout=3, steps=20)
    assert train(config, tmp_path, observers=[stall])["restarts"] == 0


def test_time_for_which_the_supervisor_was_suspended_does_not_count(tmp_path):
    def sleep(seconds):
        """The supervisor wakes long after, and just before its child."""
        pid = int(mark.read_text() or 0) if (mark := tmp_path / "pid").exists() else 0
        naps.append(pid)
        time.sleep(2 if pid and naps.count(pid) == 1 else seconds)
        if pid and naps.count(pid) > 1:
            os.kill(pid, signal.SIGCONT)

    def child():
        (tmp_path / "pid").write_text(str(os.getpid()))
        os.kill(os.getpid(), signal.SIGSTOP)

    naps = []
    functions = {"child": child}
    assert not in_own_group(lambda: supervise(functions, bool, fork=True, timeout=0.5, sleep=sleep))
    with pytest.raises(RunError, match="child has been frozen"):
        supervise(functions, bool, fork=True, timeout=0.1)


def test_a_temporary_folder_that_is_full_is_named_and_not_retried(tmp_path):
    def run():
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
        train(small(runtime__kind="torch"), tmp_path)

    with pytest.raises(FatalError, match=r"cannot write in .*; set TMPDIR"):
        supervise({"run": run}, bool, fork=True, timeout=60)
    assert RunFolder(tmp_path).summary()["restarts"] == 0
