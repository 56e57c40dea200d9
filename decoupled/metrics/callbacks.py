"""Other views of a run: the hook for a progress display, TensorBoard, and the timeline."""

import json
from functools import partial
from pathlib import Path
from typing import Any

from decoupled.checkpoint.files import write_whole
from decoupled.errors import missing_extra


class Callback:
    """Is shown each line of the metrics, in the coordinator's process. This one ignores them."""

    def show(self, line: dict[str, Any]) -> bool | None:
        """Returning True ends the run as finished."""
        return None

    def note(self, text: str) -> None:
        """Something that the user should be told."""

    def close(self) -> None:
        pass


class TensorBoard(Callback):
    def __init__(self, folder: Path, first_step: int) -> None:
        try:
            from torch.utils.tensorboard import SummaryWriter
        except ImportError:
            raise missing_extra("log.tensorboard", "tensorboard", "tensorboard") from None
        self._open = partial(SummaryWriter, str(folder), purge_step=first_step)
        self._writer: SummaryWriter | None = None  # it makes a file, which a refusal must not

    def show(self, line: dict[str, Any]) -> None:
        self._writer = self._writer or self._open()
        for name, value in line.items():
            if isinstance(value, dict):
                for part, number in value.items():
                    self._writer.add_scalar(f"{name}/{part}", number, line["step"])
            elif name != "step":
                self._writer.add_scalar(name, value, line["step"])

    def close(self) -> None:
        if self._writer:
            self._writer.close()


def write_timeline(path: Path, spans: dict[str, list[tuple[str, int, float, float]]]) -> None:
    """Chrome's trace format, with a row for each node. A message is an instant."""
    origin = min((span[2] for own in spans.values() for span in own), default=0.0)
    events: list[dict[str, Any]] = []
    for row, (node, own) in enumerate(spans.items()):
        place = {"pid": 0, "tid": row}
        events.append({**place, "ph": "M", "name": "thread_name", "args": {"name": node}})
        for name, step, start, end in own:
            shape = {"ph": "X", "dur": (end - start) * 1e6} if end > start else {"ph": "i"}
            when = (start - origin) * 1e6
            events.append({**place, **shape, "name": name, "ts": when, "args": {"step": step}})
    write_whole(path, json.dumps({"traceEvents": events, "displayTimeUnit": "ms"}))
