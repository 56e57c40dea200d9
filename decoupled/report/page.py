"""One self-contained HTML page, with its figures beside it as PNG files too."""

import base64
import os
from collections.abc import Callable, Sequence
from html import escape
from pathlib import Path

from decoupled.checkpoint.files import write_whole, writing
from decoupled.errors import InputError
from decoupled.report.figures import MAKER, drawn_figures, expert_figure, png
from decoupled.report.gathering import gather
from decoupled.report.series import Estimate, Series

_START = f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{MAKER}</title>'
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 70rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .8rem; border-bottom: 1px solid #ddd; text-align: right }
th:first-child, td:first-child { text-align: left }
small, figcaption { color: #555 } figure { margin: 2rem 0 } img { max-width: 100% }
"""


def write_report(
    paths: Sequence[Path],
    out: Path,
    reach: float | None = None,
    note: Callable[[str], None] = lambda text: None,
) -> Path:
    """`note` is told what was left out or cut, as the page's reader is."""
    paths = list({path.resolve(): path for path in paths}.values())
    experts = [path for path in paths if _is_expert_study(path)]
    caption = "Expert network: backpropagation's error over the synthetic gradient's."
    figures = [
        (f"expert{k or ''}", caption, png(expert_figure(path / "results.csv")))
        for k, path in enumerate(experts)
    ]
    body = [f"<h1>{escape(', '.join(path.resolve().name for path in paths))}</h1>"]
    if others := [path for path in paths if path not in experts]:
        notes: list[str] = []
        series = gather(others, notes.append)
        body.append(_table(series, reach))
        for text in notes:
            note(text)
            body.append(f"<p><strong>Note.</strong> {escape(text)}</p>")
        figures += drawn_figures(series)
    page = out / "index.html"
    _require_ours(page, [out / f"{name}.png" for name, _, _ in figures])
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
    for name, caption, data in figures:
        write_whole(out / f"{name}.png", data)
        source = f"data:image/png;base64,{base64.b64encode(data).decode()}"
        image = f'<img alt="{escape(caption)}" src="{source}">'
        body.append(f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>")
    html = f"{_START}<style>{_STYLE}</style>{''.join(body)}</html>"
    write_whole(page, html.encode(errors="backslashreplace"))
    return page


def _require_ours(page: Path, images: list[Path]) -> None:
    """An image is a report's if it says so, or if the page beside it holds it."""

    def read(path: Path) -> bytes:
        return path.read_bytes() if path.is_file() else b""

    html = read(page)
    ours = {page: html.startswith(_START.encode())}
    for image in images:
        data = read(image)
        signed = f"Software\0{MAKER}".encode() in data[:200]
        ours[image] = signed or b'base64,%b"' % base64.b64encode(data) in html
    for path in ours:
        if os.path.lexists(path) and not ours[path]:
            raise InputError(f"{path} was not written by a report; move it, or pick another --out")


def _is_expert_study(path: Path) -> bool:
    if not (table := path / "results.csv").is_file():
        return False
    with table.open("rb") as file:
        return file.readline(100).startswith(b"case,d,k,ratio")


def _table(series: Sequence[Series], reach: float | None) -> str:
    if reach is None:  # the median of the series' final scores, which about half of them reach
        reach = sorted(each.final.mean for each in series)[(len(series) - 1) // 2]
    titles = [
        "",
        "Seeds",
        "Steps",
        "Area under the curve",
        "Final score",
        f"Samples to {reach:.3g}",
    ]
    rows = ["".join(f"<th>{title}</th>" for title in titles)]
    for each in series:
        samples, seeds = each.samples_to(reach)
        share = f" <small>({seeds} of {each.seeds} seeds)</small>" * (seeds < each.seeds)
        cells = [
            escape(each.label),
            str(each.seeds),
            f"{each.steps:,}",
            _shown(each.area),
            _shown(each.final),
        ]
        cells.append(_shown(samples, ",.0f") + share if samples else "not reached")
        rows.append("".join(f"<td>{cell}</td>" for cell in cells))
    note = "Means over seeds, with 95% bootstrap intervals. The area is the mean of all scores."
    return f"<table><tr>{'</tr><tr>'.join(rows)}</tr></table><p><small>{note}</small></p>"


def _shown(value: Estimate, form: str = ".3f") -> str:
    interval = f" <small>[{value.low:{form}}, {value.high:{form}}]</small>"
    return f"{value.mean:{form}}" + interval * (value.low < value.high)
