"""Configs from files, shipped names and `--set`, and back to a file."""

import dataclasses
import tomllib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomli_w

from decoupled.config.keys import KEYS, Settings, flatten, merge, nearest
from decoupled.config.settings import Config
from decoupled.config.text import read_toml, where
from decoupled.errors import InputError

_PACKAGE = Path(__file__).parents[1]
SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def shipped(folder: Path = SHIPPED) -> dict[str, Path]:
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def find(name: str | Path, folder: Path = SHIPPED) -> Path:
    """A file, or else the shipped file of that name."""
    path, known = Path(name).expanduser(), shipped(folder)
    if str(name) in known and not path.is_file():
        return known[str(name)]
    if not path.exists():
        raise InputError(
            f"{str(name)!r} is neither a file nor a shipped name; did you mean "
            f"{nearest(path.stem, known)[0]!r}? Shipped: {', '.join(known)}"
        )
    return path


def read_settings(name: str | Path) -> Settings:
    path = find(name)
    table, text = read_toml(path)
    settings: Settings = {}
    for key, value in flatten(table).items():
        try:
            settings = merge(settings, {key: value})
        except InputError as error:
            raise InputError(f"{where(path, text, key)}: {error}") from None
    if not settings:
        raise InputError(f"{path} holds no settings")
    return settings


def parse_assignments(assignments: Iterable[str]) -> Settings:
    """The `KEY=VALUE` words of `--set`."""
    changes = {}
    for assignment in assignments:
        name, equals, text = (piece.strip() for piece in assignment.partition("="))
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, but got {assignment!r}")
        changes[name] = _parse_value(text, name in KEYS and KEYS[name].type is str)
    return changes


def to_toml(config: Config) -> str:
    try:
        return tomli_w.dumps(dataclasses.asdict(config)).encode().decode()
    except (TypeError, UnicodeError) as error:
        raise InputError(f"a setting cannot be written as TOML: {error}") from None


def _parse_value(text: str, is_text: bool) -> Any:
    with suppress(ValueError, RecursionError):
        value = tomllib.loads(f"value = {text}")["value"]
        return text if is_text and not isinstance(value, str) else value
    if not is_text:
        if text.lower() in ("true", "false"):
            return text.lower() == "true"
        with suppress(ValueError):
            return float(text)  # .5 and 5., which TOML rejects
    return text
