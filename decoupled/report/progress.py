"""A live progress bar on a terminal, and plain lines anywhere else."""

import statistics
import sys
import time
from contextlib import suppress
from typing import Any

from decoupled.metrics.callbacks import Callback

_PLAIN_LINES = 20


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

            self._live = progress.Progress(
                progress.BarColumn(bar_width=16),
                progress.MofNCompleteColumn(),
                progress.TextColumn("{task.description}", markup=False),
                progress.TimeRemainingColumn(compact=True),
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
    def __init__(self, steps: int) -> None:
        self._steps, self._bar = steps, Bar("step")
        self._score: float | None = None
        self._shown = 0.0

    def show(self, line: dict[str, Any]) -> None:
        step, self._score = line["step"], line.get("score", self._score)
        milestone = step % max(self._steps // _PLAIN_LINES, 1) == 0 or step == self._steps
        waited = time.monotonic() - self._shown
        if milestone or waited > (0.2 if _on_terminal() else 30):
            self._shown = time.monotonic()
            score = "-" if self._score is None else f"{self._score:.3f}"
            lam = statistics.fmean(line.get("lambda", {"": 1.0}).values())
            lag, rate = max(line["lag"].values(), default=0), step / max(line["seconds"], 1e-9)
            text = f"score {score}  λ {lam:.2f}  lag {lag}  {rate:.1f} steps/s"
            self._bar.update(step, self._steps, text)

    def note(self, text: str) -> None:
        self._bar.note(text)

    def close(self) -> None:
        self._bar.close()


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()
