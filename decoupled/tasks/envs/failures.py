"""Errors in the user's environment, told with their place and their causes."""

import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from decoupled.errors import DecoupledError, RunError

_PACKAGE = Path(__file__).parents[2]


def describe(error: BaseException) -> str:
    """One line, such as `KeyError: 3 (game.py, line 8), from ValueError: ...`."""
    links: list[BaseException] = [error]
    while (cause := _cause(links[-1])) is not None and cause not in links:
        links.append(cause)
    return ", from ".join(f"{type(link).__name__}: {link}{_place(link)}" for link in links)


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


def _place(error: BaseException) -> str:
    """The innermost line of the user's own code, or failing that of a library."""
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if not Path(frame.filename).is_relative_to(_PACKAGE)]
    chosen = [frame for frame in theirs if not _is_library(frame.filename)] or theirs
    return f" ({chosen[-1].filename}, line {chosen[-1].lineno})" if chosen else ""


def _is_library(file: str) -> bool:
    is_standard = file.startswith((sysconfig.get_path("stdlib"), "<frozen"))
    return is_standard or not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)
