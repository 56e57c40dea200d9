"""Tables for spreadsheets."""

import csv
import io
import re
from collections.abc import Container, Mapping, Sequence
from pathlib import Path

from decoupled.checkpoint.files import write_whole

RESULTS = "results.csv"
_HEADERS = {
    "training": rb"method,seed,.*status,mean_score,final_score,samples,seconds,",
    "expert": rb"case,d,k,ratio,low,high,theory\b",
}


def write_csv(path: Path, rows: Sequence[Mapping[str, object]], exact: Container[str] = ()) -> None:
    """Numbers have six digits, and more where a column in `exact` needs them."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    columns = list(dict.fromkeys(column for row in rows for column in row))
    writer.writerow(columns)
    writer.writerows([_cell(row.get(c), c in exact) for c in columns] for row in rows)
    write_whole(path, text.getvalue().encode(errors="backslashreplace"))


def kind_of_table(path: Path) -> str | None:
    """The kind of study that wrote it, if one did."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        header = file.readline(1 << 20)
    return next((kind for kind, start in _HEADERS.items() if re.match(start, header)), None)


def _cell(value: object, exact: bool) -> object:
    if isinstance(value, float):
        return value if exact and float(f"{value:.6g}") != value else f"{value:.6g}"
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"  # text that a spreadsheet would run as a formula
    return value
