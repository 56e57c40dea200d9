"""Signals at every kind of moment. Each run is a fork with a process group of its own."""

import os
import re
import signal
import time
from contextlib import suppress
from functools import cache

import pytest
from torch import nn

import decoupled
from decoupled.checkpoint import folder, store
from decoupled.checkpoint.folder import RunFolder
from decoupled.launcher.children import Child, can_fork
from decoupled.launcher.signals import SIGNALS
from decoupled.metrics.logger import Logger
from decoupled.pipeline.group import Group
from decoupled.tasks.bandit import Bandit
from tests.checkpoint.test_refusals import points
from tests.checkpoint.test_resume import timeless
from tests.helpers import small, train, wait_for
from tests.toys import Countdown

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not can_fork(1), reason="the runs are patched, then forked"),
]
PLAN = {"task__eval_every": 4, "checkpoint__every": 6, "recovery__grace": 100}


def in_own_group(function):
    """The error that ended it, if any."""

    def alone():
        os.setsid()
        for number in SIGNALS:
            signal.signal(number, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
        function()

    child = Child("run", alone, fork=True)
    try:
        wait_for(child.ended)
        return child.error()
    finally:
        child.end()


def signal_at(owner, name, call, number):
    """To the whole group, at that call in any process."""
    original, calls = getattr(owner, name), []

    def wrapper(*arguments, **options):
        calls.append(None)
        if len(calls) == call:
            os.killpg(0, number)
        return original(*arguments, **options)

    setattr(owner, name, wrapper)


@cache
def unbroken(name, base):
    return train(small(name, **PLAN), base / name), timeless(base / name)


def require_nothing_lost(run, base, name="digits"):
    if (stopped := RunFolder(run).summary())["status"] != "finished":
        assert stopped["status"] == "interrupted" and "error" not in stopped
        resumed = train(small(name, **PLAN), run, resume=True)
        assert resumed["resumed_from_step"] == stopped["steps"]
    summary, (expected, rows) = RunFolder(run).summary(), unbroken(name, base.getbasetemp())
    assert stopped["restarts"] == 0 and timeless(run) == rows
    for key in ("weights_sha256", "mean_score", "final_score"):
        assert summary[key] == expected[key]


MOMENTS = {
    "start-up": (Group, "_begin", 1),
    "evaluation": (Bandit, "trials", 1),
    "an evaluation's end": (Logger, "add_scores", 1),
    "a checkpoint's write": (store, "write_json", 1),
    "the last checkpoint": (store, "write_json", 2),
    "the final flush": (Group, "_finish", 1),
    "the final evaluation": (Bandit, "trials", 3),
    "the weights' write": (folder, "write_weights", 1),
    "the summary's write": (folder, "write_json", 1),
}


@pytest.mark.parametrize("moment", MOMENTS)
@pytest.mark.parametrize("kind", ["sim", "zmq"])
def test_a_signal_at_any_moment_loses_nothing(tmp_path, tmp_path_factory, kind, moment):
    def run():
        signal_at(*MOMENTS[moment], signal.SIGTERM)
        train(small(runtime__kind=kind, **PLAN), tmp_path)

    error = in_own_group(run)
    assert (error is None) == (list(MOMENTS).index(moment) > 3), error
    require_nothing_lost(tmp_path, tmp_path_factory)


def test_a_run_with_no_checkpoint_saves_before_it_finishes_its_last_evaluation(tmp_path):
    config = small(checkpoint__every=0, task__eval_samples=2000)

    def run():
        signal_at(Bandit, "trials", 1, signal.SIGTERM)
        signal_at(Logger, "add_scores", 1, signal.SIGKILL)  # as if the grace had run out
        train(config, tmp_path)

    assert "SIGKILL" in str(in_own_group(run))
    resumed, expected = train(config, tmp_path, resume=True), train(config)
    assert resumed["resumed_from_step"] == config.steps
    for key in ("weights_sha256", "final_score"):
        assert resumed[key] == expected[key]


@pytest.mark.parametrize(
    ("number", "kind", "send"),
    [
        (signal.SIGHUP, "torch", os.killpg),
        (signal.SIGHUP, "sim", os.killpg),
        (signal.SIGUSR1, "zmq", os.killpg),
        (signal.SIGUSR2, "zmq", os.kill),
        (signal.SIGQUIT, "sim", os.killpg),
        (signal.SIGXCPU, "sim", os.kill),
    ],
)
def test_a_schedulers_signal_takes_a_checkpoint(tmp_path, tmp_path_factory, number, kind, send):
    def observe(row):
        if row["step"] == 1:
            send(os.getpid(), number)
            time.sleep(0.1)

    config = small("escape", runtime__kind=kind, task__workers=2, **PLAN)
    assert "told to stop" in str(in_own_group(lambda: train(config, tmp_path, observers=[observe])))
    require_nothing_lost(tmp_path, tmp_path_factory, "escape")


@pytest.mark.parametrize("kind", ["sim", "zmq"])
def test_nohup_and_the_callers_handlers_are_respected(tmp_path, kind):
    def run():
        heard = []
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        for number in (signal.SIGUSR1, signal.SIGTERM):
            signal.signal(number, lambda number, frame: heard.append(number))
        numbers = {1: signal.SIGHUP, 2: signal.SIGUSR1, 30: signal.SIGTERM}
        with suppress(KeyboardInterrupt):
            config = small(runtime__kind=kind, steps=1000, **PLAN)
            train(config, tmp_path, observers=[lambda r: os.killpg(0, numbers.get(r["step"], 0))])
        assert heard == [signal.SIGUSR1, signal.SIGTERM]
        assert signal.getsignal(signal.SIGHUP) == signal.SIG_IGN

    assert in_own_group(run) is None
    summary = RunFolder(tmp_path).summary()
    assert summary["status"] == "interrupted" and summary["steps"] >= 30


def hang():
    os.killpg(0, signal.SIGINT)
    while True: time.sleep(1000)  # fmt: skip  # noqa: E701


class HungModule(nn.Linear):
    def forward(self, x):
        return hang() if (self.folder / "processes.json").exists() else super().forward(x)


class HungEnvironment(Countdown):
    def step(self, action):
        hang()


@pytest.mark.parametrize(
    ("kind", "workers"), [("sim", None), ("zmq", None), ("sim", 1), ("zmq", 1)]
)
def test_ctrl_c_says_where_the_users_code_hangs(tmp_path, capfd, kind, workers):
    settings = {"runtime.kind": kind, "recovery.grace": 2, "task.workers": workers or 0}
    model, task = HungModule(4, 2), points()
    model.folder = tmp_path
    if workers:
        model, task = nn.Linear(6, 3), decoupled.Episodes(HungEnvironment)
    assert in_own_group(lambda: decoupled.train(model, task, settings, run_dir=tmp_path))
    lines = re.findall(rf"held up in {re.escape(__file__)}, line (\d+)", capfd.readouterr().err)
    assert lines == [str(hang.__code__.co_firstlineno + 2)]
    assert RunFolder(tmp_path).summary()["status"] == "interrupted"
