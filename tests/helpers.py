"""Small configs, and ways to run them."""

import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest
import torch

from decoupled.checkpoint.folder import RunFolder
from decoupled.config import load_config
from decoupled.launcher.launch import launch
from decoupled.launcher.run import Run
from decoupled.metrics.callbacks import Callback
from decoupled.pipeline.group import Group
from decoupled.pipeline.job import make_job
from decoupled.pipeline.topology import COORDINATOR
from decoupled.tasks.factory import make_task
from decoupled.transport.memory.simulation import simulate

ROOT = Path(__file__).parents[1]
SHARED = Path(os.environ.get("DECOUPLED_SHARED", ROOT.parent / "shared"))
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason=f"no shared folder at {SHARED}")
CPU = torch.device("cpu")

SIZES = {"model.width": 8, "model.neuron_dim": 3, "model.slots": 2, "model.parents": 2}
COMMON = SIZES | {"runtime.kind": "sim", "runtime.device": "cpu", "mixing.wake_at": 0}
# A recurrent SparseNet under REINFORCE, whatever recipe the shipped `escape` has.
FILES = {"escape": str(ROOT / "tests" / "reinforce.toml")}
SMALL = {
    "digits": COMMON | {"steps": 12, "task.batch": 9, "task.eval_samples": 50},
    "escape": COMMON
    | {"steps": 6, "task.batch": 5, "model.embedding": 6, "model.input_neurons": 3}
    | {"task.env_kwargs": {"episode_length": 24}, "mixing.controller": "calibrated"},
}


def small(name="digits", **changes):
    """Keyword arguments name settings with __ for the dot."""
    return load_config(FILES.get(name, name), small_settings(name, **changes))


def small_settings(name, **changes):
    return SMALL[name] | {key.replace("__", "."): value for key, value in changes.items()}


def train(config, folder=None, **options):
    """The summary of a run."""
    with tempfile.TemporaryDirectory() as scratch:
        return launch(config, Path(folder or scratch), **options).summary()


def bits(config, **options):
    return train(config, **options)["weights_sha256"]


def run_groups(config, *, task=None, prepare=None, tap=None):
    """Simulate a run, and return its groups and metrics.

    `prepare(blocks)` sees all blocks first; `tap(group, peer, message)` may replace a message.
    """
    task = task or make_task(config)
    job, groups = make_job(config, task), []
    built = [job.build(g, CPU) for g in job.topology.groups]
    if prepare:
        prepare([block for blocks in built for block in blocks])

    def maker(number):
        def make(send, profiler):
            def tapped(peer, message):
                send(peer, (tap and tap(groups[number], peer, message)) or message)

            groups.append(Group(job, number, built[number], tapped, profiler))
            return groups[-1]

        return make

    with tempfile.TemporaryDirectory() as scratch:
        run = Run(job, task, RunFolder(Path(scratch)), Callback())
        with run.coordinator({}, lambda: False) as coordinator:
            simulate({COORDINATOR: coordinator} | {g: maker(g) for g in range(len(built))}, config)
        return groups, run.folder.metrics()


def as_flags(settings):
    def toml(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{k} = {toml(v)}" for k, v in value.items()) + "}"
        return json.dumps(value)

    return [word for key, value in settings.items() for word in ("--set", f"{key}={toml(value)}")]


def command(*arguments, ranks=0, torchrun=()):
    launcher = [
        "torch.distributed.run",
        "--standalone",
        f"--nproc-per-node={ranks}",
        *torchrun,
        "-m",
    ]
    return [sys.executable, "-m", *(launcher if ranks else []), "decoupled", *map(str, arguments)]


def train_command(name, folder, *extra, ranks=0, torchrun=(), **changes):
    flags = as_flags(small_settings(name, **changes))
    return command(
        "train",
        FILES.get(name, name),
        "--run-dir",
        folder,
        *flags,
        *extra,
        ranks=ranks,
        torchrun=torchrun,
    )


def finish(words, **options):
    return subprocess.run(
        words, capture_output=True, text=True, timeout=240, **{"cwd": ROOT} | options
    )


@contextmanager
def started(words):
    """A command in the background. Whatever it started is ended afterwards."""
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(words, stdout=log, stderr=log, cwd=ROOT, start_new_session=True)
        process.output = lambda: os.pread(log.fileno(), 1 << 20, 0).decode()
        try:
            yield process
        finally:
            if process.poll() is None:
                for child in psutil.Process(process.pid).children(recursive=True):
                    with suppress(psutil.Error):
                        child.kill()
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.01)
    return result


def reached(folder, step, process=None):
    """Wait until a run has logged a step, and return its processes."""

    def logged():
        assert process is None or process.poll() is None, process.output()
        return len(RunFolder(folder).metrics()) >= step

    wait_for(logged)
    return json.loads((folder / "processes.json").read_text())


def alive(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def extra(*values):
    """A case that is left out of CI, for its time."""
    return pytest.param(*values, marks=pytest.mark.extra)
