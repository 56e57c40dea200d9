"""A child process that runs one function, and leaves its error where the parent can read it."""

import json
import os
import signal
import sys
import tempfile
import traceback
import warnings
from collections.abc import Callable
from typing import NoReturn

import cloudpickle
import torch

from decoupled import errors
from decoupled.config.factories import LENT
from decoupled.launcher.signals import SIGNALS
from decoupled.processes import follow_parent


def can_fork(threads: int) -> bool:
    """Forking saves each process its own import of PyTorch. But OpenMP hangs after a fork if both
    parent and child use several threads. And where there is a GPU, an earlier `is_available` or
    `backward`, even on the CPU, leaves a forked child unable to use CUDA or autograd."""
    return sys.platform == "linux" and threads == 1 and not torch.cuda.device_count()


class Child:
    """Unless it is forked, the function reaches it by cloudpickle, in an unnamed file."""

    def __init__(self, name: str, function: Callable[[], object], *, fork: bool) -> None:
        self.name = name
        self.status: int | None = None
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        sys.stdout.flush()
        sys.stderr.flush()
        blocked = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
        try:
            self.pid = self._fork(function) if fork else self._spawn(function)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, blocked)

    def ended(self, *, wait: bool = False) -> bool:
        if self.status is None:
            pid, status = os.waitpid(self.pid, 0 if wait else os.WNOHANG)
            self.status = os.waitstatus_to_exitcode(status) if pid else None
        return self.status is not None

    def signal(self, number: int) -> None:
        if not self.ended():
            os.kill(self.pid, number)

    def error(self) -> errors.DecoupledError | None:
        """Why it ended, unless it ended well."""
        if not self.status:
            return None
        if self.status < 0:
            return errors.RunError(f"{self.name} was killed by {signal.Signals(-self.status).name}")
        try:
            self._file.seek(0)
            kind, text = json.load(self._file)
            return getattr(errors, kind)(text)
        except ValueError:
            return errors.RunError(f"{self.name} exited with status {self.status}")

    def end(self) -> None:
        self.signal(signal.SIGKILL)
        self.ended(wait=True)
        self._file.close()

    def _fork(self, function: Callable[[], object]) -> int:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            pid = os.fork()
        if pid == 0:
            _run(self.name, function, self._file.fileno())
        return pid

    def _spawn(self, function: Callable[[], object]) -> int:
        cloudpickle.dump((LENT, function), self._file)
        self._file.flush()
        number = self._file.fileno()
        os.set_inheritable(number, True)
        code = f"from {__name__} import _load_and_run; _load_and_run()"
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
        arguments = [sys.executable, "-c", code, self.name, str(number)]
        return os.posix_spawn(sys.executable, arguments, environment)


def _load_and_run() -> NoReturn:
    with os.fdopen(number := int(sys.argv[2]), "rb", closefd=False) as file:
        file.seek(0)
        lent, function = cloudpickle.load(file)
    LENT.update(lent)
    _run(sys.argv[1], function, number)


def _run(name: str, function: Callable[[], object], error_file: int) -> NoReturn:
    status = 1
    try:
        follow_parent()
        function()
        status = 0
    except BaseException as error:
        if not isinstance(error, errors.DecoupledError | KeyboardInterrupt):
            traceback.print_exc()
        kind = type(error) if isinstance(error, errors.DecoupledError) else errors.RunError
        os.ftruncate(error_file, 0)
        os.pwrite(error_file, json.dumps([kind.__name__, errors.explain(error, name)]).encode(), 0)
    finally:
        try:
            sys.stdout.flush()
            sys.stderr.flush()
        finally:
            os._exit(status)
