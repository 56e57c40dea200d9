"""One self-contained HTML page, with its figures beside it as PNG files too."""

import base64
from collections.abc import Sequence
from html import escape
from pathlib import Path

from decoupled.checkpoint.files import write_whole, writing
from decoupled.report.figures import expert_figure, png, study_figures
from decoupled.report.series import Estimate, Series, gather

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 70rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .8rem; border-bottom: 1px solid #ddd; text-align: right }
th:first-child, td:first-child { text-align: left }
small, figcaption { color: #555 } figure { margin: 2rem 0 } img { max-width: 100% }
"""


def write_report(paths: Sequence[Path], out: Path, reach: float | None = None) -> Path:
    experts = [path for path in paths if _is_expert_study(path)]
    caption = "Expert network: backpropagation's error over the synthetic gradient's."
    figures = [
        (f"expert{k or ''}", caption, expert_figure(p / "results.csv"))
        for k, p in enumerate(experts)
    ]
    body = [f"<h1>{escape(', '.join(path.resolve().name for path in paths))}</h1>"]
    if others := [path for path in paths if path not in experts]:
        series = gather(others)
        body.append(_table(series, reach))
        figures += study_figures(series)
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
    for name, caption, figure in figures:
        write_whole(out / f"{name}.png", data := png(figure))
        source = f"data:image/png;base64,{base64.b64encode(data).decode()}"
        image = f'<img alt="{escape(caption)}" src="{source}">'
        body.append(f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>")
    head = f'<meta charset="utf-8"><title>decoupled report</title><style>{_STYLE}</style>'
    write_whole(out / "index.html", f'<!doctype html><html lang="en">{head}{"".join(body)}</html>')
    return out / "index.html"


def _is_expert_study(path: Path) -> bool:
    table = path / "results.csv"
    return table.is_file() and table.read_bytes().startswith(b"case,d,k,ratio")


def _table(series: Sequence[Series], reach: float | None) -> str:
    if reach is None:  # the median of the series' final scores, which about half of them reach
        reach = sorted(each.final().mean for each in series)[(len(series) - 1) // 2]
    titles = ["", "Seeds", "Area under the curve", "Final score", f"Samples to {reach:.3g}"]
    rows = ["".join(f"<th>{title}</th>" for title in titles)]
    for each in series:
        samples, seeds = each.samples_to(reach)
        share = f" <small>({seeds} of {len(each.runs)} seeds)</small>" * (seeds < len(each.runs))
        cells = [escape(each.label), str(len(each.runs)), _shown(each.area()), _shown(each.final())]
        cells.append(_shown(samples, ",.0f") + share if samples else "not reached")
        rows.append("".join(f"<td>{cell}</td>" for cell in cells))
    note = "Means over seeds, with 95% bootstrap intervals. The area is the mean of all scores."
    return f"<table><tr>{'</tr><tr>'.join(rows)}</tr></table><p><small>{note}</small></p>"


def _shown(value: Estimate, form: str = ".3f") -> str:
    interval = f" <small>[{value.low:{form}}, {value.high:{form}}]</small>"
    return f"{value.mean:{form}}" + interval * (value.low < value.high)
