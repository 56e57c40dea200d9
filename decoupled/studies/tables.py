"""Tables for spreadsheets."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path

from decoupled.checkpoint.files import write_whole


def write_csv(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    columns = list(dict.fromkeys(column for row in rows for column in row))
    writer.writerows([columns, *([_cell(row.get(column)) for column in columns] for row in rows)])
    write_whole(path, text.getvalue())


def _cell(value: object) -> object:
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"  # text that a spreadsheet would run as a formula
    return value
