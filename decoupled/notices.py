"""Warnings that cross from one process to another, and that a run gives only once each."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

from msgspec import Struct


class Notice(Struct, frozen=True, tag=True):
    """A warning as plain data, which another process can issue again."""

    text: str
    categories: list[tuple[str, str]]  # the module and name of its class, and of each base class
    file: str
    line: int
    module: str  # filters can match on it

    @classmethod
    def of(cls, message: Warning | str, category: type[Warning], file: str, line: int) -> Self:
        """For the warning that is being shown, whose module is therefore on the stack."""
        frame: Any = sys._getframe()
        while frame and frame.f_code.co_filename != file:
            frame = frame.f_back
        module = str(frame.f_globals.get("__name__")) if frame else file.removesuffix(".py")
        categories = [(kind.__module__, kind.__name__) for kind in category.__mro__]
        text = str(message).encode(errors="backslashreplace").decode()
        return cls(text, categories, file, line, module)

    def issue(self) -> None:
        """In the nearest category that this process has loaded. Nothing is imported for it."""
        for module, name in self.categories:
            kind = getattr(sys.modules.get(module), "__dict__", {}).get(name)
            if isinstance(kind, type) and issubclass(kind, Warning):
                try:
                    warning = kind(self.text)
                except TypeError:  # its class takes other arguments than a text
                    continue
                return warnings.warn_explicit(warning, kind, self.file, self.line, self.module)


@contextmanager
def once_each(show: Callable[..., None] | None = None) -> Iterator[None]:
    """Show a warning only the first time that its text comes, whatever the filters say. All of a
    run's groups, steps and restarts may raise the same one."""
    before, seen = warnings.showwarning, set[str]()

    def show_first(message: Warning | str, *where: Any, **more: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            (show or before)(message, *where, **more)

    warnings.showwarning = show_first
    try:
        yield
    finally:
        warnings.showwarning = before


@contextmanager
def copied(send: Callable[[Notice], object]) -> Iterator[None]:
    """Send each warning to another process, and show it here too."""
    before = warnings.showwarning

    def show(message: Warning | str, kind: type[Warning], file: str, line: int, *_: Any) -> None:
        send(Notice.of(message, kind, file, line))
        before(message, kind, file, line)

    with once_each(show):
        yield


@contextmanager
def forwarded(send: Callable[[Notice], object]) -> Iterator[None]:
    """Send each warning to another process instead of showing it. If a filter makes it an error,
    that process raises it."""

    def show(message: Warning | str, kind: type[Warning], file: str, line: int, *_: Any) -> None:
        send(Notice.of(message, kind, file, line))

    with warnings.catch_warnings(), once_each(show):
        filters: Any = warnings.filters
        filters[:] = [("default" if how == "error" else how, *rest) for how, *rest in filters]
        yield
