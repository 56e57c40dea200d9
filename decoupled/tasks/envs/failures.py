"""Errors in the user's environment, told with their place and their causes."""

from collections.abc import Iterator
from contextlib import contextmanager

from decoupled.errors import DecoupledError, RunError, frames_of, place


def describe(error: BaseException) -> str:
    """One line, such as `KeyError: 3 (game.py, line 8), from ValueError: ...`."""
    links: list[BaseException] = [error]
    while (cause := _cause(links[-1])) is not None and cause not in links:
        links.append(cause)
    return ", from ".join(map(_told, links))


@contextmanager
def guarded(method: str) -> Iterator[None]:
    try:
        yield
    except DecoupledError:
        raise
    except (Exception, SystemExit) as error:
        raise RunError(f"the environment's {method} raised {describe(error)}") from error


def _cause(error: BaseException) -> BaseException | None:
    return error.__cause__ if error.__suppress_context__ else error.__context__


def _told(error: BaseException) -> str:
    where = place(frames_of(error))
    return f"{type(error).__name__}: {error}" + (f" ({where})" if where else "")
