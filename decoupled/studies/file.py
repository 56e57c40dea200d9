"""Reading a study file."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from decoupled.config.files import SHIPPED, find
from decoupled.config.keys import Settings, flatten, nearest
from decoupled.config.text import Entries, read_toml, with_entries
from decoupled.config.values import folded
from decoupled.errors import InputError

_METHOD_KEYS = ("config", "seeds", "seed", "set", "grid")
_STUDY_KEYS = (*_METHOD_KEYS, "methods", "kind", "format")


@dataclass(frozen=True)
class Method:
    """Keys are canonical and dotted. Seeds, however they were given, are the grid's `seed`."""

    config: str = ""
    set: Settings = field(default_factory=dict)
    grid: dict[str, list[Any]] = field(default_factory=dict)


@dataclass(frozen=True)
class Study(Method):
    kind: str = "training"
    methods: dict[str, Method] = field(default_factory=dict)


def read_study(name: str) -> tuple[Study, Path]:
    path = find(name, SHIPPED / "studies")
    table = with_entries(*read_toml(path))
    try:
        return _study(_fields(table, _STUDY_KEYS)), path
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def take_seeds(settings: Settings, grid: Settings | None = None) -> list[Any] | None:
    """Remove `seed` or `seeds` from the settings or the grid, and return them as a list."""
    found = [
        (f"{prefix}{key}", table.pop(key))
        for prefix, table in (("", settings), ("grid.", grid or {}))
        for key in list(table)
        if folded(key.removeprefix("set.")) in ("seed", "seeds")
    ]
    if len(found) > 1:
        raise InputError(f"seeds are given twice, as {found[0][0]} and as {found[1][0]}; keep one")
    if not found:
        return None
    key, seeds = found[0]
    if isinstance(seeds, str) and "," in seeds:
        seeds = seeds.split(",")
    if not isinstance(seeds, list | tuple) and key.lower().endswith("seed"):
        seeds = [seeds]
    if not (isinstance(seeds, list | tuple) and seeds):  # `seeds = 5` may mean five seeds
        raise InputError(f"{key} = {seeds!r}: it must be a list of seeds, such as [0, 1, 2]")
    return list(seeds)


def _study(fields: dict[str, Any]) -> Study:
    kind, version = folded(str(fields.pop("kind", "training"))), fields.pop("format", 1)
    if str(version) != "1":
        raise InputError(f"format = {version!r}: this version of decoupled reads format 1")
    if kind not in ("training", "expert"):
        raise InputError(f"kind = {kind!r}: it must be training or expert")
    methods = {}
    for label, table in _table(fields.pop("methods", {}), "methods").items():
        try:
            methods[label] = _method(_fields(_table(table, "it"), _METHOD_KEYS))
        except InputError as error:
            raise InputError(f"method {label}: {error}") from None
    shared = _method(fields)
    if shared == Method() and not methods:
        raise InputError("it holds no study: no config, seeds, set, grid or methods")
    return Study(shared.config, shared.set, shared.grid, kind, methods)


def _method(fields: dict[str, Any]) -> Method:
    if not isinstance(config := fields.get("config", ""), str) or fields.pop("config", None) == "":
        raise InputError(f"config = {config!r}: it must be a file or a shipped config's name")
    given = flatten(_table(fields.pop("set", {}), "set"))
    grid = flatten(_as_entries(_table(fields.pop("grid", {}), "grid")))
    fields |= {f"set.{k}": given.pop(k) for k in list(given) if folded(k) in ("seed", "seeds")}
    if seeds := take_seeds(fields, grid):
        grid["seed"] = seeds
    for key, values in grid.items():
        if not (isinstance(values, list) and values):
            raise InputError(f"the grid's {key} must be a list of values")
        if key in given:
            raise InputError(f"{key} is in both set and grid; keep one")
    return Method(config, given, grid)


def _fields(table: dict[str, Any], known: tuple[str, ...]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in table.items():
        if (name := folded(key)) not in known:
            raise InputError(
                f"there is no key {key!r}; did you mean {nearest(name, known)[0]!r}? "
                "A config's settings go under set or grid"
            )
        if name in fields:
            raise InputError(f"{name} is given twice")
        fields[name] = value
    return fields


def _table(value: object, name: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{name} must be a table, not {value!r}")
    return value


def _as_entries(table: dict[str, Any]) -> Entries:
    """In a grid the values are lists, so a table can only hold more keys."""
    return Entries({k: _as_entries(v) if isinstance(v, dict) else v for k, v in table.items()})
