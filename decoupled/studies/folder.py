"""A study's folder: a subfolder for each run, study.json that lists them, and results.csv."""

import fcntl
import itertools
import os
import re
import zlib
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec

from decoupled.checkpoint.files import writing
from decoupled.checkpoint.folder import RunFolder
from decoupled.checkpoint.listing import FORMAT, Listed, Listing, read_listing, write_listing
from decoupled.config.files import SHIPPED
from decoupled.config.keys import differences, settings_of
from decoupled.config.values import comparable
from decoupled.errors import InputError
from decoupled.studies.grid import Entry
from decoupled.studies.tables import RESULTS, kind_of_table

# Settings that change nothing in a run's row.
_INCIDENTAL = (
    *("checkpoint.", "recovery.", "log."),
    *("runtime.address", "runtime.key_file", "runtime.remote", "task.data_dir", "task.workers"),
)


@contextmanager
def locked(root: Path) -> Iterator[None]:
    """Shards write the same two files."""
    with (root / ".lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def claim(
    root: Path, source: Path, entries: list[Entry], note: Callable[[str], None]
) -> dict[str, Entry]:
    """Give each entry its subfolder, and list them. A refusal changes nothing.
    An expert study has no entries."""
    _require_own_table(root, "training" if entries else "expert")
    with writing(root):
        root.mkdir(parents=True, exist_ok=True)
    with locked(root):
        before = read_listing(root) or Listing(FORMAT, [])
        known = {run.run: run for run in (*before.former, *before.runs)}
        placed = _place(entries, known)
        former = [run for name, run in known.items() if name not in placed and _used(root / name)]
        study = _name_of(source, root)
        if not entries or any(run.run not in placed for run in before.runs):
            _require_same_study(root, before, study, entries)
        _require_as_asked(root, placed, known)
        runs = [_listed(root, name, entry, known.get(name)) for name, entry in placed.items()]
        write_listing(root, Listing(FORMAT, runs, former, study))
    if former:
        note(
            f"{len(former)} runs in {root}, such as {former[0].run}, are not in the study as it "
            f"is now; they are kept, but left out of {RESULTS} and reports"
        )
    return placed


def _place(entries: list[Entry], known: dict[str, Listed]) -> dict[str, Entry]:
    """A listed run keeps its folder. Names that differ only in case may be one folder."""
    homes = {_identity(run.method, run.point, run.seed): name for name, run in known.items()}
    taken, placed = {name.lower() for name in known}, {}
    for entry in entries:
        name = homes.get(_identity(entry.method, entry.point, entry.config.seed))
        name = name or next(name for name in _names(entry) if name.lower() not in taken)
        taken.add(name.lower())
        placed[name] = entry
    return placed


def _identity(method: str, point: object, seed: int) -> Hashable:
    return method, comparable(point), seed


def _names(entry: Entry) -> Iterator[str]:
    """The plainest first."""

    def digest(text: str) -> str:
        return f"{zlib.crc32(text.encode(errors='backslashreplace')):08x}"

    words, seed = "_".join(entry.words), f"_seed={entry.config.seed}"
    safe = re.sub(r"[^\w=.+-]+|^\.", "-", words, flags=re.ASCII)[:150]
    if safe.startswith(("-", "+", "=")):  # a shell would see a flag, and a spreadsheet a formula
        safe = f"run{safe}"
    yield (safe if safe == words.replace(" ", "-") else f"{safe}-{digest(words)}") + seed
    for attempt in itertools.count():
        yield f"{safe}-{digest(repr((entry.method, entry.point, attempt)))}{seed}"


def _name_of(source: Path, root: Path) -> str:
    if source.parent == SHIPPED / "studies":
        return source.stem
    return os.path.relpath(source.resolve(), root.resolve())


def _used(folder: Path) -> bool:
    return folder.is_file() or any(not path.name.startswith(".") for path in folder.glob("*"))


def _listed(root: Path, name: str, entry: Entry, before: Listed | None) -> Listed:
    automatic = before.automatic if before and _used(root / name) else list(entry.automatic)
    point = msgspec.to_builtins(entry.point)
    return Listed(name, entry.method, entry.config.seed, point, entry.config.steps, automatic)


def _require_own_table(root: Path, kind: str) -> None:
    if os.path.lexists(table := root / RESULTS) and kind_of_table(table) != kind:
        raise InputError(
            f"{table} is not this study's table; move it away, or pick another --run-dir"
        )


def _require_same_study(root: Path, before: Listing, study: str, entries: list[Entry]) -> None:
    """Before rows are dropped from the table. A listing need not name its study."""
    if not ((root / RESULTS).exists() if not before.runs else _any_used(root, before)):
        return
    methods = {run.method for run in before.runs}
    alike = not methods or not methods.isdisjoint(entry.method for entry in entries)
    if not (before.study == study if before.study else alike):
        other = before.study or f"with the method {min(methods)}"
        raise InputError(f"{root} holds another study ({other}); pick another --run-dir")


def _any_used(root: Path, listing: Listing) -> bool:
    return any(_used(root / run.run) for run in listing.runs)


def _require_as_asked(root: Path, placed: dict[str, Entry], known: dict[str, Listed]) -> None:
    misfits = {
        name: words
        for name, entry in placed.items()
        if _used(root / name) and (words := _misfit(RunFolder(root / name), entry, known.get(name)))
    }
    for name, words in misfits.items():
        others = f" {len(misfits) - 1} more runs do not fit either." * (len(misfits) > 1)
        raise InputError(
            f"{root / name} {words}.{others} Move what does not fit away, or pick another --run-dir"
        )


def _misfit(folder: RunFolder, entry: Entry, listed: Listed | None) -> str:
    """Why the run in a folder is not the start or the whole of what the entry asks for."""
    if not (folder / "config.toml").is_file():
        return "holds files that are not a run's"
    before, now = settings_of(folder.config()), settings_of(entry.config)
    chosen = listed.automatic if listed else None
    if chosen is None:  # not on record, so go by what auto could have given
        chosen = ["mixing.controller"] * (before["mixing.controller"] in ("paper", "calibrated"))
    excused = [key for key in entry.automatic if key in chosen]
    if not now["runtime.split"] and now["runtime.balance"] == "measured":
        excused.append("runtime.split")
    if now["steps"] > before["steps"] and _can_go_on(folder, entry):
        excused.append("steps")
    changed = [
        words
        for key, words in differences(before, now).items()
        if key not in excused and not key.startswith(_INCIDENTAL)
    ]
    return f"was run with other settings: now {'; '.join(changed)}" if changed else ""


def _can_go_on(folder: RunFolder, entry: Entry) -> bool:
    """To more steps, as if they had been asked for at the start. A falling rate depends on them."""
    resumable = any((folder / "checkpoints").glob("step-*"))
    finished = (folder / "weights.safetensors").exists()
    return entry.config.optimiser.schedule == "constant" if resumable else not finished
