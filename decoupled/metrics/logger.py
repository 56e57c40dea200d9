"""The record of a run: metrics as they come, checkpoints, and the summary at the end."""

import json
import platform
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import torch

from decoupled.checkpoint.files import iter_lines, writing
from decoupled.checkpoint.folder import RunFolder
from decoupled.checkpoint.spool import Spool
from decoupled.checkpoint.store import Checkpoint, write_checkpoint
from decoupled.config.keys import settings_of
from decoupled.errors import FatalError, InputError
from decoupled.losses.loss import Scores
from decoupled.metrics.callbacks import Callback, write_timeline
from decoupled.metrics.observers import Judge, Verdict
from decoupled.metrics.order import read_order
from decoupled.pipeline.coordinator import Files, Order, Snapshot
from decoupled.pipeline.job import Job
from decoupled.pipeline.messages import LossReport, Report, Usage
from decoupled.pipeline.profiler import Profiler
from decoupled.pipeline.readback import CHECKS, require_finite
from decoupled.pipeline.serialisation import unpack_state
from decoupled.pipeline.topology import name_of
from decoupled.tasks.task import Outcome
from decoupled.tensors import Named
from decoupled.version import __version__

Line = dict[str, Any]
_OWN = ("lag", "score", "test_loss")  # the keys that a line gets after the groups' statistics


class Logger:
    """A step's line is written once the next begins, since an evaluation may still add a score."""

    def __init__(
        self,
        job: Job,
        folder: RunFolder,
        start: Checkpoint,
        facts: Line,
        callbacks: Sequence[Callback],
        judge: Judge | None = None,
        begin: Callable[[], None] = lambda: None,
    ) -> None:
        """Nothing is written before `begin` is called, once every group has taken up `start`."""
        self.start, self.step = start, start.step
        self.wants_end = self.wants_interruption = False
        self.last_wanted = 0  # the step whose row asked for the end
        self._job, self._folder, self._facts, self._callbacks = job, folder, facts, callbacks
        self._progress, self._judge, self._begin = start.progress, judge, begin
        self.spool = Spool(folder.path)
        self._is_written = False  # the last step's line
        self._clock: Callable[[], float] = float
        self._origin = 0.0
        if start.step and not start.progress.line:  # format 1 dropped it once it was written
            lines = iter_lines(folder / "metrics.jsonl", lambda _: None)
            own = (line for line in lines if line["step"] == start.step)
            start.progress.line = next(own, {"step": start.step})

    @property
    def is_scored(self) -> bool:
        return "score" in (self._progress.line or {})

    def order(self) -> Order | None:
        """For each group, the order to replay from the first step on."""
        is_replay = self._job.config.schedule.order == "replay"
        return read_order(self._job, self.start) if is_replay else None

    def start_clock(self, clock: Callable[[], float]) -> None:
        self._begin()
        self._clock, self._origin = clock, clock() - self._progress.seconds

    @contextmanager
    def untimed(self) -> Iterator[None]:
        start = self._clock()
        yield
        self._origin += self._clock() - start

    def add_report(self, report: Report) -> None:
        if self._job.config.schedule.order == "eager":
            due = dict(zip(("neighbour", "late"), report.due, strict=True))
            _append(
                self._folder / "order.jsonl", {"step": report.step, "group": report.group, **due}
            )

    def add_step(
        self, outcome: Outcome, losses: Sequence[LossReport], reports: Sequence[Report]
    ) -> None:
        """Over a step's batches, a loss's figures are averaged, and a group's are the last."""
        self.release()
        progress = self._progress
        self.step += 1
        progress.samples += outcome.samples
        for name, count in outcome.totals.items():
            progress.totals[name] = progress.totals.get(name, 0) + count
        line: Line = {"step": self.step, "samples": progress.samples, **progress.totals}
        line |= {"seconds": round(self._clock() - self._origin, 5), **outcome.metrics}
        for loss in losses:
            for name, value in zip(loss.names, loss.values.tolist(), strict=True):
                line[name] = line.get(name, 0.0) + value / len(losses)
        reports = sorted(reports, key=lambda report: (report.step, report.group))
        for _, batch in groupby(reports, lambda report: report.step):
            statistics = {block: s for report in batch for block, s in report.statistics.items()}
            require_finite(statistics, self.step)
            for block, named in statistics.items():
                for name in [name for name in named if name not in CHECKS]:
                    if name in _OWN or not isinstance(line.setdefault(name, {}), dict):
                        raise InputError(f"the rule's metric {name!r} has a name that is taken")
                    line[name][block] = round(named[name], 6)
        line["lag"] = {name_of(r.group): r.staleness for r in reports if r.staleness is not None}
        score, progress.line, self._is_written = line.pop("score", None), line, False
        if score is not None:
            self._set_score(score)

    def add_scores(self, parts: Sequence[Scores]) -> None:
        assert self._progress.line is not None
        values, weights, losses = (torch.cat(field).double() for field in zip(*parts, strict=True))
        self._set_score(float((values * weights).sum() / weights.sum()))
        if np.isfinite(loss := float((losses * weights).sum() / weights.sum())):
            self._progress.line["test_loss"] = self._progress.last_loss = loss

    def release(self) -> None:
        if (line := self._progress.line) and not self._is_written:
            self._is_written = True
            _append(self._folder / "metrics.jsonl", line)
            for callback in self._callbacks:
                self.wants_end |= callback.show(line) is True
            verdict = self._judge(json.dumps(line)) if self._judge else Verdict.GO_ON
            self.wants_end |= verdict is Verdict.FINISH
            if self.wants_end and not self.last_wanted:
                self.last_wanted = line["step"]
            self.wants_interruption |= verdict is Verdict.INTERRUPT

    def save(self, snapshot: Snapshot) -> None:
        config, split = self._job.config, self._job.topology.split
        self._progress.seconds = self._clock() - self._origin
        checkpoint = Checkpoint(
            **vars(snapshot),
            settings=settings_of(config),
            split=split,
            progress=self._progress,
            identity=self.start.identity,
        )
        write_checkpoint(self._folder / "checkpoints", checkpoint, config.checkpoint.keep)

    def close(self, weights: Files | None, groups: Sequence[Usage], own: Profiler) -> None:
        """An interrupted run has no `weights`."""
        progress, digests = self._progress, {}
        progress.seconds = self._clock() - self._origin
        self.release()
        if weights is not None:
            blocks = self._job.block_names()
            names = [*blocks, *sorted(weights.keys() - blocks)]
            digests = self._folder.write_weights(
                {name: unpack_state(weights[name], dict[str, Named], copy=False) for name in names},
                self.step,
            )
        if self._job.config.log.timeline:
            spans = {"coordinator": own.spans} | {name_of(g.group): g.spans for g in groups}
            write_timeline(self._folder / "timeline.json", spans)
        usage = {"coordinator": own.usage()} | {name_of(g.group): g.usage for g in groups}
        status = "interrupted" if weights is None else "finished"
        self._folder.write_summary(
            summarise(status, self.step, progress.samples, progress.seconds, self._facts)
            | {
                **progress.totals,
                "resumed_from_step": self.start.step,
                "final_score": progress.last_score,
                "mean_score": progress.score_sum / n if (n := progress.score_count) else None,
                "final_loss": progress.last_loss,
                **digests,
                "split": self._job.topology.split,
                "usage": usage,
            }
        )

    def _set_score(self, score: float) -> None:
        progress = self._progress
        assert progress.line is not None
        if not np.isfinite(score):
            raise FatalError(f"the evaluation's score is NaN or infinite at step {self.step}")
        if self.is_scored:  # a run that now ends where it was once only evaluated
            progress.score_sum -= progress.line["score"]
            progress.score_count -= 1
        progress.line["score"] = progress.last_score = score
        progress.score_sum += score
        progress.score_count += 1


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
