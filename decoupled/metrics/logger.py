"""The record of a run: metrics as they come, checkpoints, and the summary at the end."""

import json
import platform
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from decoupled.checkpoint.files import read_lines, write_whole, writing
from decoupled.checkpoint.folder import RunFolder
from decoupled.checkpoint.store import Checkpoint, write_checkpoint
from decoupled.config.keys import settings_of
from decoupled.errors import FatalError, InputError
from decoupled.metrics.callbacks import Callback, write_timeline
from decoupled.pipeline.job import Job
from decoupled.pipeline.messages import Report, Usage, name_of
from decoupled.pipeline.profiler import Profiler
from decoupled.pipeline.readback import CHECKS, require_finite
from decoupled.pipeline.serialisation import unpack_state
from decoupled.tasks.task import Outcome
from decoupled.version import __version__

Line = dict[str, Any]


class Logger:
    """A step's line is written once the next begins, since an evaluation may still add a score."""

    def __init__(
        self,
        job: Job,
        folder: RunFolder,
        start: Checkpoint,
        facts: Line,
        callbacks: Sequence[Callback],
    ) -> None:
        self.start, self.step, self.saved_step = start, start.step, start.step
        self._job, self._folder, self._facts, self._callbacks = job, folder, facts, callbacks
        self._progress = start.progress
        self._outcomes: dict[int, Outcome] = {}
        self._reports: dict[int, list[Report]] = defaultdict(list)
        self._clock: Callable[[], float] = float
        self._origin = 0.0
        _keep_lines(folder / "metrics.jsonl", lambda line: line["step"] < start.step)
        _keep_lines(folder / "order.jsonl", lambda line: line["step"] < start.step)

    def records(self) -> list[tuple[tuple[int, int], ...]] | None:
        """For each group, the order to replay from the first step on."""
        schedule, groups = self._job.config.schedule, len(self._job.split)
        if schedule.order != "replay":
            return None
        records: list[list[tuple[int, int]]] = [[] for _ in range(groups)]
        try:
            for line in read_lines(Path(schedule.record)):
                if line["step"] >= self.step:
                    records[line["group"]].append((int(line["neighbour"]), int(line["late"])))
        except (KeyError, IndexError, TypeError, ValueError, OSError):
            records = [[]]
        if not all(records):
            raise InputError(f"schedule.record: {schedule.record} is no order of {groups} groups")
        return [tuple(record) for record in records]

    def start_clock(self, clock: Callable[[], float]) -> None:
        self._clock, self._origin = clock, clock() - self._progress.seconds

    def stop_clock(self) -> None:
        self._progress.seconds = self._clock() - self._origin

    @contextmanager
    def untimed(self) -> Iterator[None]:
        start = self._clock()
        yield
        self._origin += self._clock() - start

    def add_outcome(self, step: int, outcome: Outcome) -> None:
        self._outcomes[step] = outcome
        self._complete_lines()

    def add_report(self, report: Report) -> None:
        if self._job.config.schedule.order == "eager":
            due = dict(zip(("neighbour", "late"), report.due, strict=True))
            _append(
                self._folder / "order.jsonl", {"step": report.step, "group": report.group, **due}
            )
        if report.step >= self._job.config.steps:  # while what was in flight is being applied
            require_finite(report.gauges, self.step)
        self._reports[report.step].append(report)
        self._complete_lines()

    def add_score(self, score: float) -> None:
        progress = self._progress
        assert progress.line is not None
        if not np.isfinite(score):
            raise FatalError(f"the evaluation's score is NaN or infinite at step {self.step}")
        progress.line["score"] = progress.last_score = score
        progress.score_sum += score
        progress.score_count += 1

    def release(self) -> None:
        if line := self._progress.line:
            self._progress.line = None
            _append(self._folder / "metrics.jsonl", line)
            for callback in self._callbacks:
                callback.show(line)

    def save(self, files: dict[str, Tensor], step: int) -> None:
        self.stop_clock()
        config = self._job.config
        checkpoint = Checkpoint(step, settings_of(config), self._job.split, self._progress, files)
        write_checkpoint(self._folder / "checkpoints", checkpoint, config.checkpoint.keep)
        self.saved_step = step

    def close(
        self, files: dict[str, Tensor] | None, groups: list[Usage], profiler: Profiler
    ) -> None:
        """`files` are the trained weights; an interrupted run has none."""
        self.release()
        digest, cpu = None, torch.device("cpu")
        if files is not None:
            blocks = {name: unpack_state(files[name], cpu) for name in self._job.block_names()}
            digest = self._folder.write_weights(blocks)
        if self._job.config.log.timeline:
            spans = {"coordinator": profiler.spans} | {name_of(g.group): g.spans for g in groups}
            write_timeline(self._folder / "timeline.json", spans)
        usage = {"coordinator": profiler.usage()} | {name_of(g.group): g.usage for g in groups}
        status = "interrupted" if files is None else "finished"
        progress = self._progress
        self._folder.write_summary(
            summarise(status, self.step, progress.samples, progress.seconds, self._facts)
            | {
                "resumed_from_step": self.start.step,
                "final_score": progress.last_score,
                "mean_score": progress.score_sum / n if (n := progress.score_count) else None,
                "weights_sha256": digest,
                "split": self._job.split,
                "usage": usage,
            }
        )

    def _complete_lines(self) -> None:
        progress, groups = self._progress, len(self._job.split)
        while self.step in self._outcomes and len(self._reports[self.step]) == groups:
            self.release()
            outcome = self._outcomes.pop(self.step)
            reports = sorted(self._reports.pop(self.step), key=lambda report: report.group)
            gauges = {block: g for report in reports for block, g in report.gauges.items()}
            self.step += 1
            require_finite(gauges, self.step)
            progress.samples += outcome.samples
            line: Line = {"step": self.step, "samples": progress.samples}
            line |= {"seconds": round(self._clock() - self._origin, 5), **outcome.metrics}
            for block, named in gauges.items():
                for name in [name for name in named if name not in CHECKS]:
                    line.setdefault(name, {})[block] = round(named[name], 6)
            line["lag"] = {name_of(r.group): r.lag for r in reports if r.lag is not None}
            progress.line = line
            if "score" in line:
                self.add_score(line["score"])


def summarise(status: str, steps: int, samples: int, seconds: float, facts: Line) -> Line:
    """The keys that every summary has, however the run ended."""
    unknown = dict.fromkeys(["final_score", "mean_score", "weights_sha256"])
    versions = {"decoupled": __version__, "python": platform.python_version()}
    versions |= {"torch": str(torch.__version__), "numpy": np.__version__}
    if "package" in facts["task"]:
        versions[facts["task"]["package"]] = facts["task"]["version"]
    return {
        "status": status,
        "steps": steps,
        "samples": samples,
        "resumed_from_step": 0,
        **unknown,
        "seconds": seconds,
        "steps_per_second": steps / seconds if seconds else 0.0,
        **facts,
        "versions": versions,
    }


def _append(path: Path, line: Line) -> None:
    with writing(path), path.open("a") as file:
        file.write(json.dumps(line) + "\n")


def _keep_lines(path: Path, keep: Callable[[Line], bool]) -> None:
    if path.exists():
        write_whole(
            path, "".join(json.dumps(line) + "\n" for line in filter(keep, read_lines(path)))
        )
