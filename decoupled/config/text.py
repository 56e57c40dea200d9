"""TOML as people really save it: any byte-order mark, any line ending, stray code pages."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from decoupled.config.keys import flatten
from decoupled.errors import InputError

MAX_BYTES = 1 << 20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_toml(path: Path) -> tuple[dict[str, Any], str]:
    """The file's table, and its text."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
        if len(data) > MAX_BYTES:
            raise InputError(f"{path} is over {MAX_BYTES} bytes, the limit for a config")
        text = re.sub("\r+\n?", "\n", _decode(data)).lstrip("\ufeff").rstrip("\x1a")
        table = tomllib.loads(text)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    for name, value in flatten(table).items():
        # A byte that is not UTF-8 does no harm in a comment, but in a value it is ambiguous.
        if re.search(r"\\udc[89a-f]", repr((name, value))):
            problem = "is not UTF-8, and its code page cannot be known; save the file as UTF-8"
        elif isinstance(value, str) and re.search(r"[\0-\x1f]", value):
            problem = "holds a control character; put a Windows path in 'single quotes'"
        else:
            continue
        raise InputError(f"{where(path, text, name)}: {name!a} {problem}")
    return table, text


def where(path: Path, text: str, key: str) -> str:
    """The file and, if it can be found, the line that sets a dotted key."""
    section = ""
    for number, line in enumerate(text.split("\n"), 1):
        if header := re.match(r"\s*\[+([^]]*)]", line):
            section = header[1] + "."
        elif re.sub(r"""[\s"']""", "", section + line.partition("=")[0]) == key:
            return f"{path}, line {number}"
    return str(path)


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    return data.decode(errors="surrogateescape")
