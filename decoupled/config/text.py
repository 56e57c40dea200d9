"""TOML as people really save it: any byte-order mark, any line ending, stray code pages."""

import ast
import codecs
import json
import re
import tomllib
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from decoupled.errors import InputError

MAX_BYTES = 1 << 20
MAX_DEPTH = 32
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# tomllib's memory grows with the square of a dotted key's length.
_LONG_KEY = re.compile(
    r"""^[ \t\[]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*\.[ \t]*){200}""", re.M
)
_INLINE = "decoupled-inline-table"


class Entries(dict[str, Any]):
    """A table written key by key, as `a.b = 1` or under `[a]`, and not whole, as `a = {b = 1}`."""


def read_toml(path: Path) -> tuple[dict[str, Any], str]:
    """The file's table, and its text."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
        if len(data) > MAX_BYTES:
            raise InputError(f"{path} is over {MAX_BYTES} bytes, the limit for a config")
        text = re.sub("\r+\n?", "\n", _decode(data)).lstrip("\ufeff").rstrip("\x1a")
        table = _parse(text)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except RecursionError:
        raise _too_deep(str(path)) from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    require_shallow(table, str(path))
    _require_utf8(table, "", lambda name: where(path, text, name))
    return table, text


def with_entries(table: dict[str, Any], text: str) -> dict[str, Any]:
    """The table of `text`, with `Entries` for each table in it that is not inline. tomllib does not
    tell them apart, so the text is read again with a mark in each inline table."""

    def marked(plain: Any, twin: Any) -> Any:
        if not isinstance(plain, dict) or not plain:
            return plain
        kind = Entries if twin.pop(_INLINE, None) is None else dict
        return kind(zip(plain, map(marked, plain.values(), twin.values()), strict=True))

    return marked(table, _parse(re.sub(r"=[ \t]*\{(?![ \t]*})", f"= {{{_INLINE} = 1, ", text)))


def parse_value(text: str) -> Any:
    """A value as typed on a command line: TOML, a Python or JSON list or table, or else text."""
    try:
        with suppress(ValueError):
            (value,) = _parse(f"value = {text}").values()
            return value
        if text.startswith(("(", "[", "{")):
            with suppress(ValueError):
                return json.loads(text)
            with suppress(ValueError, SyntaxError, TypeError, MemoryError):
                return ast.literal_eval(text)
    except RecursionError:
        raise _too_deep(f"the value {text[:20]}...") from None
    with suppress(ValueError):
        return int(text)  # 007, and below .5 and 5., which TOML rejects
    with suppress(ValueError):
        return float(text)
    return text


def require_shallow(value: object, what: str) -> None:
    """So that nothing which walks a value overflows the stack."""
    level = [value]
    for _ in range(MAX_DEPTH):
        holders = {id(x): x for x in level if isinstance(x, Mapping | list | tuple)}.values()
        level = [
            x for each in holders for x in (each.values() if isinstance(each, Mapping) else each)
        ]
        if not level:
            return
    raise _too_deep(what)


def where(path: Path, text: str, key: str, spell: Callable[[str], str] = str) -> str:
    """The file and, if it can be found, the line that sets a dotted key."""
    section = ""
    for number, line in enumerate(text.split("\n"), 1):
        if header := re.match(r"\s*\[+([^]]*)]", line):
            section = header[1] + "."
        elif spell(re.sub(r"""[\s"']""", "", section + line.partition("=")[0])) == key:
            return f"{path}, line {number}"
    return str(path)


def _parse(text: str) -> dict[str, Any]:
    """As tomllib does, but where it stops at `True` or `FALSE`, the meaning is plain."""
    if _LONG_KEY.search(text):
        raise RecursionError
    for _ in range(100):
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            place = re.match(r"Invalid value \(at line (\d+), column (\d+)", str(error))
            if not place:
                raise
            lines = text.split("\n")[: int(place[1]) - 1]
            start = sum(len(line) + 1 for line in lines) + int(place[2]) - 1
            if not (word := re.match(r"(true|false)\b", text[start : start + 6].lower())):
                raise
            text = text[:start] + word[0] + text[start + word.end() :]
    return tomllib.loads(text)


def _too_deep(what: str) -> InputError:
    return InputError(f"{what}: nested too deeply; the limit is {MAX_DEPTH} levels")


def _require_utf8(value: object, name: str, place: Callable[[str], str]) -> None:
    """A byte that is not UTF-8 does no harm in a comment, but in a key or value it is ambiguous."""
    if re.search("[\udc80-\udcff]", name + (value if isinstance(value, str) else "")):
        raise InputError(
            f"{place(name)}: {name!a} is not UTF-8, and its code page cannot be known; "
            "save the file as UTF-8"
        )
    if isinstance(value, dict):
        for key, entry in value.items():
            _require_utf8(entry, f"{name}.{key}" if name else key, place)
    elif isinstance(value, list):
        for entry in value:
            _require_utf8(entry, name, place)


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    return data.decode(errors="surrogateescape")
