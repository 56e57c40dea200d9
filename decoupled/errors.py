"""The ways in which a run ends badly. Each message is meant for the user as it stands."""


class DecoupledError(Exception):
    """An expected failure. `status` is the command's exit status."""

    status = 1


class InputError(DecoupledError):
    """A setting, file or model that cannot be used."""

    status = 2


class RunError(DecoupledError):
    """A failure in mid-run that a restart may cure."""


class FatalError(RunError):
    """A failure in mid-run that a restart would only repeat, such as a NaN or a full disk."""


class PeerLostError(RunError):
    """Another process went away. The cause, if anyone knows it, is in that process's error."""


class PeerFatalError(PeerLostError, FatalError):
    """Another process stopped for a reason that a restart would only repeat."""


def would_repeat(error: BaseException) -> bool:
    return isinstance(error, FatalError | InputError)


def explain(error: BaseException, process: str) -> str:
    """One line that names the process and the cause."""
    if isinstance(error, PeerLostError | InputError):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        return f"{process} was told to stop by a signal"
    cause = error if isinstance(error, DecoupledError) else f"{type(error).__name__}: {error}"
    return f"{process}: {cause}"


def missing_extra(feature: str, package: str, extra: str) -> InputError:
    return InputError(
        f"{feature} needs {package}, which is not installed; "
        f'in a checkout of decoupled, run: pip install ".[{extra}]"'
    )
