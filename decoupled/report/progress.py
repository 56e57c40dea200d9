"""A live progress bar on a terminal, and plain lines anywhere else."""

import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from decoupled.checkpoint.folder import RunFolder
from decoupled.metrics.callbacks import Callback
from decoupled.report.gauges import gauges_of
from decoupled.report.wording import command_on, duration, rate

_PLAIN_LINES = 20
_MIXED = 0.005  # a smaller synthetic share would show as 0%


class Bar:
    """Starts on its first update, so that it belongs to the process that does the work."""

    def __init__(self, unit: str) -> None:
        self._unit = unit
        self._live: Any = None

    def update(self, done: int, total: int, text: str) -> None:
        if not _on_terminal():
            self.note(f"{self._unit} {done}/{total}  {text}")
            return
        if self._live is None:
            from rich import progress
            from rich.console import Console
            from rich.table import Column

            self._live = progress.Progress(
                progress.BarColumn(bar_width=10),
                progress.MofNCompleteColumn(table_column=Column(no_wrap=True)),
                progress.TextColumn("{task.description}", markup=False, table_column=Column()),
                console=Console(stderr=True),
                refresh_per_second=4,
            )
            self._live.add_task(text, total=total, completed=done)
            self._live.start()
            self._live.console.show_cursor()  # a process that is killed could not bring it back
        self._live.update(self._live.task_ids[0], completed=done, description=text)

    def note(self, text: str) -> None:
        with suppress(OSError):  # a run outlives the reader of its progress
            print(text, file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._live:
            with suppress(OSError):
                self._live.stop()
        self._live = None


class ProgressCallback(Callback):
    """The loss is the mean since it was last shown, and the score is the latest."""

    def __init__(self, steps: int) -> None:
        self._steps, self._bar = steps, Bar("step")
        self._score: float | None = None
        self._losses: list[float] = []
        self._first: dict[str, Any] = {}
        self._shown = 0.0

    def show(self, line: dict[str, Any]) -> None:
        step, self._score = line["step"], line.get("score", self._score)
        self._first = self._first or line
        self._losses += [line["loss"]] if "loss" in line else []
        milestone = step % max(self._steps // _PLAIN_LINES, 1) == 0 or step == self._steps
        waited = time.monotonic() - self._shown
        if milestone or waited > (0.2 if _on_terminal() else 30):
            self._shown = time.monotonic()
            parts = [*self._learning(), *self._pace(line), *_gradients(line)]
            self._bar.update(step, self._steps, "  ".join(parts))

    def _learning(self) -> Iterator[str]:
        if self._losses:
            yield f"loss {sum(self._losses) / len(self._losses):#.4g}"
            self._losses = []
        if self._score is not None:
            yield f"score {self._score:.3f}"

    def _pace(self, line: dict[str, Any]) -> Iterator[str]:
        """After a resume, since its first row: the run may have had another pace before."""
        start = {} if line is self._first or self._first["step"] == 1 else self._first
        unit = "env_steps" if "env_steps" in line else "samples"
        steps, count, seconds = (
            line.get(key, 0) - start.get(key, 0) for key in ("step", unit, "seconds")
        )
        if seconds > 0 and steps > 0:
            yield f"{rate(count / seconds)} {unit.replace('_', ' ')}/s"
            if 1 < line["step"] < self._steps:
                yield f"{duration((self._steps - line['step']) * seconds / steps)} left"

    def note(self, text: str) -> None:
        self._bar.note(text)

    def close(self) -> None:
        self._bar.close()


def describe_finish(folder: RunFolder) -> str:
    summary = folder.summary()
    names = {"final_score": "final score", "mean_score": "mean", "final_loss": "test loss"}
    results = [f"{names[key]} {summary[key]:.3f}" for key in names if summary.get(key) is not None]
    purposes = {
        "eval": "score it on fresh data",
        "report": "curves and the bottleneck, as a page",
        "diagnose": "what to change about its gradients",
    }
    commands = {command_on(name, folder.path): purpose for name, purpose in purposes.items()}
    width = max(map(len, commands))
    return "\n".join(
        [
            f"finished {summary['steps']} steps in {duration(summary['seconds'])}: "
            + (", ".join(results) or "no score"),
            f"weights: {folder / 'weights.safetensors'}",
            "next:",
            *(f"  {command:{width}}  # {purpose}" for command, purpose in commands.items()),
        ]
    )


def _gradients(line: dict[str, Any]) -> Iterator[str]:
    gauges = gauges_of(line)
    shares = {part: x for part, x in gauges.get("synthetic", {}).items() if x >= _MIXED}
    if shares:
        low, high = (f"{100 * end(shares.values()):.0f}" for end in (min, max))
        where = f" in {next(iter(shares))}" * (len(shares) == 1)
        yield f"synthetic {low if low == high else f'{low}-{high}'}%{where}"
    if staleness := max(gauges.get("lag", {}).values(), default=0):
        yield f"staleness {staleness}"


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()
