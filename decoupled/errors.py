"""The ways in which a run ends badly. Each message is meant for the user as it stands."""

import errno
import sysconfig
import traceback
from collections.abc import Sequence
from pathlib import Path

PACKAGE = Path(__file__).parent
_BENEATH_US = {"torch", "numpy", "zmq", "msgspec", "safetensors", "psutil", "cloudpickle", "rich"}
_CANNOT_WRITE = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)
Frame = tuple[str, int | None]  # a file and a line


class DecoupledError(Exception):
    """An expected failure. `status` is the command's exit status."""

    status = 1

    def __str__(self) -> str:
        text = super().__str__()
        where = place(frames_of(self.__cause__), libraries=False) if self.__cause__ else ""
        return text if where in text else f"{text} ({where})"


class InputError(DecoupledError):
    """A setting, file or model that cannot be used."""

    status = 2


class RunError(DecoupledError):
    """A failure in mid-run that a restart may cure."""

    step: int | None = None  # at which code in another process raised it


class FatalError(RunError):
    """A failure in mid-run that a restart would only repeat, such as a NaN or a full disk."""


class PeerLostError(RunError):
    """Another process went away. The cause, if anyone knows it, is in that process's error."""


class PeerFatalError(PeerLostError, FatalError):
    """Another process stopped for a reason that a restart would only repeat."""


def would_repeat(error: BaseException) -> bool:
    is_disk = isinstance(error, OSError) and error.errno in _CANNOT_WRITE
    return is_disk or isinstance(error, FatalError | InputError)


def explain(error: BaseException, process: str) -> str:
    """One line that names the process and the cause."""
    if isinstance(error, PeerLostError | InputError):
        return str(error)
    if isinstance(error, DecoupledError):
        return f"{process}: {error}"
    where = f" ({found})" if (found := place(frames_of(error))) else ""
    if isinstance(error, KeyboardInterrupt):
        return f"{process} was told to stop by a signal{where}"
    return f"{process}: {type(error).__name__}: {error}{where}"


def frames_of(error: BaseException) -> list[Frame]:
    return [(f.f_code.co_filename, line) for f, line in traceback.walk_tb(error.__traceback__)]


def place(frames: Sequence[Frame], *, libraries: bool = True) -> str:
    """The innermost line of the user's own code or, failing that, of a library that they chose."""
    own, installed = [], []
    for file, line in frames:
        path = Path(file)
        if {"site-packages", "dist-packages"} & set(path.parts):
            if libraries and not (_BENEATH_US & set(path.parts) or path.is_relative_to(PACKAGE)):
                installed.append((file, line))
        elif not (
            path.is_relative_to(PACKAGE)
            or file.startswith((sysconfig.get_path("stdlib"), "<frozen", "<eval_with_key"))
        ):
            own.append((file, line))
    in_files = [frame for frame in own if frame[0] != "<string>"]
    return "{}, line {}".format(*found[-1]) if (found := in_files or own or installed) else ""


def missing_extra(feature: str, package: str, extra: str) -> InputError:
    return InputError(
        f"{feature} needs {package}, which is not installed; "
        f'in a checkout of decoupled, run: pip install ".[{extra}]"'
    )
