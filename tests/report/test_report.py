"""Reports of run folders whose numbers are known."""

import base64
import json
import shutil
import tracemalloc
import warnings

import pytest
from fontTools.ttLib import TTFont
from matplotlib import font_manager

from decoupled.errors import InputError
from decoupled.report.curves import curves_of
from decoupled.report.figures import study_figures
from decoupled.report.gathering import gather
from decoupled.report.lettering import Lettering
from decoupled.report.page import write_report
from decoupled.report.series import series_of


def lines(scores):
    return [
        {"step": step, "samples": 10 * step, "seconds": step / 2, "score": score}
        for step, score in scores.items()
    ]


def folder(path, scores, config="seed = 0"):
    path.mkdir(parents=True)
    (path / "config.toml").write_text(config)
    (path / "metrics.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines(scores)))
    return path


def gathered(*paths):
    notes = []
    return gather(paths, notes.append), " ".join(notes)


def test_areas_and_samples_to_a_score():
    runs = [curves_of(lines(dict(enumerate(own, 1)))) for own in ([0, 0.5, 1], [0, 0.2, 0.4])]
    series = series_of("method", {}, runs)
    assert series.area == pytest.approx((0.35, 0.2, 0.5))
    assert series.samples_to(0.3) == ((25, 20, 30), 2) and series.samples_to(0.9)[1] == 1
    assert series.samples_to(2) == (None, 0)


def test_episodes_are_smoothed_over_thirty_batches():
    curves = curves_of(line | {"length": 3} for line in lines({k: k for k in range(1, 41)}))
    assert curves.scored["smoothed"][[0, 2, 39]] == pytest.approx([1, 2, 25.5])


def test_seeds_are_averaged_at_equal_steps_only(tmp_path):
    often = folder(tmp_path / "a", {1: 9, 2: 0.2, 3: 9, 4: 0.4, 5: 9})
    seldom = folder(tmp_path / "b", {2: 0.4, 4: 0.8}, "seed = 1")
    (series,), notes = gathered(often, seldom)
    assert series.drawn["smoothed"].mean(0) == pytest.approx([0.3, 0.6])
    assert series.area.mean == pytest.approx(0.45) and "Only the 2 steps that all share" in notes
    apart, notes = gathered(seldom, folder(tmp_path / "c", {3: 1}, "seed = 2"))
    assert [each.seeds for each in apart] == [1, 1] and "end at different steps" in notes


def test_runs_of_one_seed_are_not_averaged_and_names_stay_distinct(tmp_path):
    series, _ = gathered(folder(tmp_path / "a/run", {1: 0}), folder(tmp_path / "b/run", {1: 1}))
    assert [each.area.mean for each in series] == [0, 1] and series[0].label != series[1].label


def test_a_damaged_line_costs_only_itself(tmp_path):
    path = folder(tmp_path / "run", {1: 0.1, 2: float("nan"), 3: 0.3})
    good = (path / "metrics.jsonl").read_text()
    (path / "metrics.jsonl").write_text('{"step": \n[1]\n' + "[" * 100_000 + "\n" + good)
    (series,), notes = gathered(path)
    assert series.area.mean == pytest.approx(0.2) and "left out: 4" in notes


def test_a_long_run_is_not_held_in_memory():
    steps = 30_000
    line = {"samples": 1, "seconds": 1, "score": 0.5}
    tracemalloc.start()
    curves = curves_of(line | {"step": k, "lambda": {"a": k}} for k in range(1, steps + 1))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    drawn, values = series_of("m", {}, [curves]).gauges["lambda"]["a"]
    assert peak < 100 * steps and drawn == values.tolist() and drawn[-1] > 0.99 * steps


def test_a_sweep_of_words_and_numbers_puts_each_score_at_its_value():
    series = [
        series_of("m", {"optimiser.head_lr": value}, [curves_of(lines({1: score}))])
        for value, score in [(0.5, 3), ("same", 1), (0.05, 2)]
    ]
    (axis,) = {name: f for name, _, f in study_figures(series)}["sweep-optimiser.head_lr"].axes
    ticks = [label.get_text() for label in axis.get_xticklabels()]
    assert {ticks[int(x)]: y for x, y in axis.lines[0].get_xydata()} == {
        "0.05": 2,
        "0.5": 3,
        "same": 1,
    }


def test_a_name_is_drawn_in_a_font_that_has_it_or_else_numbered(tmp_path, monkeypatch):
    manager = font_manager.fontManager
    monkeypatch.setattr(manager, "ttflist", [f for f in manager.ttflist if "DejaVu" in f.name])
    with warnings.catch_warnings(action="error", category=UserWarning):  # of a missing glyph
        page = write_report([folder(tmp_path / "方法 λ", {1: 0.5})], tmp_path / "out").read_text()
    assert "[1] is 方法." in page

    font = TTFont(font_manager.findfont("DejaVu Sans"))
    for table in font["cmap"].tables:
        if table.isUnicode():
            table.cmap[ord("方")] = "A"
    for record in font["name"].names:
        record.string = "Han" if record.nameID in (1, 4, 6, 16) else record.string
    font.save(tmp_path / "han.ttf")
    manager.addfont(tmp_path / "han.ttf")
    lettering = Lettering(["方法 λ"])
    assert (lettering.families, lettering.spell("方法 λ")) == (["DejaVu Sans", "Han"], "方[1] λ")


def test_a_report_replaces_only_what_a_report_wrote(tmp_path):
    run, out = folder(tmp_path / "run", {1: 0.5}), tmp_path / "out"
    page = write_report([run], out)
    unsigned = base64.b64encode(b"an earlier figure").decode()
    page.write_text(page.read_text() + f'<img src="data:image/png;base64,{unsigned}">')
    (out / "score-by-samples.png").write_text("an earlier figure")
    write_report([run], out)
    for name in ("index.html", "score-by-seconds.png"):
        shutil.rmtree(out)
        out.mkdir()
        (out / name).write_text("mine")
        with pytest.raises(InputError, match=f"{name} was not written by a report"):
            write_report([run], out)
        assert [path.read_text() for path in out.iterdir()] == ["mine"]
