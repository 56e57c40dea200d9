"""results.csv: a row for each run of a study, from what is in the run's folder."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec

from decoupled.checkpoint.folder import RunFolder
from decoupled.errors import InputError
from decoupled.studies.folder import locked
from decoupled.studies.grid import Entry
from decoupled.studies.tables import RESULTS, write_csv

Row = dict[str, Any]
_FROM_SUMMARY = ("mean_score", "final_score", "samples", "seconds", "final_loss", "env_steps")
_OUTCOME = ("status", *_FROM_SUMMARY, "controller", "staleness", "error")
_COLUMNS = ("method", "seed", *_OUTCOME, "run")


class Results:
    def __init__(self, root: Path, entries: dict[str, Entry]) -> None:
        self._root, self._entries = root, entries
        self._finished: dict[str, Row] = {}  # these no longer change, so each is read once
        self.errors: dict[str, str] = {}  # a run that is refused or killed leaves no summary

    def outcome(self, name: str) -> Row:
        if name in self._finished:
            return self._finished[name]
        row = dict.fromkeys(_OUTCOME) | self._read(name)
        if row["status"] == "finished":
            self._finished[name] = row
        elif name in self.errors:
            row |= {"status": "failed", "error": row["error"] or self.errors[name]}
        return row

    def write(self) -> None:
        with locked(self._root):
            rows, swept = [], set[str]()
            for name, entry in self._entries.items():
                point = {
                    f"grid.{key}" if key in _COLUMNS else key: list(v) if type(v) is tuple else v
                    for key, v in entry.point.items()
                }
                swept |= point.keys()
                place = {"method": entry.method, "seed": entry.config.seed, **point}
                rows.append(place | self.outcome(name) | {"run": name})
            write_csv(self._root / RESULTS, rows, exact=swept)

    def remarks(self) -> Iterator[str]:
        """Where `auto` makes runs differ in more than the study says."""
        chosen: dict[str, dict[str, None]] = defaultdict(dict)
        for name, entry in self._entries.items():
            if "mixing.controller" in entry.automatic and (c := self.outcome(name)["controller"]):
                cell = ", ".join([entry.method, *(f"{k} = {v}" for k, v in entry.point.items())])
                chosen[c][cell] = None
        if len(chosen) > 1:
            parts = [
                f"{controller} for {next(iter(cells))}"
                + f" (and {len(cells) - 1} more)" * (len(cells) > 1)
                for controller, cells in chosen.items()
            ]
            yield (
                f"mixing.controller = auto chose different controllers: {'; '.join(parts)}. "
                f"See the controller column of {RESULTS}, or set one for all"
            )

    def _read(self, name: str) -> Row:
        folder, row = RunFolder(self._root / name), Row(status="not run")
        if not (folder / "config.toml").exists():
            return row
        with suppress(InputError):
            row["controller"] = folder.config().mixing.controller
        try:
            summary = msgspec.convert(folder.summary(), Row)
        except (InputError, msgspec.ValidationError) as error:
            return row | {"status": "damaged", "error": str(error)}
        status, steps = summary.get("status"), self._entries[name].config.steps
        if not status or (status == "finished" and summary.get("steps") != steps):
            return row | {"status": "unfinished"}
        ages = (age for line in folder.metrics() for age in line.get("lag", {}).values())
        row["staleness"] = max(ages, default=None)  # the oldest true gradient that was applied
        return row | {key: summary.get(key) for key in ("status", *_FROM_SUMMARY, "error")}
