"""One run's parts, and the nodes made of them. Every runtime starts from here."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial

import torch
from msgspec.structs import replace

from decoupled.checkpoint.files import write_json
from decoupled.checkpoint.folder import RunFolder
from decoupled.checkpoint.store import Checkpoint, newest_checkpoint, require_fit
from decoupled.config.keys import build, differences, merge, settings_of
from decoupled.errors import explain
from decoupled.kernels import choose_kernel
from decoupled.launcher.devices import device_of
from decoupled.metrics.callbacks import Callback, TensorBoard
from decoupled.metrics.logger import Line, Logger, summarise
from decoupled.metrics.observers import Judge
from decoupled.pipeline.coordinator import Coordinator, Flush
from decoupled.pipeline.group import Group
from decoupled.pipeline.job import Job
from decoupled.pipeline.topology import COORDINATOR, Topology, name_of
from decoupled.tasks.task import Task
from decoupled.transport.link import MakeNode
from decoupled.transport.memory.simulation import simulate


def group_maker(job: Job, group: int, device: torch.device) -> MakeNode:
    return lambda send, profiler: Group(job, group, job.build(group, device), send, profiler)


def all_groups(job: Job) -> dict[int, MakeNode]:
    runtime = job.config.runtime
    return {g: group_maker(job, g, device_of(runtime, g)) for g in job.topology.groups}


@dataclass
class Run:
    job: Job
    task: Task
    folder: RunFolder
    callback: Callback
    restarts: int = 0
    judge: Judge | None = None

    @contextmanager
    def coordinator(
        self, pids: Mapping[int, int], interrupted: Callable[[], bool]
    ) -> Iterator[MakeNode]:
        """The coordinator, from the newest checkpoint on."""
        write_json(self.folder / "processes.json", {name_of(n): pids[n] for n in sorted(pids)})
        start = self._starting_point()
        if start.step:
            self.callback.note(f"resuming from step {start.step}")
        with ExitStack() as stack:
            callbacks = [self.callback]
            if self.job.config.log.tensorboard:
                callbacks.append(TensorBoard(self.folder / "tensorboard", start.step))
            stack.callback(self.task.close)
            for callback in callbacks:
                stack.callback(callback.close)
            logger = Logger(self.job, self.folder, start, self.facts(), callbacks, self.judge)

            def stops() -> bool:
                return interrupted() or logger.wants_interruption

            yield partial(Coordinator, self.job, self.task, logger, stops)

    @contextmanager
    def summarised(self, interrupted: Callable[[], bool]) -> Iterator[None]:
        """Leave a summary even if the coordinator cannot."""
        try:
            yield
        except BaseException as error:
            last = {"step": 0, "samples": 0, "seconds": 0} | (self.folder.metrics() or [{}])[-1]
            stopped = interrupted() or isinstance(error, KeyboardInterrupt)
            status = "interrupted" if stopped else "failed"
            summary = summarise(
                status, last["step"], last["samples"], last["seconds"], self.facts()
            )
            self.folder.write_summary(summary | {"error": explain(error, "the run")})
            if stopped:
                raise KeyboardInterrupt from None
            raise

    def facts(self) -> Line:
        return {
            "restarts": self.restarts,
            "kernel": self.kernel_name(),
            "task": self.task.describe(),
        }

    def kernel_name(self) -> str:
        runtime = self.job.config.runtime
        return choose_kernel(runtime.kernel, device_of(runtime, 0), self.task.dtype).name

    def _starting_point(self) -> Checkpoint:
        start = newest_checkpoint(self.folder / "checkpoints", self.callback.note)
        if not start.step:
            return start
        now = settings_of(self.job.config)
        require_fit(start.settings, now)
        rescheduled = differences(start.settings, now).keys() & {"schedule.lag", "schedule.early"}
        if rescheduled or start.split != self.job.topology.split:
            self.callback.note("finishing what was in flight under the checkpoint's split and lag")
            kept = {key: start.settings[key] for key in ("schedule.lag", "schedule.early")}
            config = build(merge(now, kept | {"schedule.order": "fixed"}))
            outline = replace(self.job.outline, topology=Topology(start.split))
            old = Job(config, outline)
            simulate({COORDINATOR: partial(Flush, old, start), **all_groups(old)}, config)
        return start
