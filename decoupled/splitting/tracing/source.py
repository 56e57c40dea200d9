"""Lines of the user's code, for error messages."""

import inspect
import linecache
import sys
from collections.abc import Iterable
from pathlib import Path
from types import FrameType

import torch
from torch import nn

_NOT_THE_USERS = (str(Path(torch.__file__).parent), str(Path(__file__).parents[2]) + "/")


def quote(file: str, number: int) -> str:
    text = linecache.getline(file, number).strip()
    return f"{file}:{number}" + (f" (`{text}`)" if text else "")


def last_line(frames: Iterable[tuple[FrameType, int]]) -> str:
    """The innermost of these frames, outermost first, that is neither PyTorch's nor ours."""
    lines = [(frame.f_code.co_filename, number) for frame, number in frames if is_users(frame)]
    return quote(*lines[-1]) if lines else ""


def current_line() -> str:
    frame: FrameType | None = sys._getframe()
    while frame and not is_users(frame):
        frame = frame.f_back
    return quote(frame.f_code.co_filename, frame.f_lineno) if frame else ""


def is_users(frame: FrameType) -> bool:
    file = frame.f_code.co_filename
    library = frame.f_globals.get("__name__", "").partition(".")[0] in sys.stdlib_module_names
    return not (library or file.startswith(_NOT_THE_USERS) or "/sympy/" in file)


def definition(function: object) -> str:
    """Where a function, or a module's `forward`, is defined."""
    function = function.forward if isinstance(function, nn.Module) else function
    code = getattr(inspect.unwrap(function) if callable(function) else None, "__code__", None)
    return quote(code.co_filename, code.co_firstlineno) if code else type(function).__name__
