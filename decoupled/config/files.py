"""Configs from files, shipped names and `--set`, and back to a file."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path

import tomli_w

from decoupled.config.keys import KEYS, Settings, canonical, flatten, merge, nearest
from decoupled.config.settings import Config
from decoupled.config.text import parse_value, read_toml, where
from decoupled.config.values import checked_path, folded
from decoupled.errors import InputError

_PACKAGE = Path(__file__).parents[1]
SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def shipped(folder: Path = SHIPPED) -> dict[str, Path]:
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def find(name: str | Path, folder: Path = SHIPPED) -> Path:
    """A file, or else the shipped file of that name."""
    path, known = checked_path(name, repr(str(name))), shipped(folder)
    respelled = {folded(stem): file for stem, file in known.items()}
    if folded(str(name)) in respelled and not path.is_file():
        return respelled[folded(str(name))]
    if not path.exists():
        raise InputError(
            f"{str(name)!r} is neither a file nor a shipped name; did you mean "
            f"{nearest(path.stem, known)[0]!r}? Shipped: {', '.join(known)}"
        )
    return path


def read_settings(name: str | Path) -> Settings:
    path = find(name)
    table, text = read_toml(path)
    try:
        flat = flatten(table)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    settings: Settings = {}
    for key, value in sorted(flat.items(), key=lambda item: item[0].count(".")):
        try:
            settings = merge(settings, {key: value})
        except InputError as error:
            raise InputError(f"{where(path, text, key, canonical)}: {error}") from None
    if not settings:
        raise InputError(f"{path} holds no settings")
    return settings


def parse_assignments(assignments: Iterable[str]) -> Settings:
    """The `KEY=VALUE` words of `--set`. Of two for one key, the later wins."""
    changes: Settings = {}
    for assignment in assignments:
        name, equals, text = (piece.strip() for piece in assignment.partition("="))
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, but got {assignment!r}")
        name, value = canonical(name), parse_value(text)
        if name in KEYS and KEYS[name].type is str and not isinstance(value, str):
            value = text
        for key, entry in flatten({name: value}).items():
            changes = {k: v for k, v in changes.items() if not k.startswith(f"{key}.")}
            changes[key] = entry
    return changes


def to_toml(config: Config) -> str:
    try:
        return tomli_w.dumps(dataclasses.asdict(config)).encode().decode()
    except (TypeError, UnicodeError) as error:
        raise InputError(f"a setting cannot be written as TOML: {error}") from None
