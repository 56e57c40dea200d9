"""Where a node's time and bytes go. Nothing here affects a result."""

import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import psutil
import torch

from decoupled.config import Config
from decoupled.processes import peak_memory
from decoupled.seeds import generator

MAX_SPANS = 200_000
WORK = ("forward", "loss", "own part", "near part", "late part", "first sweep", "update", "play")


class Profiler:
    def __init__(
        self,
        config: Config,
        clock: Callable[[], float] = time.time,
        sleep: Callable[[float], None] = time.sleep,
    ) -> None:
        self.clock, self._sleep, self._config = clock, sleep, config
        self.device = torch.device("cpu")
        self._running: deque[tuple[Any, Any]] = deque()  # a GPU's events around each piece of work
        self.spans: list[tuple[str, int, float, float]] = []
        self._totals: dict[str, float] = defaultdict(float)
        self._totals["start_bytes"] = psutil.Process().memory_info().rss

    @contextmanager
    def span(self, name: str, step: int) -> Iterator[None]:
        """A timeline shows the host. A GPU's busy time is its own, and is read once it is known."""
        start, on_gpu = self.clock(), name in WORK and self.device.type == "cuda"
        began = self._event() if on_gpu else None
        yield
        end = self.clock()
        if on_gpu:
            self._running.append((began, self._event()))
            self._add_finished()
        elif name in WORK:
            self._totals["busy_seconds"] += end - start
        self._note(name, step, start, end)

    def sent(self, kind: str, step: int, peer: str, size: int) -> None:
        self._totals[f"bytes_to_{peer}"] += size
        if self._config.log.timeline:
            self._note(f"{kind} to {peer}", step, now := self.clock(), now)

    def stall(self, step: int) -> None:
        """The random stalls of `emulate.stall_ms`."""
        emulate = self._config.emulate
        if emulate.stall_ms and generator(0, "stalls", step).random() < emulate.stall_share:
            with self.span("stall", step):
                self._sleep(emulate.stall_ms / 1000)

    @property
    def busy_seconds(self) -> float:
        """So far. Unlike `usage`, this does not wait for a GPU."""
        return self._totals.get("busy_seconds", 0.0)

    def usage(self) -> dict[str, float]:
        if self._running:
            self._running[-1][1].synchronize()
            self._add_finished()
        return {**self._totals, "peak_bytes": peak_memory()}

    def _event(self) -> Any:
        event = torch.cuda.Event(enable_timing=True)
        event.record(torch.cuda.current_stream(self.device))
        return event

    def _add_finished(self) -> None:
        while self._running and self._running[0][1].query():
            began, ended = self._running.popleft()
            self._totals["busy_seconds"] += began.elapsed_time(ended) / 1000

    def _note(self, name: str, step: int, start: float, end: float) -> None:
        if self._config.log.timeline and len(self.spans) < MAX_SPANS:
            self.spans.append((name, step, start, end))
