"""One run's parts, and the nodes made of them. Every runtime starts from here."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial

import torch

from decoupled.checkpoint.files import iter_lines, tell, write_json
from decoupled.checkpoint.folder import RunFolder
from decoupled.checkpoint.spool import Spool
from decoupled.checkpoint.store import Checkpoint, Identity
from decoupled.config import Config, changed
from decoupled.config.keys import KEYS, build, differences, merge, settings_of
from decoupled.errors import InputError, explain
from decoupled.launcher.devices import device_of, spans_machines
from decoupled.launcher.parcel import Parcel
from decoupled.metrics.callbacks import Callback, TensorBoard
from decoupled.metrics.logger import Line, Logger, summarise
from decoupled.metrics.observers import Judge
from decoupled.pipeline.coordinator import Coordinator, Flush
from decoupled.pipeline.group import Group
from decoupled.pipeline.job import Job, make_job
from decoupled.pipeline.topology import COORDINATOR, name_of
from decoupled.sparsenet.kernels import choose_kernel
from decoupled.tasks.task import Task
from decoupled.transport.link import MakeNode
from decoupled.transport.memory.simulation import simulate

_TIMING = {"schedule.lag", "schedule.early", "schedule.loss_lag"}  # they decide what is in flight


def group_maker(job: Job, group: int, device: torch.device) -> MakeNode:
    return lambda send, profiler: Group(job, group, job.build(group, device), send, profiler)


def all_groups(job: Job) -> dict[int, MakeNode]:
    runtime = job.config.runtime
    return {g: group_maker(job, g, device_of(runtime, g)) for g in job.topology.groups}


def placement(config: Config) -> tuple[str, str]:
    """The kind of device, and the kernel. Other machines' GPUs cannot be seen from here."""
    runtime = config.runtime
    if runtime.device == "cuda" and spans_machines(runtime):
        return "cuda", "torch" if runtime.kernel == "auto" else runtime.kernel
    device = device_of(runtime, 0)
    return device.type, choose_kernel(runtime.kernel, device, getattr(torch, runtime.dtype)).name


@dataclass
class Run:
    job: Job
    task: Task
    folder: RunFolder
    callback: Callback
    restarts: int = 0
    judge: Judge | None = None
    identity: Identity = field(default_factory=Identity)
    parcel: Parcel | None = None  # for groups that are not this process's children
    _earlier: object = None  # the folder's stamp before this run

    @contextmanager
    def coordinator(
        self, pids: Mapping[int, int], interrupted: Callable[[], bool]
    ) -> Iterator[MakeNode]:
        """The coordinator, from the newest checkpoint on."""
        start, config, note = self._starting_point(), self.job.config, self.callback.note
        start.identity = self.identity

        def begin() -> None:
            self.folder.begin(config, start, tell)
            write_json(self.folder / "processes.json", {name_of(n): pids[n] for n in sorted(pids)})
            if start.step:
                note(f"resuming from step {start.step}")

        def stops() -> bool:
            return interrupted() or logger.wants_interruption

        with ExitStack() as stack:
            callbacks = [self.callback]
            if config.log.tensorboard:
                callbacks.append(TensorBoard(self.folder / "tensorboard", start.step))
            stack.callback(self.task.close)
            for callback in callbacks:
                stack.callback(callback.close)
            logger = Logger(
                self.job, self.folder, start, self.facts(), callbacks, self.judge, begin
            )
            yield partial(Coordinator, self.job, self.task, logger, stops)

    @contextmanager
    def summarised(self, interrupted: Callable[[], bool]) -> Iterator[None]:
        """Leave a summary even if the coordinator cannot. A refusal leaves the earlier one."""
        self._earlier = self.folder.stamp()
        try:
            yield
        except BaseException as error:
            stopped = interrupted() or isinstance(error, KeyboardInterrupt)
            if not (self.folder.holds_a_run() or isinstance(error, InputError)):
                self.folder.begin(self.job.config, Checkpoint(), tell)
            if self._has_begun() and not self.has_ended():
                rows = deque(iter_lines(self.folder / "metrics.jsonl"), 1)
                last = {"step": 0, "samples": 0, "seconds": 0} | (rows[0] if rows else {})
                status = "interrupted" if stopped else "failed"
                summary = summarise(
                    status, last["step"], last["samples"], last["seconds"], self.facts()
                )
                self.folder.write_summary(summary | {"error": explain(error, "the run")})
            if stopped and not isinstance(error, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise

    def has_ended(self) -> bool:
        """Whether the coordinator has left its summary, after which nothing can be lost."""
        return self._has_begun() and (self.folder / "summary.json").exists()

    def facts(self) -> Line:
        return {
            "restarts": self.restarts,
            "kernel": self.kernel_name(),
            "task": self.task.describe(),
        }

    def kernel_name(self) -> str:
        return placement(self.job.config)[1]

    def _has_begun(self) -> bool:
        return self.folder.stamp() != self._earlier

    def _starting_point(self) -> Checkpoint:
        start = self.folder.checkpoint()
        if not start.step:
            return start
        now, topology = settings_of(self.job.config), self.job.topology
        if differences(start.settings, now).keys() & _TIMING or start.split != topology.split:
            self.callback.note("finishing what was in flight under the checkpoint's split and lag")
            keys = _TIMING | {"runtime.groups", "runtime.split"}
            kept = {key: start.settings.get(key, KEYS[key].default) for key in keys}
            remake = partial(make_job, task=self.task, lean=self.job.outline.signature.lean)
            old = remake(build(merge(now, kept | {"schedule.order": "fixed"})))
            if old.topology.split != start.split:
                old = remake(changed(old.config, {"runtime.split": start.split}))
            simulate(
                {
                    COORDINATOR: partial(Flush, old, start, Spool(self.folder.path)),
                    **all_groups(old),
                },
                old.config,
            )
        return start
