"""A child process that runs one function, and reports its warnings and its error to the parent."""

import json
import os
import signal
import sys
import tempfile
import traceback
import warnings
from collections.abc import Callable, Collection
from pathlib import Path
from typing import NoReturn

import msgspec
import torch
import torch.distributed as dist

from decoupled import errors
from decoupled.capture.pickling import dump_mapped, load_mapped
from decoupled.checkpoint.files import writing
from decoupled.config.factories import LENT
from decoupled.launcher import hangs
from decoupled.launcher.signals import forget_handlers
from decoupled.launcher.streams import guard_streams
from decoupled.notices import Notice, forwarded
from decoupled.processes import SIGNALS, follow_parent, scratch_file
from decoupled.transport.link import step_of


def can_fork(threads: int) -> bool:
    """Forking saves each process its own import of PyTorch. But OpenMP hangs after a fork if both
    parent and child use several threads. Where there is a GPU, an earlier `is_available` or
    `backward`, even on the CPU, leaves a forked child unable to use CUDA or autograd. And a child
    would inherit the caller's own process group without the threads that serve it."""
    is_plain = not torch.cuda.device_count() and not dist.is_initialized()
    return sys.platform == "linux" and threads == 1 and is_plain


class _Ending(msgspec.Struct, tag=True):
    """How a child's function ended, as plain data."""

    kind: str = ""  # the name of its error's class in `errors`, if it raised one
    text: str = ""
    step: int | None = None


class Child:
    """A process that runs one function. Unless it is forked, the function reaches it by
    cloudpickle. It reports back by appending lines of JSON to an unnamed file."""

    def __init__(
        self,
        name: str,
        function: Callable[[], object],
        *,
        fork: bool,
        ignored: Collection[int] = (),
    ) -> None:
        self.name, self._ignored = name, ignored
        self.status: int | None = None
        self._reports, self._read = scratch_file(), 0
        self._ending: _Ending | None = None
        sys.stdout.flush()
        sys.stderr.flush()
        blocked = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
        try:
            self.pid = self._fork(function) if fork else self._spawn(function)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, blocked)

    def ended(self, *, wait: bool = False) -> bool:
        """This also issues, in this process, the warnings that the child has raised so far."""
        has_ended = self._reap(wait=wait)
        if not self._reports.closed:
            self._read_reports()
        return has_ended

    def signal(self, number: int) -> None:
        if not self._reap(wait=False):
            os.kill(self.pid, number)

    def error(self) -> errors.DecoupledError | None:
        """Why it ended, unless it ended well."""
        if self.status is None:
            return None
        if self.status < 0:
            names = {number.value: number.name for number in signal.Signals}
            name = names.get(-self.status, f"signal {-self.status}")
            return errors.RunError(f"{self.name} was killed by {name}")
        if not self._ending:
            return errors.RunError(f"{self.name} exited with status {self.status}")
        if not self._ending.kind:
            return None
        error = getattr(errors, self._ending.kind)(self._ending.text)
        error.step = self._ending.step
        return error

    def end(self) -> None:
        self.signal(signal.SIGKILL)
        self._reap(wait=True)
        self._reports.close()

    def _reap(self, *, wait: bool) -> bool:
        if self.status is None:
            pid, status = os.waitpid(self.pid, 0 if wait else os.WNOHANG)
            self.status = os.waitstatus_to_exitcode(status) if pid else None
        return self.status is not None

    def _read_reports(self) -> None:
        file = self._reports.fileno()
        *lines, _ = os.pread(file, os.fstat(file).st_size - self._read, self._read).split(b"\n")
        for line in lines:
            self._read += len(line) + 1
            report = msgspec.convert(json.loads(line), Notice | _Ending)
            if isinstance(report, Notice):
                report.issue()
            else:
                self._ending = report

    def _fork(self, function: Callable[[], object]) -> int:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            pid = os.fork()
        if pid == 0:
            torch.set_num_threads(1)  # OpenMP would wait for the parent's threads, which are gone
            _run(self.name, function, self._reports.fileno(), self._ignored)
        return pid

    def _spawn(self, function: Callable[[], object]) -> int:
        with tempfile.TemporaryFile() as file:
            with writing(Path(tempfile.gettempdir())):
                dump_mapped((LENT, function, self._ignored, hangs.stacks_file()), file)
                file.flush()
            os.set_inheritable(file.fileno(), True)
            code = f"from {__name__} import _load_and_run; _load_and_run()"
            environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
            files = str(file.fileno()), str(self._reports.fileno())
            arguments = [sys.executable, "-c", code, self.name, *files]
            return os.posix_spawn(sys.executable, arguments, environment)


def _load_and_run() -> NoReturn:
    guard_streams()
    with os.fdopen(int(sys.argv[2]), "rb") as file:
        lent, function, ignored, stacks = load_mapped(file)
    LENT.update(lent)
    if stacks is not None:
        hangs.report_to(stacks)
    _run(sys.argv[1], function, int(sys.argv[3]), ignored)


def _run(
    name: str, function: Callable[[], object], reports: int, ignored: Collection[int]
) -> NoReturn:
    def report(what: Notice | _Ending) -> None:
        os.write(reports, json.dumps(msgspec.to_builtins(what)).encode() + b"\n")

    status = 1
    try:
        follow_parent()
        forget_handlers(ignored)
        with forwarded(report):
            function()
        report(_Ending())
        status = 0
    except BaseException as error:
        if not isinstance(error, errors.DecoupledError | KeyboardInterrupt):
            traceback.print_exc()
        known = (kind for kind in type(error).__mro__ if kind.__module__ == errors.__name__)
        kind = next(known, errors.FatalError if errors.would_repeat(error) else errors.RunError)
        report(_Ending(kind.__name__, errors.explain(error, name), step_of(error)))
    finally:
        try:
            sys.stdout.flush()
            sys.stderr.flush()
        finally:
            os._exit(status)
