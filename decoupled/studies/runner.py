"""Running a study's grid, a process for each run."""

import fcntl
import signal
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path

from decoupled.checkpoint.files import write_json, writing
from decoupled.checkpoint.folder import RunFolder
from decoupled.checkpoint.store import require_fit
from decoupled.config.keys import differences, settings_of
from decoupled.errors import InputError, RunError
from decoupled.launcher.children import Child, can_fork
from decoupled.launcher.devices import take_turns_on_gpus
from decoupled.launcher.launch import launch
from decoupled.studies.grid import Entry
from decoupled.studies.tables import write_csv

FORMAT = 1
_COLUMNS = ("mean_score", "final_score", "samples", "seconds")


def run_study(
    entries: list[Entry],
    root: Path,
    shard: slice,
    jobs: int,
    progress: Callable[[int, int, str], None],
) -> None:
    """`progress(done, total, text)` is called as each run ends."""
    with writing(root):
        root.mkdir(parents=True, exist_ok=True)
    waiting = deque(entry for entry in entries[shard] if not _is_finished(entry, root))
    total, failed, running = len(waiting), 0, dict[int, Child]()
    _write_results(entries, root)
    started = time.monotonic()
    terminate = signal.signal(signal.SIGTERM, signal.default_int_handler)  # as for Ctrl-C
    try:
        while waiting or running:
            for slot in [slot for slot in range(jobs) if slot not in running][: len(waiting)]:
                entry = waiting.popleft()
                function = partial(_run, entry, root, slot)
                running[slot] = Child(entry.name, function, fork=can_fork(1))
            time.sleep(0.05)
            for slot in [slot for slot, child in running.items() if child.ended()]:
                child = running.pop(slot)
                error, done = child.error(), total - len(waiting) - len(running)
                child.end()
                failed += bool(error)
                minutes = (time.monotonic() - started) * (total - done) / done / 60
                outcome = f"FAILED {error}" if error else child.name
                progress(done, total, f"{outcome}; about {minutes:.0f} min left")
                _write_results(entries, root)
    finally:
        signal.signal(signal.SIGTERM, terminate)
        for child in running.values():
            child.signal(signal.SIGTERM)  # each takes a checkpoint, within its grace
        for child in running.values():
            child.ended(wait=True)
        _write_results(entries, root)
    if failed:
        raise RunError(f"{failed} of {total} runs failed; see {root / 'results.csv'}")


def _run(entry: Entry, root: Path, slot: int) -> None:
    take_turns_on_gpus(slot)
    launch(entry.config, root / entry.name, resume=True)


def _is_finished(entry: Entry, root: Path) -> bool:
    folder = RunFolder(root / entry.name)
    if folder.summary().get("status") != "finished":
        return False
    before, now = settings_of(folder.config()), settings_of(entry.config)
    require_fit(before, now)
    changed = differences(before, now)
    if lags := [words for key, words in changed.items() if key.startswith("schedule.")]:
        raise InputError(f"{folder.path} was run with other settings: now {lags[0]}")
    return "steps" not in changed


def _write_results(entries: list[Entry], root: Path) -> None:
    with (root / ".lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # shards write the same two files
        listed, rows = [], []
        for entry in entries:
            summary = RunFolder(root / entry.name).summary()
            place = {"method": entry.method, "seed": entry.config.seed}
            listed.append({"run": entry.name, **place, "point": entry.point})
            row = {**place, **entry.point, "status": summary.get("status", "not run")}
            rows.append(
                row | {c: summary.get(c) for c in (*_COLUMNS, "error")} | {"run": entry.name}
            )
        write_json(root / "study.json", {"format": FORMAT, "runs": listed})
        write_csv(root / "results.csv", rows)
