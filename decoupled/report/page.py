"""One self-contained HTML page, with its figures beside it as PNG files too."""

import base64
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from decoupled.checkpoint.files import write_whole, writing
from decoupled.checkpoint.folder import RunFolder
from decoupled.checkpoint.listing import Listing, read_listing
from decoupled.errors import InputError
from decoupled.report.figures import DPI, MAKER, drawn_figures, expert_figure, png
from decoupled.report.gathering import NoSeriesError, gather
from decoupled.report.gauges import TITLES
from decoupled.report.markup import Html, folded, joined, table, tag
from decoupled.report.overview import groups_overview, run_overview, study_overview
from decoupled.report.series import Estimate, Series, label_of

_START = f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{MAKER}</title>'
_HEAD = """<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,"><style>
body { font: 15px/1.5 system-ui, sans-serif; max-width: 66rem; margin: 2rem auto; padding: 0 1rem;
  color: #1c1f24; background: #fff; overflow-wrap: break-word }
h1 { font-size: 1.6rem } h2 { font-size: 1.25rem; margin-top: 2.2rem } h3 { font-size: 1rem }
section { border-left: 4px solid; padding: .1rem 1rem .8rem; margin: 1rem 0; background: #f7f8fa }
.good { border-color: #009e73 } .bad { border-color: #d55e00 }
dl { display: grid; grid-template-columns: fit-content(40%) minmax(0, 1fr); gap: .1rem 1rem }
dd { margin: 0 } dt, small, figcaption, summary { color: #555 } summary { cursor: pointer }
pre { white-space: pre-wrap; font-size: 13px } .error { background: #fdeee4; padding: .6rem }
.scroll { overflow-x: auto } meter { width: 4rem }
table { margin-top: .8rem; border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .7rem; border-bottom: 1px solid #ddd; text-align: right }
td { white-space: nowrap } td small { display: block }
th:first-child, td:first-child { text-align: left; padding-left: 0; white-space: normal }
.figures { display: grid; gap: 1.5rem; margin: 1.5rem 0;
  grid-template-columns: repeat(auto-fill, minmax(min(24rem, 100%), 1fr)) }
figure { margin: 0; min-width: 0 } figcaption { font-size: 13px } img { max-width: 100% }
.wide { grid-column: 1 / -1 } .wide img { min-width: 44rem }
@media (max-width: 30rem) { body { font-size: 14px } table { font-size: 12px }
  th, td { padding: .3rem .25rem } meter { display: none } }
</style>"""
_MOST_RUNS = 12  # that have their groups shown

Drawn = tuple[str, str, bytes]  # a figure's file name, caption and PNG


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
    body: list[str] = [tag("h1", ", ".join(path.resolve().name for path in paths))]
    body.append(_figures(figures))
    if others := [path for path in paths if path not in experts]:
        notes: list[str] = []
        try:
            series = gather(others, notes.append)
        except NoSeriesError:  # the page can still say why
            series = []
        listings = {path: read_listing(path) for path in others}
        for path, listing in listings.items():
            folder = RunFolder(path)
            body.append(tag("h3", str(path)) if len(paths) > 1 else "")
            body.append(study_overview(folder, listing) if listing else run_overview(folder))
        for text in notes:
            note(text)
        drawn = list(drawn_figures(series))
        body += [
            tag("h2", "Learning"),
            _table([each for each in series if each.scores], reach),
            *(tag("p", tag("strong", "Note. "), text) for text in notes),
            _figures([figure for figure in drawn if figure[0] not in TITLES]),
            tag("h2", "Groups and gradients"),
            _groups(listings),
            _figures([figure for figure in drawn if figure[0] in TITLES]),
        ]
        figures += drawn
    page = out / "index.html"
    _require_ours(page, [out / f"{name}.png" for name, _, _ in figures])
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
    for name, _, data in figures:
        write_whole(out / f"{name}.png", data)
    html = f"{_START}{_HEAD}{joined(body)}</html>"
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


def _figures(figures: Sequence[Drawn]) -> str:
    parts = []
    for _, caption, data in figures:
        inches = int.from_bytes(data[16:20]) / DPI  # a PNG's width is in its header
        source = f"data:image/png;base64,{base64.b64encode(data).decode()}"
        image = tag("div", tag("img", alt=caption, src=source), class_="scroll")
        parts.append(tag("figure", image, tag("figcaption", caption), class_="wide" * (inches > 6)))
    return tag("div", *parts, class_="figures") if parts else ""


def _groups(listings: dict[Path, Listing | None]) -> Html:
    """Of each loose run, and of the first seed of each of a study's series."""
    runs: dict[Path, str] = {}
    for path, listing in listings.items():
        firsts: dict[str, Path] = {} if listing else {str(path): path}
        for run in listing.runs if listing else ():
            if (path / run.run / "config.toml").is_file():
                firsts.setdefault(label_of(run.method, run.point), path / run.run)
        runs |= {first: label for label, first in firsts.items()}
    if list(runs) == list(listings) and len(runs) == 1:
        return groups_overview(RunFolder(*runs))
    parts: list[str] = []
    for path, label in list(runs.items())[:_MOST_RUNS]:
        with suppress(InputError):  # a study's table does not need this run's config
            parts.append(folded(label, tag("p", str(path)), groups_overview(RunFolder(path))))
    more = "For any other run's groups, make a report of its own folder."
    return joined([*parts, tag("p", tag("small", more))])


def _table(series: Sequence[Series], reach: float | None) -> str:
    if not series:
        return ""
    if reach is None:  # the median of the series' final scores, which about half of them reach
        reach = sorted(each.final.mean for each in series)[(len(series) - 1) // 2]
    tested = any(each.test_loss for each in series)
    titles = ["", "Seeds", "Steps", "Area under the curve", "Final score"]
    titles += ["Final test loss"] * tested + [f"Samples to {reach:.3g}"]
    rows = []
    for each in series:
        samples, seeds = each.samples_to(reach)
        share = tag("small", f"({seeds} of {each.seeds} seeds)") if seeds < each.seeds else ""
        cells = [each.label, str(each.seeds), f"{each.steps:,}"]
        cells += [_shown(each.area), _shown(each.final)]
        cells += [_shown(each.test_loss, "#.4g") if each.test_loss else ""] * tested
        cells.append(joined([_shown(samples, ",.0f"), share]) if samples else "not reached")
        rows.append(cells)
    seeded = any(each.seeds > 1 for each in series)
    legend = "Means over seeds, with 95% bootstrap intervals. " * seeded
    return table(titles, rows, legend + "The area is the mean of all scores.")


def _shown(value: Estimate, form: str = ".3f") -> Html:
    interval = tag("small", f" [{value.low:{form}}, {value.high:{form}}]")
    return joined([f"{value.mean:{form}}", interval if value.low < value.high else ""])
