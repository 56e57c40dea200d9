"""Studies from text, in this process."""

import csv

from decoupled.studies.file import read_study
from decoupled.studies.folder import claim
from decoupled.studies.grid import expand
from decoupled.studies.runner import run_study


def ignore(text):
    pass


def entries_of(tmp_path, text, changes=(), note=ignore, name="study"):
    (path := tmp_path / f"{name}.toml").write_text(text)
    return expand(*read_study(str(path)), dict(changes), note)


def place(tmp_path, text, changes=(), note=ignore, name="study"):
    entries = entries_of(tmp_path, text, changes, note, name)
    return claim(tmp_path / "out", tmp_path / f"{name}.toml", entries, note)


def run(tmp_path, text, shard=slice(None), changes=(), note=ignore):
    """What was said as each run ended."""
    told = []
    placed = place(tmp_path, text, changes, note)
    run_study(placed, tmp_path / "out", shard, 2, lambda *words: told.append(words), note)
    return told


def rows_of(folder):
    return list(csv.DictReader((folder / "results.csv").read_text().splitlines()))
