"""From a config to a finished run folder, in whichever runtime it asks for."""

import dataclasses
import os
import re
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from functools import partial
from itertools import count
from pathlib import Path

import psutil
import torch.distributed as dist

from decoupled.checkpoint.files import iter_lines
from decoupled.checkpoint.folder import RunFolder
from decoupled.checkpoint.store import checkpoint_folders
from decoupled.config import Config
from decoupled.config.keys import Settings
from decoupled.config.settings import RecoveryConfig
from decoupled.errors import FatalError, InputError, RunError, explain, would_repeat
from decoupled.launcher import roles
from decoupled.launcher.children import can_fork
from decoupled.launcher.hangs import told_where
from decoupled.launcher.preparation import prepare
from decoupled.launcher.run import Run, placement
from decoupled.launcher.signals import Interruption
from decoupled.launcher.split import describe_travellers
from decoupled.launcher.supervisor import Failures, supervise, with_restarts
from decoupled.launcher.torchrun import follow_torchrun, stop_torchrun_if_uncaught
from decoupled.metrics.callbacks import Callback
from decoupled.metrics.observers import Observer, Observers, relayed
from decoupled.notices import once_each
from decoupled.pipeline.topology import COORDINATOR, name_of
from decoupled.sparsenet.kernels import NOT_COMPILED, instruction_sets
from decoupled.tasks.supervised import lent_criterion
from decoupled.transport.distributed.rendezvous import Rendezvous
from decoupled.transport.link import step_of
from decoupled.transport.zeromq.addresses import Doorway, resolve
from decoupled.transport.zeromq.security import CurveKey
from decoupled.transport.zeromq.transport import ZmqTransport, key_file

_PRIVATE_BYTES = 1 << 18  # more than the ranks' store needs
_HEALTHY = 4  # times `recovery.timeout` that an attempt must last, to earn the restarts back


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
    callback, target = callback or Callback(), RunFolder(_expanded(folder))
    judge = Observers(observers) if observers else None
    with once_each(), told_where(callback.note) as tell_where:
        if dist.is_torchelastic_launched() and config.runtime.kind == "torch":
            with _sparing_torchrun():
                target = _as_torchrun_rank(config, target, resume, callback, judge, tell_where)
        else:
            _as_launcher(config, target, resume, callback, judge, tell_where)
    if judge and judge.error is not None:
        raise judge.error
    if target.summary().get("status") == "interrupted":
        raise KeyboardInterrupt
    return target


def work(
    address: str,
    group: int,
    key_file: Path,
    patience: float,
    callback: Callback,
    doorway: Doorway | None = None,
) -> None:
    """Be one group of a ZeroMQ run whose coordinator is elsewhere, through its restarts. The
    coordinator decides when to give up, by no longer answering."""
    resolve(address)
    key, name, note, usual = (
        CurveKey.read(key_file),
        name_of(group),
        callback.note,
        RecoveryConfig(),
    )
    transport = ZmqTransport(address, key, patience, remote=True, doorway=doorway, note=note)
    role, failures = {name: partial(roles.group, group, transport)}, Failures()
    with (
        told_where(note) as tell_where,
        Interruption(usual.grace, impatient=True, on_delay=tell_where).installed() as interrupted,
    ):
        note(f"{name}: dialling {address}")
        while True:
            try:
                supervise(role, interrupted, fork=can_fork(1), timeout=usual.timeout)
                return note(f"{name}: the run has ended")
            except RunError as error:
                if would_repeat(error) or interrupted():
                    raise
                failures.add(str(error), error.step)
                note(f"{error}; {name} will join again")


def under_torchrun(changes: Settings) -> Settings:
    """The caller's settings, with the runtime and the number of groups that torchrun implies."""
    if not dist.is_torchelastic_launched():
        return changes
    follow_torchrun()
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


def _expanded(folder: Path) -> Path:
    try:
        return folder.expanduser()
    except RuntimeError:
        raise InputError(f"{folder} names no user's home folder") from None


def _as_launcher(
    config: Config,
    folder: RunFolder,
    resume: bool,
    callback: Callback,
    judge: Observers | None,
    tell_where: Callable[[], None],
) -> None:
    with folder.claimed(config, resume=resume):
        run = prepare(config, folder, callback, judge)
        roles.check_devices(run.job.config)
        interruption = Interruption(config.recovery.grace, impatient=True, on_delay=tell_where)
        with (
            interruption.installed() as interrupted,
            run.summarised(interrupted),
            lent_criterion(run.task),
        ):
            _announce(run)
            if config.runtime.kind == "sim":
                roles.simulation(run, interrupted)
            else:
                with_restarts(
                    partial(_attempt, run, interrupted),
                    config.recovery.max_restarts,
                    interrupted,
                    Failures(slack=config.schedule.lag * run.task.chunked),
                    saved_step=partial(_saved_step, folder),
                    healthy_seconds=_HEALTHY * config.recovery.timeout,
                )


def _saved_step(folder: RunFolder) -> int:
    return max((step for step, _ in checkpoint_folders(folder / "checkpoints")), default=0)


def _announce(run: Run) -> None:
    runtime, note = run.job.config.runtime, run.callback.note
    groups = " | ".join(" ".join(run.job.block_names(g)) for g in range(runtime.groups))
    lag = run.job.config.schedule.lag
    note(
        f"{run.folder.path}: {runtime.kind}, lag {lag}, kernel {run.kernel_name()}, groups {groups}"
    )
    if (
        runtime.kernel == "auto"
        and placement(run.job.config)[0] == "cpu"
        and not instruction_sets()
    ):
        warnings.warn(f"running on the slower PyTorch kernel: {NOT_COMPILED}", stacklevel=1)
    if runtime.remote and runtime.kind == "zmq":
        key = key_file(run.job.config, run.folder.path)
        CurveKey.read_or_create(key)  # so that it is there to be copied, once it has been named
        address = re.sub(r"//(\*|0\.0\.0\.0):", "//THIS_HOST:", runtime.address)
        note(f"waiting for: decoupled worker {address} --group K --key-file {key}")
    rule = [run.job.config.mixing.controller, run.job.rule.describe()]
    note(f"rule: {', '.join(filter(None, rule))}")
    for text in [*describe_travellers(run.job), *run.task.notes]:
        note(text)


def _attempt(run: Run, interrupted: Callable[[], bool], restarts: int) -> None:
    config = run.job.config
    run.restarts = restarts
    with _private_folder() as private, relayed(run.judge) as (judge, sleep):
        run = dataclasses.replace(run, judge=judge)
        named = roles.processes(run, private)
        fork = can_fork(config.runtime.threads)
        try:
            supervise(named, interrupted, fork=fork, timeout=config.recovery.timeout, sleep=sleep)
        except RunError:
            if not run.has_ended():  # else a process was only lost on its way out
                raise


@contextmanager
def _private_folder() -> Iterator[Path]:
    """For one attempt's sockets and stores. A full disk is found out here, since the libraries
    that write them would only report a lost peer."""
    # An ipc path has at most 107 bytes, which a long TMPDIR would use up.
    parent = "/tmp" if len(tempfile.gettempdir()) > 60 else tempfile.gettempdir()
    with ExitStack() as stack:
        try:
            name = stack.enter_context(tempfile.TemporaryDirectory(prefix="decoupled-", dir=parent))
            (trial := Path(name, "trial")).write_bytes(bytes(_PRIVATE_BYTES))
            trial.unlink()
        except OSError as error:
            raise FatalError(
                f"cannot write in {parent}: {error.strerror}; set TMPDIR to another folder"
            ) from None
        yield Path(name)


@contextmanager
def _sparing_torchrun() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if would_repeat(error):
            stop_torchrun_if_uncaught(error)
        raise


@contextmanager
def _noticing_repeats(rendezvous: Rendezvous, node: int) -> Iterator[None]:
    """What `with_restarts` does for our own processes, for a rank that torchrun restarts."""
    try:
        yield
    except Exception as error:
        if not would_repeat(error) and (step := step_of(error)) is not None:
            text = explain(error, name_of(node))
            earlier = rendezvous.note_failure(text, step)
            Failures(rendezvous.config.schedule.lag, earlier).add(text, step)
        raise


def _as_torchrun_rank(
    config: Config,
    folder: RunFolder,
    resume: bool,
    callback: Callback,
    judge: Observers | None,
    tell_where: Callable[[], None],
) -> RunFolder:
    node = int(os.environ["RANK"]) - 1
    interruption = Interruption(config.recovery.grace, impatient=False, on_delay=tell_where)
    if node != COORDINATOR:
        rendezvous = torchrun_rendezvous(config)
        with interruption.installed(), _noticing_repeats(rendezvous, node):
            return RunFolder(roles.rank_group(node, rendezvous))
    is_ours = _written_since_torchrun_began(folder)
    with folder.claimed(config, resume=resume or is_ours):
        run, rendezvous = prepare(config, folder, callback, judge), torchrun_rendezvous(config)
        # Each machine's torchrun counts only the restarts that it caused.
        run.restarts = max(hello.restarts for hello in rendezvous.hellos.values())
        if not (resume or run.restarts):
            folder.require_no_run()
        if judge and run.restarts:
            steps = (row["step"] for row in iter_lines(folder / "metrics.jsonl"))
            judge.shown = max(steps, default=0)
        with (
            interruption.installed() as interrupted,
            run.summarised(interrupted),
            _noticing_repeats(rendezvous, node),
        ):
            _announce(run)
            roles.rank_coordinator(run, rendezvous, interrupted)
    return folder


def _written_since_torchrun_began(folder: RunFolder) -> bool:
    """A restart resumes by itself, but never into an older run that the first attempt refused."""
    with suppress(OSError):
        return (folder / "config.toml").stat().st_mtime > psutil.Process(os.getppid()).create_time()
    return False
