"""Running benchmarks in turns, and showing what came out."""

import math
import platform
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from decoupled.bench.benchmarks import Benchmark
from decoupled.bench.suites import SHIPPED_ONLY, SUITES, Suites
from decoupled.checkpoint.files import write_json, write_whole, writing
from decoupled.config.keys import nearest
from decoupled.errors import InputError
from decoupled.processes import cores, is_leader
from decoupled.report.figures import panels, png
from decoupled.version import __version__

Row = dict[str, Any]


def run_bench(suites: Suites, names: Sequence[str], repeats: int, out: Path) -> None:
    known = [name for name in SUITES if not (suites.own_config and name in SHIPPED_ONLY)]
    if unknown := [name for name in names if name not in known]:
        guess = nearest(unknown[0], known)[0]
        raise InputError(
            f"no suite {unknown[0]!r} here; did you mean {guess!r}? All: {', '.join(known)}"
        )
    if is_leader():
        if (out / "bench.json").exists():
            raise InputError(f"{out} already holds a benchmark; pick another folder")
        with writing(out):
            out.mkdir(parents=True, exist_ok=True)
    results: dict[str, list[Row]] = {}
    for name in names or known:
        for title, benchmarks in getattr(suites, name)():
            rows = interleave(benchmarks, repeats)
            if is_leader():
                results[title] = rows
                print(_table(title, rows), flush=True)
                write_json(
                    out / "bench.json", {"format": 1, "machine": _machine(), "results": results}
                )
    if is_leader():
        _plot(results, out / "bench.png")
        print(f"wrote {out / 'bench.json'} and {out / 'bench.png'}")


def interleave(benchmarks: dict[str, Benchmark], repeats: int) -> list[Row]:
    """A ratio is the first benchmark's median over this one's: above 1 is faster."""
    turns: dict[str, list[dict[str, float]]] = {name: [] for name in benchmarks}
    for _ in range(repeats):
        for name, benchmark in benchmarks.items():
            if is_leader() or benchmark.on_all_ranks:
                turns[name].append(benchmark.turn())
    rows: list[Row] = []
    for name, own in turns.items() if is_leader() else ():
        unit = next(iter(own[0]))
        values = [turn[unit] for turn in own]
        median = statistics.median(values)
        others = {
            key: statistics.median(t[key] for t in own if key in t) for key in own[0] if key != unit
        }
        spread = {"median": median, "least": min(values), "most": max(values)}
        ratio = ((rows[0]["median"] if rows else median) or math.nan) / median
        numbers = {
            k: v if math.isfinite(v) else None for k, v in (spread | {"ratio": ratio}).items()
        }
        rows.append({"name": name, "unit": unit, **numbers, "others": others})
    return rows


def _table(title: str, rows: list[Row]) -> str:
    width, lines = max(len(row["name"]) for row in rows), [f"\n{title}"]
    for row in rows:
        median, least, most = (
            "never" if row[k] is None else f"{row[k]:.1f}" for k in ("median", "least", "most")
        )
        ratio = "-" if row["ratio"] is None else f"{row['ratio']:.2f}x"
        others = ", ".join(f"{key} {value:.0f}" for key, value in row["others"].items())
        spread = f"({least} to {most})"
        cells = f"{row['name']:{width}} {median:>9} {row['unit']} {spread:20} {ratio:>7}"
        lines.append(f"  {cells}  {others}".rstrip())
    return "\n".join(lines)


def _plot(results: dict[str, list[Row]], path: Path) -> None:
    figure, axes = panels(len(results), 2.8)
    for axis, (title, rows) in zip(axes, results.items(), strict=True):
        rows = [row for row in rows if row["most"] is not None]
        spread = [[r["median"] - r["least"] for r in rows], [r["most"] - r["median"] for r in rows]]
        axis.barh([row["name"] for row in rows], [row["median"] for row in rows], xerr=spread)
        axis.invert_yaxis()
        axis.set_title(title, fontsize=8, loc="right", wrap=True)
        axis.set_xlabel(rows[0]["unit"] if rows else "")
    write_whole(path, png(figure))


def _machine() -> dict[str, object]:
    gpus = [torch.cuda.get_device_name(k) for k in range(torch.cuda.device_count())]
    versions = {"decoupled": __version__, "torch": str(torch.__version__)}
    return {"platform": platform.platform(), "cores": cores(), "gpus": gpus, **versions}
