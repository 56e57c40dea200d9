"""Typed settings, checked once at the edge."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from decoupled.config.factories import import_factory
from decoupled.config.files import read_settings
from decoupled.config.keys import Settings, changed, merge
from decoupled.config.resolution import resolve
from decoupled.config.settings import Config

__all__ = ["Config", "changed", "import_factory", "load_config"]
PPO_ONLY = ("task.rollout", "schedule.policy_lag")


def load_config(name: str | Path | None, changes: Mapping[str, Any] | None = None) -> Config:
    """A file or a shipped config (or the defaults), with `changes` laid over it."""
    return resolve(laid_over(read_settings(name) if name else {}, changes or {}))


def laid_over(base: Settings, changes: Mapping[str, Any]) -> Settings:
    """A config file's settings with `changes`, less those that the changes leave no room for."""
    given = merge({}, changes)
    dropped = [*PPO_ONLY] if given.get("loss.kind") == "reinforce" else []
    if given.get("runtime.groups", base.get("runtime.groups")) != base.get("runtime.groups"):
        dropped.append("runtime.split")
    return merge({key: value for key, value in base.items() if key not in dropped}, changes)
