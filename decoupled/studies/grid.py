"""The runs that a study stands for.

Settings come in layers, and a later one wins: the config, the study, the method, and `--set`.
"""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from decoupled.config import Config
from decoupled.config.editions import laid_over, read_edition
from decoupled.config.keys import KEYS, Settings, check, flatten
from decoupled.config.resolution import resolve
from decoupled.config.values import checked_path, comparable
from decoupled.errors import InputError
from decoupled.studies.file import Method, Study, take_seeds

MAX_RUNS = 100_000
_STUDY, _METHOD, _COMMAND = "the study", "the method", "--set"


@dataclass(frozen=True)
class Entry:
    method: str
    point: Settings  # its place in the grid
    config: Config
    words: tuple[str, ...]  # the method and the point as they were written, to name a folder
    automatic: tuple[str, ...]  # the settings that are left at "auto"


@dataclass(frozen=True)
class _Choice:
    """What one layer says of one key."""

    layer: str
    key: str
    written: list[Any]
    values: list[Any]
    swept: bool


@dataclass(frozen=True)
class _Cell:
    method: str
    point: Settings
    words: tuple[str, ...]
    base: Settings
    given: Settings


def expand(
    study: Study, path: Path, changes: Settings, note: Callable[[str], None] = lambda text: None
) -> list[Entry]:
    """Seed by seed, so that a study cut short is still balanced."""
    changes = flatten(changes)
    seeds = take_seeds(changes)
    command = _choices(_COMMAND, Method("", changes, {"seed": seeds} if seeds else {}))
    methods, label = study.methods or {path.stem: Method()}, None
    try:
        shared, plans = _choices(_STUDY, study), {}
        for label, method in methods.items():
            plans[label] = _layered(shared, _choices(_METHOD, method))
        label = None
        _require_used(shared, list(plans.values()))
        for label, plan in plans.items():
            plans[label] = _layered(plan, command)
            for own in [c for c in plan if c.layer == _METHOD and c not in plans[label]]:
                note(f"--set replaces the {own.key} of method {label}")
        label = None
        _require_few(sum(math.prod(len(c.values) for c in plan) for plan in plans.values()))
        cells: list[_Cell] = []
        for label, plan in plans.items():
            cells += _cells(label, _base(methods[label].config or study.config, path, plan), plan)
        timed, entries = any(map(_needs_processes, cells)), []
        for cell in cells:
            label = cell.method
            entries.append(_entry(cell, timed))
    except InputError as error:
        place = f", method {label}" if study.methods and label is not None else ""
        raise InputError(f"{path}{place}: {error}") from None
    turns = {seed: k for k, seed in enumerate(dict.fromkeys(e.config.seed for e in entries))}
    return sorted(entries, key=lambda entry: turns[entry.config.seed])


def require_distinct(key: str, values: list[Any]) -> None:
    counts = Counter(map(comparable, values))
    for value in values:
        if counts[comparable(value)] > 1:
            raise InputError(f"{key} lists {value!r} twice, which would count one run as two")


def _choices(layer: str, method: Method) -> list[_Choice]:
    choices = [_Choice(layer, k, [v], [check(k, v)], False) for k, v in method.set.items()]
    for key, written in method.grid.items():
        values = [check(key, value) for value in written]
        for before, after in zip(written, values, strict=True):
            if isinstance(after, tuple) and not isinstance(before, list):
                raise InputError(
                    f"{key} takes a list, so its grid must be a list of lists, as [{written}]"
                )
        require_distinct(key, values)
        choices.append(_Choice(layer, key, written, values, True))
    for table, entry in itertools.permutations(choices, 2):
        if _holds(table, entry):
            raise InputError(f"{entry.key} is set both by itself and within {table.key}")
    return choices


def _layered(lower: list[_Choice], upper: list[_Choice]) -> list[_Choice]:
    plan = {choice.key: choice for choice in lower}
    for new in upper:
        for old in lower:
            replaced = old.key.startswith(f"{new.key}.")
            if old.swept and (replaced or _holds(old, new)):
                raise InputError(
                    f"{old.layer} sweeps {old.key}, which the {new.key} of {new.layer} would undo"
                )
            if replaced:
                plan.pop(old.key, None)
        # `--set` narrows a grid to one value, and the runs keep their places in it.
        narrows = new.layer == _COMMAND and new.key in plan and plan[new.key].swept
        if new.key in plan and not plan[new.key].swept:
            del plan[new.key]
        plan[new.key] = replace(new, swept=True) if narrows else new
    return list(plan.values())


def _holds(table: _Choice, entry: _Choice) -> bool:
    if not entry.key.startswith(f"{table.key}."):
        return False
    word = entry.key.removeprefix(f"{table.key}.").partition(".")[0]
    return any(not isinstance(value, dict) or word in value for value in table.values)


def _require_used(shared: list[_Choice], plans: list[list[_Choice]]) -> None:
    for choice in shared:
        if choice.swept and not any(choice in plan for plan in plans):
            raise InputError(
                f"every method has its own {choice.key}, so the study's values "
                f"{choice.written} would never run; remove one or the other"
            )


def _require_few(runs: int) -> None:
    if runs > MAX_RUNS:
        count = f"{runs:,}" if runs < 10**18 else "too many"
        raise InputError(f"its grid and seeds make {count} runs; the limit is {MAX_RUNS:,}")


def _base(name: str, study: Path, plan: list[_Choice]) -> Settings:
    """A file is looked for beside the study. All of a plan's runs share one edition."""
    if not name:
        return {}
    beside = study.parent / checked_path(name, f"config = {name!r}")
    uses = [cell.given for cell in _cells("", {}, plan)]
    return read_edition(beside if name.lower().endswith(".toml") else name, uses)


def _cells(label: str, base: Settings, plan: list[_Choice]) -> Iterator[_Cell]:
    axes = [choice for choice in plan if choice.swept and choice.key != "seed"]
    for picks in itertools.product(*(zip(c.written, c.values, strict=True) for c in plan)):
        picked = {choice.key: pick for choice, pick in zip(plan, picks, strict=True)}
        point = {axis.key: picked[axis.key][1] for axis in axes}
        words = (f"{axis.key.rpartition('.')[2]}={picked[axis.key][0]}" for axis in axes)
        yield _Cell(label, point, (label, *words), base, {k: v for k, (_, v) in picked.items()})


def _needs_processes(cell: _Cell) -> bool:
    """The simulation has no slow links, stalls that others can work through, or races."""
    settings = cell.base | cell.given
    return bool(
        settings.get("emulate.link_ms")
        or settings.get("emulate.link_mbit")
        or settings.get("emulate.stall_ms")
        or settings.get("schedule.order") == "eager"
        or cell.given.get("runtime.address")
        or cell.given.get("runtime.remote")
    )


def _entry(cell: _Cell, timed: bool) -> Entry:
    """One process without checkpoints is the quickest way to the same result. But if any run needs
    its config's runtime, all keep theirs, so that their times can be compared."""
    quickest: Settings = {} if timed else {"runtime.kind": "sim"}
    if not any(key.startswith("checkpoint.") for key in cell.given):
        quickest["checkpoint.every"] = 0
    settings = laid_over(cell.base | quickest, cell.given)
    config = resolve(settings)
    for key in ("link_ms", "link_mbit") if config.runtime.kind == "sim" else ():
        if getattr(config.emulate, key):
            raise InputError(
                f"emulate.{key} does nothing under runtime.kind = 'sim'; set it to zmq"
            )
    automatic = (name for name, key in KEYS.items() if settings.get(name, key.default) == "auto")
    return Entry(cell.method, cell.point, config, cell.words, tuple(automatic))
