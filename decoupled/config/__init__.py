"""Typed settings, checked once at the edge."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from decoupled.config.editions import laid_over, read_edition
from decoupled.config.factories import import_factory
from decoupled.config.keys import changed
from decoupled.config.resolution import resolve
from decoupled.config.settings import Config

__all__ = ["Config", "changed", "import_factory", "load_config"]


def load_config(
    name: str | Path | None,
    changes: Mapping[str, Any] | None = None,
    resumed: str | Path | None = None,
) -> Config:
    """A file or a shipped config (or the defaults), with `changes` laid over it. `resumed` is the
    folder of a run that it is to go on with."""
    changes = changes or {}
    base = read_edition(name, [changes], Path(resumed) if resumed else None) if name else {}
    return resolve(laid_over(base, changes))
