"""The fault campaign: `python -m tests.campaign [--faults 320] [--seed 0]`.

It breaks the connections of real runs, and kills or freezes their processes. Each run must end with
the bits of an unbroken one, restart once for each lost process and never for a connection, redo at
most one checkpoint interval and what was in flight, and leave no process.

Starting Python is most of what a small run costs, so every process is forked from this one.
"""

import argparse
import itertools
import json
import os
import random
import select
import signal
import socket
import tempfile
import time
import warnings
from collections import Counter
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import nn

import decoupled
from decoupled.checkpoint.folder import RunFolder
from decoupled.checkpoint.store import PARTIAL, checkpoint_folders
from decoupled.config import changed, load_config
from decoupled.config.keys import KEYS
from decoupled.launcher.children import Child
from decoupled.launcher.launch import launch, work
from decoupled.metrics.callbacks import Callback
from decoupled.pipeline.profiler import Profiler
from decoupled.transport.zeromq.addresses import Doorway
from decoupled.transport.zeromq.security import CurveKey
from tests.helpers import alive, bits, small, wait_for
from tests.network import HOST, Relay, free_ports

RULES = [name for name in KEYS["mixing.controller"].rules["names"] if name != "auto"]
GROUPS, EVERY = 3, 5
PATIENCE = 120  # seconds with no sign of progress, after which a run counts as hung
OF_CONNECTIONS = ["cut", "silent", "slow", "garbled"]
OF_PROCESSES = {"killed": signal.SIGKILL, "frozen": signal.SIGSTOP}
# A fault comes as a batch sets out, as the groups are asked to save, or as the files are written.
MOMENTS = {"training": b"t", "saving": b"s", "writing": b"w"}


class Skipping(nn.Module):
    """Only a trace can cut it."""

    def __init__(self):
        super().__init__()
        self.first, self.last = nn.Linear(4, 8), nn.Linear(8, 2)
        self.layers = nn.ModuleList(nn.Linear(8, 8) for _ in range(3))

    def forward(self, x):
        x = start = self.first(x)
        for layer in self.layers:
            x = x + nn.functional.dropout(layer(x).tanh(), 0.1, self.training)
        return self.last(x + start)


def points():
    x = torch.randn(64, 4, generator=torch.Generator().manual_seed(0))
    return decoupled.Supervised(torch.utils.data.TensorDataset(x, (x.sum(1) > 0).long()))


def config_of(subject):
    """A rule's name stands for a SparseNet that learns digits by that rule."""
    if subject == "traced":
        own = {"model.kind": "tests.campaign:Skipping", "task.kind": "tests.campaign:points"}
        return load_config(None, own | {"task.batch": 8, "runtime.device": "cpu"})
    toy = {"task__env": "tests.toys:Countdown", "task__env_kwargs": {}}
    if subject == "ppo":
        ppo = {"loss__kind": "ppo", "loss__epochs": 1, "loss__minibatches": 2}
        return small("escape", mixing__controller="none", **ppo, **toy)
    if subject == "reinforce":
        return small("escape", **toy)
    if subject == "bandit":
        return small()
    return small(task__kind="supervised", mixing__head="none", mixing__controller=subject)


SUBJECTS = [*RULES, "ppo", "traced", "bandit", "reinforce"]


class Fault(NamedTuple):
    how: str
    moment: str = "training"


class Gate:
    """Holds the coordinator at each of the `MOMENTS`, so that a fault cannot come too late."""

    def __init__(self, path):
        self.attempts, self._path, self._held = 0, str(path), None
        self._server = socket.socket(socket.AF_UNIX)
        self._server.bind(self._path)
        self._server.listen()
        self._connections = []

    def fit(self, folder):
        """In the launcher's process, from which each coordinator inherits it."""
        sent, fsync, own = Profiler.sent, os.fsync, {}

        def arrive(moment):
            if os.getpid() not in own:
                own[os.getpid()] = socket.socket(socket.AF_UNIX)
                own[os.getpid()].connect(self._path)
            own[os.getpid()].sendall(MOMENTS[moment])
            own[os.getpid()].recv(1)

        def sending(profiler, kind, step, peer, size):
            sent(profiler, kind, step, peer, size)
            if peer == "group0" and kind in ("Activation", "Save"):
                arrive("training" if kind == "Activation" else "saving")

        def syncing(file):
            if os.getpid() in own and (folder / "checkpoints" / PARTIAL).exists():
                arrive("writing")
            fsync(file)

        Profiler.sent, os.fsync = sending, syncing

    def open(self):
        with suppress(OSError):
            if self._held:
                self._held.send(b"!")
        self._held = None

    def next_moment(self):
        """Let the coordinator go on, and hold it at the next moment, if it soon gets there."""
        self.open()
        for ready in select.select([self._server, *self._connections], [], [], 0.05)[0][:1]:
            if ready is self._server:
                self._connections.append(self._server.accept()[0])
                self.attempts += 1
                return None
            with suppress(OSError):
                if moment := ready.recv(1):
                    self._held = ready
                    return moment
            self._connections.remove(ready)
            ready.close()
        return None

    def close(self):
        for each in (self._server, *self._connections):
            each.close()


class BrokenRun:
    """A launcher with, if the runtime is "remote", a worker for each group. Each worker has its own
    relay to the coordinator. All direct connections share one, which may be closed to them."""

    def __init__(self, stack, config, runtime, folder, *, direct):
        self.folder, self.gate = RunFolder(folder / "run"), Gate(folder / "gate")
        stack.callback(self.gate.close)
        self.told = stack.enter_context(warnings.catch_warnings(record=True, action="always"))
        self.pids, self.relays, self.restarts = set(), {}, 0
        settings = {"runtime.kind": runtime, "recovery.max_restarts": 99, "recovery.timeout": 3}
        port, *ports = free_ports(1 + 3 * GROUPS)
        uplinks, own, announced = (ports[k::3] for k in range(3))
        functions = {}
        if runtime == "remote":
            CurveKey.read_or_create(key := folder / "key")
            settings |= {"runtime.kind": "zmq", "runtime.remote": True, "recovery.timeout": 7}
            settings |= {"runtime.address": f"tcp://{HOST}:{port}", "runtime.key_file": str(key)}
            for g in range(GROUPS):
                address, doorway = f"tcp://{HOST}:{uplinks[g]}", Doorway(own[g], HOST, announced[g])
                functions[g] = partial(work, address, g, key, PATIENCE, Callback(), doorway)

        def launcher():
            self.gate.fit(self.folder)
            launch(changed(config, settings), self.folder.path)

        self.children = []
        for function in (launcher, *functions.values()):
            self.children.append(Child(f"launcher {len(self.children)}", function, fork=True))
            stack.callback(self.children[-1].end)
        if runtime == "remote":
            self.relays = {f"group{g}": Relay({uplinks[g]: port}) for g in range(GROUPS)}
            if direct:
                self.relays["neighbours"] = Relay(dict(zip(announced, own, strict=True)))
            for relay in self.relays.values():
                stack.enter_context(relay)

    def go_until(self, condition):
        """`condition` is given each moment at which the coordinator is held, or None."""
        deadline = time.monotonic() + PATIENCE
        while not condition(moment := self.gate.next_moment()):
            errors = [child.error() for child in self.children if child.ended()]
            assert not any(errors) and time.monotonic() < deadline, (errors, self.restarts_told())
            deadline = time.monotonic() + PATIENCE if moment else deadline

    def restarts_told(self):
        return [str(each.message) for each in self.told if "; restart " in str(each.message)]

    def suffer(self, fault, draws):
        """Returns where it struck, and the steps that had to be redone."""
        for moment in ["training"] * draws.randint(1, 3) + [fault.moment]:
            self.go_until(lambda now, wanted=MOMENTS[moment]: now == wanted)
        if fault.how in OF_PROCESSES:
            return self._lose_process(OF_PROCESSES[fault.how], draws)
        relay = self.relays[where := draws.choice(list(self.relays))]
        if fault.how == "slow":
            relay.delay, relay.rate = draws.uniform(0.05, 0.3), draws.uniform(2e4, 2e5)
            end, carried = time.monotonic() + 1, relay.carried
            self.gate.open()
            wait_for(lambda: time.monotonic() > end and relay.carried > carried, PATIENCE)
            relay.delay, relay.rate = 0.0, None
        else:
            relay.break_off(fault.how)
            self.gate.open()
            assert relay.has_broken.wait(PATIENCE)
        return where, 0

    def _lose_process(self, number, draws):
        pids = json.loads((self.folder / "processes.json").read_text())
        victim, attempts = draws.choice(list(pids)), self.gate.attempts
        self.pids |= set(pids.values())
        os.kill(pids[victim], number)
        self.restarts += 1
        self.go_until(lambda _: len(self.restarts_told()) >= self.restarts)
        assert victim in self.restarts_told()[-1], (victim, self.restarts_told())
        furthest = (
            len(self.folder.metrics()) + 1
        )  # a step's line is written when the next has ended
        saved = max(
            (step for step, _ in checkpoint_folders(self.folder / "checkpoints")), default=0
        )
        assert furthest - saved <= EVERY
        if self.relays and victim != "coordinator" and number == signal.SIGSTOP:
            with suppress(ProcessLookupError):  # it wakes to find that its attempt is over
                os.kill(pids[victim], signal.SIGCONT)
        self.go_until(lambda _: self.gate.attempts > attempts)
        assert not any(map(alive, pids.values()))
        return victim, furthest - saved


def broken_run(subject, runtime, faults, draws, folder):
    """Returns a record of each fault."""
    # A fault may have to wait for the next checkpoint, and the run for a lost process to be missed.
    steps = sum(EVERY * (fault.moment != "training") + 4 for fault in faults) + 3 * EVERY
    changes = {"seed": draws.randrange(1000), "schedule.lag": draws.randint(1, 2), "steps": steps}
    changes |= {"checkpoint.every": EVERY, "task.eval_every": 7, "task.eval_samples": 8}
    config = changed(config_of(subject), changes | {"runtime.groups": GROUPS})
    expected, records = bits(config), []
    with ExitStack() as stack:
        run = BrokenRun(stack, config, runtime, folder, direct=draws.random() < 0.6)
        for fault in faults:
            where, redone = run.suffer(fault, draws)
            records.append(fault._asdict() | {"subject": subject, "runtime": runtime})
            records[-1] |= {"where": where, "redone": redone}
        run.go_until(lambda _: all(child.ended() for child in run.children))
        assert not any(child.error() for child in run.children), run.restarts_told()
    summary = run.folder.summary()
    assert summary["restarts"] == run.restarts, run.restarts_told()
    assert summary["weights_sha256"] == expected
    assert [line["step"] for line in run.folder.metrics()] == list(range(1, steps + 1))
    assert not any(map(alive, run.pids))
    return records


def draw_faults(runtime, draws):
    kinds = [*OF_PROCESSES, draws.choice(list(OF_PROCESSES))]
    kinds += [*OF_CONNECTIONS * 2, "cut", "silent"] * (runtime == "remote")
    draws.shuffle(kinds)
    return [Fault(how, *draws.choices(list(MOMENTS), [3, 1, 1])) for how in kinds]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=320)
    parser.add_argument("--seed", type=int, default=0)
    arguments, records = parser.parse_args(), []
    torch.set_num_threads(1)
    for number, subject in enumerate(itertools.cycle(SUBJECTS)):
        if len(records) >= arguments.faults:
            break
        for runtime in ("remote", ("zmq", "torch")[(number + number // len(SUBJECTS)) % 2]):
            draws = random.Random(f"{arguments.seed} {number} {runtime}")
            with tempfile.TemporaryDirectory() as folder:
                faults = draw_faults(runtime, draws)
                records += broken_run(subject, runtime, faults, draws, Path(folder))
        print(f"{subject}: {len(records)} faults survived", flush=True)
    for key in ("how", "moment", "where", "runtime", "subject"):
        print(key, dict(Counter(record[key] for record in records)))
    print("most steps redone:", max(record["redone"] for record in records), "of", EVERY)


if __name__ == "__main__":
    main()
