"""From a config to a finished run folder, in whichever runtime it asks for."""

import dataclasses
import os
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import timedelta
from functools import partial
from itertools import count
from pathlib import Path

import psutil
import torch
import torch.distributed as dist

from decoupled.checkpoint.folder import RunFolder
from decoupled.config import Config, changed
from decoupled.config.factories import LENT
from decoupled.config.keys import Settings
from decoupled.config.settings import RecoveryConfig
from decoupled.errors import InputError
from decoupled.kernels import NOT_COMPILED, instruction_sets
from decoupled.launcher import roles
from decoupled.launcher.children import can_fork
from decoupled.launcher.costs import measure_blocks
from decoupled.launcher.devices import gpu_count, spans_machines
from decoupled.launcher.memory import check_memory
from decoupled.launcher.run import Run
from decoupled.launcher.signals import Interruption
from decoupled.launcher.supervisor import supervise, with_restarts
from decoupled.metrics.callbacks import Callback
from decoupled.metrics.observers import Observer, Observers, relayed
from decoupled.models.partition import balance
from decoupled.pipeline.job import Job, make_job
from decoupled.pipeline.topology import COORDINATOR, name_of
from decoupled.tasks.coordinator_loss import CoordinatorLoss
from decoupled.tasks.factory import make_task
from decoupled.tasks.supervised import SupervisedTask, lent_criterion
from decoupled.tasks.task import Task
from decoupled.transport.distributed.rendezvous import Rendezvous
from decoupled.transport.zeromq import rendezvous as zmq_rendezvous
from decoupled.transport.zeromq.security import CurveKey
from decoupled.transport.zeromq.transport import key_file

_WORKER_RESTARTS = 1000  # the coordinator decides when to give up, by no longer answering


def launch(
    config: Config,
    folder: Path,
    *,
    resume: bool = False,
    callback: Callback | None = None,
    observers: Sequence[Observer] = (),
) -> RunFolder:
    """Raises `KeyboardInterrupt` if the run was interrupted.

    Each observer is shown each new row of the metrics once, in this process. If it returns True
    the run finishes. If it raises, the run is interrupted and the exception is raised here.
    """
    callback, folder = callback or Callback(), folder.expanduser()
    steps = [int(path.name[5:]) for path in folder.glob("checkpoints/step-*[0-9]")]
    judge = Observers(observers, max(steps, default=0)) if observers else None
    if dist.is_torchelastic_launched() and config.runtime.kind == "torch":
        finished = _as_torchrun_rank(config, folder, resume, callback, judge)
    else:
        run = _prepare(config, folder, callback)
        run.judge = judge
        for text in roles.check_devices(run.job.config):
            callback.note(text)
        with (
            run.folder.claimed(run.job.config, resume=resume),
            Interruption(config.recovery.grace, impatient=True).installed() as interrupted,
            run.summarised(interrupted),
            lent_criterion(run.task),
        ):
            _announce(run)
            if config.runtime.kind == "sim":
                roles.simulation(run, interrupted)
            else:
                attempt = partial(_attempt, run, interrupted)
                with_restarts(attempt, config.recovery.max_restarts, interrupted, callback.note)
        finished = run.folder
    if judge and judge.error is not None:
        raise judge.error
    if finished.summary().get("status") == "interrupted":
        raise KeyboardInterrupt
    return finished


def work(address: str, group: int, key_file: Path, patience: float, callback: Callback) -> None:
    """Be one group of a ZeroMQ run whose coordinator is elsewhere, through its restarts."""
    zmq_rendezvous.resolve(address)
    role = {
        name_of(group): partial(roles.zmq_group, group, address, CurveKey.read(key_file), patience)
    }
    with Interruption(RecoveryConfig().grace, impatient=True).installed() as interrupted:

        def attempt(restarts: int) -> None:
            supervise(role, interrupted, fork=can_fork(1), timeout=patience)

        with_restarts(attempt, _WORKER_RESTARTS, interrupted, callback.note)


def under_torchrun(changes: Settings) -> Settings:
    """The caller's settings, with the runtime and the number of groups that torchrun implies."""
    if not dist.is_torchelastic_launched():
        return changes
    groups = int(os.environ["WORLD_SIZE"]) - 1
    if groups < 1:
        raise InputError("torchrun needs 2 ranks or more: one for each group, and the coordinator")
    if changes.get("runtime.groups", groups) != groups:
        raise InputError(
            f"runtime.groups = {changes['runtime.groups']}, but torchrun's {groups + 1} ranks make "
            f"{groups} groups and the coordinator"
        )
    return changes | {"runtime.kind": "torch", "runtime.groups": groups}


def torchrun_rendezvous(config: Config) -> Rendezvous:
    patience = timedelta(seconds=config.recovery.join_timeout)
    store, rank, _ = next(dist.rendezvous("env://", timeout=patience))
    return Rendezvous(store, rank - 1, config, int(os.environ.get("TORCHELASTIC_RESTART_COUNT", 0)))


def default_folder(name: str) -> Path:
    """A new folder under runs/. Under torchrun it stays the same through restarts."""
    if dist.is_torchelastic_launched():
        agent = psutil.Process(os.getppid())
        started = time.strftime("%Y%m%d-%H%M%S", time.localtime(agent.create_time()))
        return Path("runs", f"{name}-{started}-{agent.pid}")
    stem = f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
    paths = (Path("runs", f"{stem}-{k}" if k else stem) for k in count())
    return next(path for path in paths if not path.exists())


def _prepare(
    config: Config,
    folder: Path,
    callback: Callback,
) -> Run:
    task = make_task(config)
    job = make_job(config, task)
    check_memory(job, task)
    if _keeps_its_loss(job, task):
        assert isinstance(task, SupervisedTask)
        loss = job.loss(torch.device("cpu"))
        vars(loss)["criterion"] = task.criterion
        task = CoordinatorLoss(task, loss)
        job = make_job(config, task)
    if config.runtime.balance == "measured" and not config.runtime.split:
        costs = [cost.total for cost in measure_blocks(job, task)]
        config = changed(config, {"runtime.split": balance(costs, config.runtime.groups)})
        job = make_job(config, task)
    run = Run(job, task, RunFolder(folder), callback)
    run.kernel_name()
    if config.runtime.address:
        zmq_rendezvous.resolve(config.runtime.address)
    return run


def _keeps_its_loss(job: Job, task: Task) -> bool:
    """Other machines need have neither the task's code nor its data."""
    config = job.config
    if not isinstance(task, SupervisedTask) or task.loss.options:
        return False
    is_everywhere = config.task.kind in LENT and config.runtime.kind == "torch"
    return spans_machines(config.runtime) and not is_everywhere


def _announce(run: Run) -> None:
    runtime, note = run.job.config.runtime, run.callback.note
    groups = " | ".join(" ".join(run.job.block_names(g)) for g in range(runtime.groups))
    lag = run.job.config.schedule.lag
    note(
        f"{run.folder.path}: {runtime.kind}, lag {lag}, kernel {run.kernel_name()}, groups {groups}"
    )
    if runtime.kernel == "auto" and not gpu_count(runtime) and not instruction_sets():
        note(f"running on the slower PyTorch kernel: {NOT_COMPILED}")
    if runtime.remote and runtime.kind == "zmq":
        key = key_file(run.job.config, run.folder.path)
        note(f"waiting for: decoupled worker {runtime.address} --group K --key-file {key}")
    for text in run.task.notes:
        note(text)


def _attempt(run: Run, interrupted: Callable[[], bool], restarts: int) -> None:
    config = run.job.config
    run.restarts = restarts
    # An ipc path has at most 107 bytes, which a long TMPDIR would use up.
    short = "/tmp" if len(tempfile.gettempdir()) > 60 else None
    with (
        tempfile.TemporaryDirectory(prefix="decoupled-", dir=short) as private,
        relayed(run.judge) as (judge, sleep),
    ):
        run = dataclasses.replace(run, judge=judge)
        named = roles.processes(run, private)
        fork = can_fork(config.runtime.threads)
        supervise(named, interrupted, fork=fork, timeout=config.recovery.timeout, sleep=sleep)


def _as_torchrun_rank(
    config: Config,
    folder: Path,
    resume: bool,
    callback: Callback,
    judge: Observers | None,
) -> RunFolder:
    node = int(os.environ["RANK"]) - 1
    run = _prepare(config, folder, callback) if node == COORDINATOR else None
    rendezvous = torchrun_rendezvous(config)
    with Interruption(config.recovery.grace, impatient=False).installed() as interrupted:
        if run is None:
            return RunFolder(roles.rank_group(node, rendezvous))
        run.judge = judge
        # Each machine's torchrun counts only the restarts that it caused.
        run.restarts = max(hello.restarts for hello in rendezvous.hellos.values())
        ours = run.restarts > 0 and _written_since_torchrun_began(run.folder)
        with run.folder.claimed(run.job.config, resume=resume or ours), run.summarised(interrupted):
            _announce(run)
            roles.rank_coordinator(run, rendezvous, interrupted)
    return run.folder


def _written_since_torchrun_began(folder: RunFolder) -> bool:
    """A restart resumes by itself, but never into an older run that the first attempt refused."""
    with suppress(OSError):
        return (folder / "config.toml").stat().st_mtime > psutil.Process(os.getppid()).create_time()
    return False
