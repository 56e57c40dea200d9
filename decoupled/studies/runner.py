"""Running a study's grid, a process for each run."""

import signal
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from decoupled.config import Config
from decoupled.errors import RunError
from decoupled.launcher.children import Child, can_fork
from decoupled.launcher.devices import gpu_count, take_turns_on_gpus
from decoupled.launcher.launch import launch
from decoupled.processes import SIGNALS, cores
from decoupled.studies.grid import Entry
from decoupled.studies.results import Results
from decoupled.studies.tables import RESULTS


def run_study(
    entries: dict[str, Entry],
    root: Path,
    shard: slice,
    jobs: int | None,
    progress: Callable[[int, int, str], None],
    note: Callable[[str], None],
) -> None:
    """`entries` are by folder, as claimed. `progress(done, total, text)` follows each run."""
    results, jobs = Results(root, entries), jobs or _jobs_that_fit(entries)
    waiting = deque(n for n in list(entries)[shard] if results.outcome(n)["status"] != "finished")
    total, running, started = len(waiting), dict[int, Child](), time.monotonic()
    results.write()
    try:
        with _signals_interrupt():
            while waiting or running:
                free = [slot for slot in range(min(jobs, total)) if slot not in running]
                for slot in free[: len(waiting)]:
                    name = waiting.popleft()
                    config = entries[name].config
                    function = partial(_run, config, root / name, slot)
                    running[slot] = Child(name, function, fork=can_fork(config.runtime.threads))
                time.sleep(0.05)
                for slot in [slot for slot, child in running.items() if child.ended()]:
                    child = running.pop(slot)
                    error, done = child.error(), total - len(waiting) - len(running)
                    child.end()
                    if error:
                        results.errors[child.name] = str(error)
                    minutes = (time.monotonic() - started) * (total - done) / done / 60
                    outcome = f"FAILED {error}" if error else child.name
                    progress(done, total, f"{outcome}; about {minutes:.0f} min left")
                    results.write()
    finally:
        for child in running.values():
            child.signal(signal.SIGTERM)  # each takes a checkpoint, within its grace
        for child in running.values():
            child.ended(wait=True)
        results.write()
    for remark in results.remarks():
        note(remark)
    if results.errors:
        raise RunError(f"{len(results.errors)} of {total} runs failed; see {root / RESULTS}")


def _jobs_that_fit(entries: dict[str, Entry]) -> int:
    runtimes = {entry.config.runtime for entry in entries.values()}
    widest = max(r.threads * (1 if r.kind == "sim" else r.groups) for r in runtimes)
    # Every process on a GPU takes some hundreds of MB of it, and they only take turns there.
    by_gpus = [gpus // min(r.groups, gpus) for r in runtimes if (gpus := gpu_count(r))]
    return max(1, min([cores() // widest, *by_gpus]))


@contextmanager
def _signals_interrupt() -> Iterator[None]:
    """The first signal acts as Ctrl-C does. Later ones, but for Ctrl-C, must not cut short the
    runs' checkpoints. A signal that is ignored, as under nohup, stays so."""

    def interrupt(number: int, frame: object) -> None:
        for other in before:
            signal.signal(other, signal.SIG_IGN)
        before.clear()
        raise KeyboardInterrupt

    heeded = [n for n in SIGNALS if n != signal.SIGINT and signal.getsignal(n) != signal.SIG_IGN]
    before = {number: signal.signal(number, interrupt) for number in heeded}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _run(config: Config, folder: Path, slot: int) -> None:
    take_turns_on_gpus(slot * config.runtime.groups)
    launch(config, folder, resume=True)
