"""A child process that runs one function, and leaves its error where the parent can read it."""

import json
import os
import signal
import sys
import tempfile
import traceback
import warnings
from collections.abc import Callable, Collection
from typing import NoReturn

import cloudpickle
import torch

from decoupled import errors
from decoupled.config.factories import LENT
from decoupled.launcher import hangs
from decoupled.launcher.signals import SIGNALS, forget_handlers
from decoupled.launcher.streams import guard_streams
from decoupled.pipeline.node import Node
from decoupled.processes import follow_parent


def can_fork(threads: int) -> bool:
    """Forking saves each process its own import of PyTorch. But OpenMP hangs after a fork if both
    parent and child use several threads. And where there is a GPU, an earlier `is_available` or
    `backward`, even on the CPU, leaves a forked child unable to use CUDA or autograd."""
    return sys.platform == "linux" and threads == 1 and not torch.cuda.device_count()


class Child:
    """Unless it is forked, the function reaches it by cloudpickle, in an unnamed file."""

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
            names = {number.value: number.name for number in signal.Signals}
            name = names.get(-self.status, f"signal {-self.status}")
            return errors.RunError(f"{self.name} was killed by {name}")
        try:
            self._file.seek(0)
            kind, text, step = json.load(self._file)
            error = getattr(errors, kind)(text)
            error.step = step
            return error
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
            torch.set_num_threads(1)  # OpenMP would wait for the parent's threads, which are gone
            _run(self.name, function, self._file.fileno(), self._ignored)
        return pid

    def _spawn(self, function: Callable[[], object]) -> int:
        cloudpickle.dump((LENT, function, self._ignored, hangs.stacks_file()), self._file)
        self._file.flush()
        number = self._file.fileno()
        os.set_inheritable(number, True)
        code = f"from {__name__} import _load_and_run; _load_and_run()"
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
        arguments = [sys.executable, "-c", code, self.name, str(number)]
        return os.posix_spawn(sys.executable, arguments, environment)


def _load_and_run() -> NoReturn:
    guard_streams()
    with os.fdopen(number := int(sys.argv[2]), "rb", closefd=False) as file:
        file.seek(0)
        lent, function, ignored, stacks = cloudpickle.load(file)
    LENT.update(lent)
    if stacks is not None:
        hangs.report_to(stacks)
    _run(sys.argv[1], function, number, ignored)


def _run(
    name: str, function: Callable[[], object], error_file: int, ignored: Collection[int]
) -> NoReturn:
    status = 1
    try:
        follow_parent()
        forget_handlers(ignored)
        function()
        status = 0
    except BaseException as error:
        if not isinstance(error, errors.DecoupledError | KeyboardInterrupt):
            traceback.print_exc()
        known = (kind for kind in type(error).__mro__ if kind.__module__ == errors.__name__)
        report = next(known, errors.RunError).__name__, errors.explain(error, name), _step_of(error)
        os.ftruncate(error_file, 0)
        os.pwrite(error_file, json.dumps(report).encode(), 0)
    finally:
        try:
            sys.stdout.flush()
            sys.stderr.flush()
        finally:
            os._exit(status)


def _step_of(error: BaseException) -> int | None:
    """That of the node that raised it. A signal or a lost peer has nothing to do with a step."""
    if isinstance(error, KeyboardInterrupt | errors.PeerLostError):
        return None
    owners = (frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__))
    return next((getattr(owner, "step", 0) for owner in owners if isinstance(owner, Node)), 0)
