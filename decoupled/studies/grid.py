"""A study file, and the runs that it stands for."""

import itertools
import re
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec

from decoupled.config import Config, load_config
from decoupled.config.files import SHIPPED, find
from decoupled.config.keys import Settings, flatten
from decoupled.config.text import read_toml
from decoupled.errors import InputError

MAX_RUNS = 100_000
# These do not change a result, and one process without checkpoints is the quickest way to it.
_QUICKEST = {"runtime.kind": "sim", "checkpoint.every": 0}


class Method(msgspec.Struct, forbid_unknown_fields=True):
    config: str = ""
    set: dict[str, Any] = {}
    grid: dict[str, Any] = {}


class Study(Method, forbid_unknown_fields=True):
    """Every method runs on its own grid and the study's, for each seed."""

    format: Literal[1] = 1
    kind: Literal["training", "expert"] = "training"
    seeds: Annotated[list[int], msgspec.Meta(min_length=1)] = msgspec.field(
        default_factory=lambda: [0]
    )
    methods: dict[str, Method] = {}


@dataclass(frozen=True)
class Entry:
    name: str  # of its folder
    method: str
    point: Settings  # its place in the grid
    config: Config


def read_study(name: str) -> tuple[Study, Path]:
    path = find(name, SHIPPED / "studies")
    try:
        return msgspec.convert(read_toml(path)[0], Study), path
    except msgspec.ValidationError as error:
        raise InputError(f"{path} is not a study: {error}") from None


def expand(study: Study, path: Path, changes: Settings) -> list[Entry]:
    """Seed by seed, so that a study cut short is still balanced. `changes` win over the file."""
    entries: dict[str, Entry] = {}
    seeds = [changes["seed"]] if "seed" in changes else study.seeds
    methods = study.methods or {path.stem: Method()}
    for seed, (label, method) in itertools.product(seeds, methods.items()):
        grid = flatten(study.grid) | flatten(method.grid)
        grid |= {key: [changes[key]] for key in grid if key in changes}
        if bad := [
            key for key, values in grid.items() if not (isinstance(values, list) and values)
        ]:
            raise InputError(f"{path}: the grid's {bad[0]} must be a list of values")
        base = method.config or study.config
        config = path.parent / base if base.endswith(".toml") else base
        for values in itertools.product(*grid.values()):
            point = dict(zip(grid, values, strict=True))
            settings = _QUICKEST | flatten(study.set) | flatten(method.set) | point | changes
            try:
                resolved = load_config(config, settings | {"seed": seed})
            except InputError as error:
                raise InputError(f"{path}, method {label}: {error}") from None
            name = _folder_name([label, *(f"{k.rpartition('.')[2]}={v}" for k, v in point.items())])
            entries[f"{name}_seed={seed}"] = Entry(f"{name}_seed={seed}", label, point, resolved)
            if len(entries) > MAX_RUNS:
                raise InputError(f"{path} has over {MAX_RUNS} runs, the limit for a study")
    return list(entries.values())


def _folder_name(words: list[str]) -> str:
    name = "_".join(words)
    safe = re.sub(r"[^\w=.+-]+|^\.", "-", name, flags=re.ASCII)[:150]
    return safe if safe == name.replace(" ", "-") else f"{safe}-{zlib.crc32(name.encode()):08x}"
