"""The fault campaign: `python -m tests.campaign [--faults 120] [--seed 0]`.

It kills or freezes random processes of real runs, and checks that each run ends with the bits of an
unbroken one, redoes at most one checkpoint interval and what was in flight, and leaves no process.
"""

import argparse
import itertools
import json
import os
import random
import re
import signal
import tempfile
import time
from collections import Counter
from functools import partial
from pathlib import Path

from decoupled.checkpoint.folder import RunFolder
from decoupled.checkpoint.store import PARTIAL
from tests.helpers import alive, bits, reached, small, started, train_command, wait_for

EVERY, FAULTS_A_RUN = 10, 5
KINDS = list(itertools.product(["zmq", "torch"], ["digits", "escape"]))


def broken_run(kind, name, faults, draws, folder):
    """Returns a record of each fault."""
    changes = {"seed": draws.randrange(1000), "schedule__lag": draws.randrange(3)}
    changes |= {
        "steps": 3 * EVERY * (faults + 2),
        "checkpoint__every": EVERY,
        "task__eval_every": 7,
    }
    recovery = {"runtime__kind": kind, "recovery__max_restarts": 99, "recovery__timeout": 2}
    records, seen, run = [], set(), RunFolder(folder)
    with started(train_command(name, folder, **changes, **recovery)) as process:
        pids = reached(folder, 1, process)
        for number in range(faults):
            seen |= set(pids.values())
            reached(folder, len(run.metrics()) + draws.randint(1, EVERY), process)
            victim, how = draws.choice(list(pids)), draws.choice([signal.SIGKILL, signal.SIGSTOP])
            in_write = draws.random() < 0.3 and hold_in_a_write(folder, pids["coordinator"])
            time.sleep(0 if in_write else draws.random() * 0.02)
            os.kill(pids[victim], how)
            step = len(run.metrics())
            if in_write and victim != "coordinator":
                os.kill(pids["coordinator"], signal.SIGCONT)
            assert step < changes["steps"], "the fault came too late"
            told = wait_for(
                lambda n=number: re.findall(rf"(.*); restart {n + 1} of", process.output())
            )
            assert victim in told[0], told
            assert not any(map(alive, pids.values()))
            furthest = len(run.metrics()) + 1  # a step's line is written when the next has ended
            saved = max((int(p.name[5:]) for p in folder.glob("checkpoints/step-*")), default=0)
            assert furthest - saved <= EVERY
            pids = wait_for(partial(new_pids, folder, seen))
            if saved:
                wait_for(
                    lambda s=saved, t=told[0]: (
                        f"from step {s}\n" in process.output().rpartition(t)[2]
                    )
                )
            records.append(
                {"kind": kind, "how": how.name, "in_write": in_write, "redone": furthest - saved}
            )
        for step in range(EVERY, changes["steps"], EVERY):  # a slow run may go on; a hung one fails
            wait_for(lambda s=step: len(run.metrics()) >= s or process.poll() is not None, 60)
        assert process.wait(120) == 0, process.output()
    summary = run.summary()
    assert not any(map(alive, seen | set(pids.values())))
    assert summary["restarts"] == faults, process.output()
    assert summary["weights_sha256"] == bits(small(name, **changes))
    assert [line["step"] for line in run.metrics()] == list(range(1, changes["steps"] + 1))
    return records


def hold_in_a_write(folder, coordinator):
    """Freeze the coordinator as a checkpoint's write begins; whether it was still under way."""
    unfinished, deadline = folder / "checkpoints" / PARTIAL, time.monotonic() + 60
    while not unfinished.exists():
        assert time.monotonic() < deadline
        time.sleep(0.0002)
    os.kill(coordinator, signal.SIGSTOP)
    time.sleep(0.02)
    if not (caught := unfinished.exists()):
        os.kill(coordinator, signal.SIGCONT)
    return caught


def new_pids(folder, seen):
    pids = json.loads((folder / "processes.json").read_text())
    return seen.isdisjoint(pids.values()) and pids


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=120)
    parser.add_argument("--seed", type=int, default=0)
    arguments, records = parser.parse_args(), []
    draws, kinds = random.Random(arguments.seed), itertools.cycle(KINDS)
    while len(records) < arguments.faults:
        with tempfile.TemporaryDirectory() as folder:
            records += broken_run(*next(kinds), FAULTS_A_RUN, draws, Path(folder))
        print(f"{len(records)} faults survived", flush=True)
    for key in ("kind", "how", "in_write"):
        print(key, dict(Counter(record[key] for record in records)))
    print("most steps redone:", max(record["redone"] for record in records), "of", EVERY)


if __name__ == "__main__":
    main()
