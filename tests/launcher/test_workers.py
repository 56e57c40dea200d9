"""Runs whose groups are `decoupled worker`s, forked here to save their imports."""

import math
import re
import socket
import warnings
from contextlib import ExitStack
from functools import partial

import pytest
from torch import nn

from decoupled.config import changed, load_config
from decoupled.errors import FatalError, InputError
from decoupled.launcher import roles
from decoupled.launcher.children import Child, can_fork
from decoupled.launcher.launch import work
from decoupled.metrics.callbacks import Callback
from decoupled.transport.zeromq.addresses import Doorway
from decoupled.transport.zeromq.security import CurveKey
from tests.helpers import bits, small, train
from tests.network import HOST, Relay, free_ports

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not can_fork(1), reason="workers are forked")]
WORKERS = set()  # the groups that this process is a worker for


class Log(Callback):
    def __init__(self, path):
        self.path = path

    def note(self, text):
        with self.path.open("a") as file:
            print(text, file=file)


def remote_run(config, folder, *, delay=0.0):
    """Workers can reach only the coordinator's port. Returns the summary."""
    port, tunnel, closed = free_ports(3)
    CurveKey.read_or_create(key := folder / "key")
    remote = {
        "kind": "zmq",
        "remote": True,
        "address": f"tcp://{HOST}:{port}",
        "key_file": str(key),
    }
    config = changed(config, {f"runtime.{name}": value for name, value in remote.items()})

    def worker(group):
        WORKERS.add(group)
        warnings.simplefilter("default")
        log, doorway = Log(folder / f"group{group}"), Doorway(0, HOST, closed)
        work(f"tcp://{HOST}:{tunnel}", group, key, 60, log, doorway)

    with ExitStack() as stack:
        groups = range(config.runtime.groups)
        workers = [Child(str(g), partial(worker, g), fork=True) for g in groups]
        for each in workers:
            stack.callback(each.end)
        stack.enter_context(Relay({tunnel: port}, delay=delay))
        summary = train(config, folder / "run", callback=Log(folder / "coordinator"))
        with warnings.catch_warnings(action="ignore"):  # the workers' own copies
            assert all(each.ended(wait=True) and not each.error() for each in workers)
    return summary


def test_three_workers_behind_one_slow_port_train_text_and_say_so(tmp_path):
    sizes = {"steps": 6, "model.width": 16, "task.batch": 2, "task.eval_samples": 2}
    config = load_config("text", sizes | {"runtime.groups": 3, "schedule.lag": 1})
    config = changed(config, {"runtime.device": "cpu"})
    with pytest.warns(UserWarning, match="schedule.lag = 1 is too small") as caught:
        summary = remote_run(config, tmp_path, delay=0.1)
    assert summary["weights_sha256"] == bits(changed(config, {"runtime.kind": "sim"}))
    assert summary["restarts"] == 0 and summary["usage"]["group1"]["bytes_to_group0"] > 0

    (warning,) = (str(each.message) for each in caught if "too small" in str(each.message))
    _, round_trip, step, lag = map(float, re.findall(r"\d+(?:\.\d+)?", warning))
    assert round_trip >= 400 and lag == pytest.approx(math.ceil(round_trip / step) + 1, 0.02, 1)
    said = (tmp_path / "group1").read_text()
    assert "group1: joined the run" in said and "group1: batch 6/6" in said
    link = r"  {}, round trip (\d+) ms, [\d.]+ Mbit/s out and [\d.]+ in"
    assert int(re.findall(link.format("coordinator: direct"), said)[-1]) >= 200
    assert int(re.findall(link.format("group2: through the coordinator"), said)[-1]) >= 400
    assert "group0 to group1: through the coordinator" in (tmp_path / "coordinator").read_text()


class Touchy(nn.Linear):
    def forward(self, x):
        if WORKERS:
            warnings.warn("far away", RuntimeWarning, stacklevel=1)
            if self.out_features == 3 and len(x) == 5:
                raise ValueError("a bad batch")
        return super().forward(x)


def warning_model():
    return nn.Sequential(Touchy(4, 2))


def failing_model():
    return nn.Sequential(Touchy(4, 3))


def own(model):
    kinds = {"model.kind": f"{__name__}:{model}", "task.kind": "tests.campaign:points"}
    return load_config(None, kinds | {"steps": 2, "task.batch": 5, "runtime.device": "cpu"})


def test_a_workers_warning_reaches_the_coordinators_caller(tmp_path):
    with pytest.warns(RuntimeWarning, match="far away"):
        remote_run(own("warning_model"), tmp_path)


@pytest.mark.filterwarnings("ignore:far away", "ignore:.*restart 1 of")
def test_a_workers_error_that_repeats_is_retried_only_once(tmp_path):
    with pytest.raises(FatalError, match=r"group0: ValueError: a bad batch.*came again"):
        remote_run(own("failing_model"), tmp_path)


def test_a_worker_that_cannot_begin_says_why_to_the_coordinator(tmp_path, monkeypatch):
    def refuse(*arguments, **options):
        raise InputError("this machine has no GPU")

    monkeypatch.setattr(roles, "rank_device", refuse)
    with pytest.raises(FatalError, match="this machine has no GPU"):
        remote_run(small(runtime__groups=1), tmp_path)


def test_a_port_that_is_taken_is_named(tmp_path):
    CurveKey.read_or_create(key := tmp_path / "key")
    with (
        socket.create_server((HOST, 0)) as taken,
        pytest.raises(InputError, match="already in use"),
    ):
        port = taken.getsockname()[1]
        work(f"tcp://{HOST}:{port}", 0, key, 5, Callback(), Doorway(port))
