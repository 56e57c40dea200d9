"""Typed settings, checked once at the edge."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from decoupled.config.factories import import_factory
from decoupled.config.files import read_settings
from decoupled.config.keys import changed, merge
from decoupled.config.resolution import resolve
from decoupled.config.settings import Config

__all__ = ["Config", "changed", "import_factory", "load_config"]


def load_config(name: str | Path | None, changes: Mapping[str, Any] | None = None) -> Config:
    """A file or a shipped config (or the defaults), with `changes` laid over it."""
    return resolve(merge(read_settings(name) if name else {}, changes or {}))
