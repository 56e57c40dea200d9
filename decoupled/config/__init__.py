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
PPO_ONLY = ("task.rollout", "schedule.policy_lag")


def load_config(name: str | Path | None, changes: Mapping[str, Any] | None = None) -> Config:
    """A file or a shipped config (or the defaults), with `changes` laid over it."""
    base, given = read_settings(name) if name else {}, merge({}, changes or {})
    # A change takes with it those of the file's settings that it leaves no room for.
    dropped = [*PPO_ONLY] if given.get("loss.kind") == "reinforce" else []
    if given.get("runtime.groups", base.get("runtime.groups")) != base.get("runtime.groups"):
        dropped.append("runtime.split")
    return resolve(merge({k: v for k, v in base.items() if k not in dropped}, changes or {}))
