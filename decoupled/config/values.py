"""One setting's value: its declared type and rules, and the spellings that have one meaning."""

import math
import os
import re
import reprlib
import unicodedata
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, time
from pathlib import Path
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin

import msgspec

from decoupled.config.text import parse_value, require_shallow
from decoupled.errors import InputError

FACTORY = re.compile(r"[^\W\d][\w.]*:[^\W\d][\w.]*")
_NOUNS = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}
_TRUTHS = dict.fromkeys(["true", "yes", "on", "1"], True)
_TRUTHS |= dict.fromkeys(["false", "no", "off", "0"], False)
_BRIEF = reprlib.Repr()
_BRIEF.maxstring = _BRIEF.maxother = 200
_BRIEF.maxlist = _BRIEF.maxtuple = _BRIEF.maxdict = 20


@dataclass(frozen=True)
class Setting:
    """`names` lists what a string may be, besides `module:function` unless `factory=False`."""

    name: str
    type: Any
    default: Any
    rules: Mapping[str, Any]

    def check(self, value: object) -> Any:
        """The value in its declared type, or an error that says what the key takes."""
        require_shallow(value, self.name)
        try:
            checked = self._convert(_plain(value), self.type, respell=True)
        except ValueError:
            shown = _BRIEF.repr(value)
            raise InputError(f"{self.name} = {shown}: it must be {self.takes()}") from None
        if self.rules.get("path") and isinstance(checked, str):
            checked_path(checked, f"{self.name} = {checked!r}")
        return checked

    def takes(self) -> str:
        return self._describe(self.type)

    def _convert(self, value: Any, kind: Any, *, respell: bool) -> Any:
        origin, arguments = get_origin(kind), get_args(kind)
        if origin in (Union, UnionType):
            # A value that fits as it stands is not respelled: for `int | str`, "3" stays text.
            for loosely in dict.fromkeys([False, respell]):
                for option in arguments:
                    with suppress(ValueError):
                        return self._convert(value, option, respell=loosely)
            raise ValueError
        if origin is tuple and arguments[-1] is ...:
            if not isinstance(value, list | tuple) and not respell:
                raise ValueError
            return tuple(self._convert(x, arguments[0], respell=respell) for x in as_list(value))
        if origin is Literal:
            return _one_of(value, arguments)
        if kind is str and "names" in self.rules:
            if self.rules.get("factory", True) and FACTORY.fullmatch(str(value)):
                return str(value)
            return _one_of(value, self.rules["names"])
        try:
            value = msgspec.convert(_respelled(value, kind) if respell else value, kind)
        except (msgspec.ValidationError, OverflowError):
            raise ValueError from None
        if kind in (int, float):
            least, most = self.rules.get("least", -math.inf), self.rules.get("most", 2**63)
            if not (least <= value <= most and value > self.rules.get("above", -math.inf)):
                raise ValueError
        return value

    def _describe(self, kind: Any) -> str:
        origin, arguments = get_origin(kind), get_args(kind)
        if origin is Literal:
            return ("one of " if len(arguments) > 1 else "") + ", ".join(map(str, arguments))
        if origin in (Union, UnionType):
            return ", or ".join(map(self._describe, arguments))
        if origin is tuple:
            return f"a list, each {self._describe(arguments[0])}"
        if origin is dict:
            return "a table"
        if kind is str and "names" in self.rules:
            factory = ", or module:function" * self.rules.get("factory", True)
            return f"one of {', '.join(self.rules['names'])}{factory}"
        words = {"least": "from", "above": "above", "most": "to"} if kind in (int, float) else {}
        bounds = [
            f"{word} {self.rules[rule]}" for rule, word in words.items() if rule in self.rules
        ]
        return " ".join([_NOUNS[kind], *bounds])


def folded(word: str) -> str:
    """What is left of a name without its case, its separators, and American spelling."""
    return re.sub(r"[\s_-]", "", unicodedata.normalize("NFKC", word)).lower().replace("iz", "is")


def comparable(value: object) -> Hashable:
    """Equal for values that mean the same: 1 and 1.0, a list and a tuple, a table in any order."""
    if isinstance(value, Mapping):
        return frozenset((key, comparable(entry)) for key, entry in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(comparable, value))
    if isinstance(value, int | float) and not isinstance(value, bool) and value == value:
        return value
    # JSON, in a checkpoint or a study's list of runs, holds a date as text.
    if isinstance(value, date | time):
        return msgspec.to_builtins(value)
    return value if isinstance(value, str) else (type(value).__name__, repr(value))


def as_list(value: object) -> list[Any]:
    """A list as it is, one value as a list of one, and text such as `0, 1` split at its commas."""
    if isinstance(value, str):
        pieces = [piece.strip() for piece in value.strip("[]() ").split(",")]
        return [parse_value(piece) for piece in pieces if piece]
    return list(value) if isinstance(value, list | tuple) else [value]


def checked_path(text: str | Path, what: str) -> Path:
    """With `~` as the home folder."""
    if re.search(r"\0|^[A-Za-z]:.*[\0-\x1f]", str(text)):
        raise InputError(f"{what} holds a control character; put a Windows path in 'single quotes'")
    try:
        return Path(text).expanduser()
    except RuntimeError:
        raise InputError(f"{what} starts with ~, but names no user's home folder") from None


def _plain(value: Any) -> Any:
    """Paths, ranges and NumPy's numbers and arrays, as the types that TOML has."""
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    if isinstance(value, range):
        return list(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if type(value).__module__ == "numpy" and hasattr(value, "flat") else value


def _respelled(value: Any, kind: Any) -> Any:
    if kind is bool:
        return _TRUTHS.get(str(value).strip().lower(), value)
    if kind in (int, float) and isinstance(value, str):
        try:
            value = int(value)
        except ValueError:
            value = float(value)
    return int(value) if kind is int and isinstance(value, float) and value.is_integer() else value


def _one_of(value: object, names: Iterable[Any]) -> Any:
    for name in names:
        if folded(str(value)) == folded(str(name)):
            return name
    raise ValueError
