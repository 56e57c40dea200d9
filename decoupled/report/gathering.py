"""From the folders that a user names to series, with a note on whatever is left out or cut."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from decoupled.checkpoint.folder import RunFolder
from decoupled.checkpoint.listing import Listed, Listing, read_listing
from decoupled.config.keys import settings_of
from decoupled.config.values import comparable
from decoupled.errors import InputError
from decoupled.report.curves import read_curves
from decoupled.report.series import Series, label_of, series_of, unscored

Note = Callable[[str], None]


class NoSeriesError(InputError):
    """Only studies were named, and none of their runs has finished."""


@dataclass
class _Group:
    source: Path  # the study's folder, or the first loose run's
    method: str
    point: dict[str, Any]
    runs: list[Path]


def gather(paths: Sequence[Path], note: Note) -> list[Series]:
    """A study's finished runs, and loose runs as far as they have got."""
    groups: list[_Group] = []
    loose = []
    for path in paths:
        if listing := read_listing(path):
            groups += _of_study(path, listing, note)
        else:
            loose.append(path)
    groups += _of_loose_runs(loose)
    _tell_apart(groups)
    series = [each for group in groups for each in _series(group, note)]
    if not series:
        raise NoSeriesError(f"no run in {', '.join(map(str, paths))} has a score yet")
    if len({each.steps for each in series if each.scores}) > 1:
        note("The series end at different steps, so their areas and final scores do not compare.")
    return series


def _of_study(root: Path, listing: Listing, note: Note) -> list[_Group]:
    groups: dict[Hashable, _Group] = {}
    missing, chosen = [], defaultdict(set)
    for run in listing.runs:
        if not _is_finished(root, run):
            missing.append(run.run)
            continue
        new = _Group(root, run.method, run.point, [])
        groups.setdefault((run.method, comparable(run.point)), new).runs.append(root / run.run)
        if "mixing.controller" in (run.automatic or ()):
            chosen[RunFolder(root / run.run).config().mixing.controller].add(run.method)
    if missing:
        note(
            f"{len(missing)} of the {len(listing.runs)} runs in {root} failed or have not "
            f"finished, and are left out: {', '.join(missing[:5])}{' …' * (len(missing) > 5)}."
        )
    if len(chosen) > 1:
        parts = [f"{name} in {', '.join(sorted(methods))}" for name, methods in chosen.items()]
        note(f"In {root}, mixing.controller = auto chose {'; '.join(parts)}.")
    return list(groups.values())


def _is_finished(root: Path, run: Listed) -> bool:
    try:
        summary = RunFolder(root / run.run).summary()
    except InputError:
        return False
    return summary.get("status") == "finished" and run.steps in (None, summary.get("steps"))


def _of_loose_runs(paths: Sequence[Path]) -> list[_Group]:
    """Runs with equal settings and the same seed are not two seeds: either one is a copy, or they
    differ in what a config does not hold, such as a model given to `decoupled.train`."""
    groups: dict[Hashable, _Group] = {}
    repeats = Counter[Hashable]()
    for path in paths:
        settings = settings_of(RunFolder(path).config())
        repeats[whole := comparable(settings)] += 1
        key = comparable(settings | {"seed": 0}), repeats[whole]
        groups.setdefault(key, _Group(path, path.resolve().name, {}, [])).runs.append(path)
    return list(groups.values())


def _tell_apart(groups: list[_Group]) -> None:
    sources = defaultdict(set)
    for group in groups:
        sources[group.method].add(group.source)
    for group in groups:
        if len(sources[group.method]) > 1:
            group.method = f"{group.method} ({group.source})"


def _series(group: _Group, note: Note) -> Iterator[Series]:
    runs, label = {}, label_of(group.method, group.point)
    for path in group.runs:
        curves = read_curves(path / "metrics.jsonl")
        if curves.damaged:
            note(f"Damaged lines in {path / 'metrics.jsonl'} are left out: {curves.damaged}.")
        if len(curves.scored["score"]):
            runs[path] = curves
        else:
            note(f"The run in {path} has no score.")
            yield unscored(group.method if len(group.runs) == 1 else str(path), group.point, curves)
    if not runs:
        return
    if series := series_of(group.method, group.point, list(runs.values())):
        if series.scores < (most := max(len(run.scored["score"]) for run in runs.values())):
            note(
                f"The runs of {label} have scores at different steps. Only the {series.scores} "
                f"steps that all share are used, of up to {most}; the last is {series.steps}."
            )
        yield series
    else:
        note(f"The runs of {label} have no scored step in common, so each stands alone.")
        alone = (series_of(str(path), group.point, [run]) for path, run in runs.items())
        yield from filter(None, alone)
