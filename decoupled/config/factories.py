"""The user's own code, which settings name as `module:function`."""

import importlib
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from decoupled.errors import InputError

_CALLER = "caller:"
_MOVED = {"decoupled.models.reference": "decoupled.networks.reference"}  # stored configs name it
LENT: dict[str, Any] = {}  # objects given to `decoupled.train`, by the names that stand for them


def is_lent(name: str) -> bool:
    """Whether a setting stands for an object that was given to `decoupled.train`."""
    return name.startswith(_CALLER)


def import_factory(name: str, key: str) -> Any:
    """The working folder is searched too."""
    if name in LENT:
        return LENT[name]
    if name == _CALLER + key:
        raise InputError(
            f"this run's {key} was an object given to decoupled.train; "
            f"name a function that makes it with --set {key}=module:function"
        )
    module, _, attribute = name.partition(":")
    module = _MOVED.get(module, module)
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        found = importlib.import_module(module)
        for piece in attribute.split("."):
            found = getattr(found, piece)
    except Exception as error:
        raise InputError(f"{key} = {name!r}: {type(error).__name__}: {error}") from error
    if not callable(found):
        raise InputError(f"{key} = {name!r} is not a function or a class")
    return found


@contextmanager
def lending(settings: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """The settings with a name in place of each function or class, which is valid meanwhile."""
    lent = {_CALLER + key: value for key, value in settings.items() if callable(value)}
    LENT.update(lent)
    try:
        yield {key: _CALLER + key if callable(value) else value for key, value in settings.items()}
    finally:
        for name in lent:
            del LENT[name]
