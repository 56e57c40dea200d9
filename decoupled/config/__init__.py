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
    base, changed_keys = read_settings(name) if name else {}, merge({}, changes or {})
    if changed_keys.get("loss.kind") == "reinforce":  # so that any config can be tried with it
        base = {key: value for key, value in base.items() if key not in PPO_ONLY}
    return resolve(merge(base, changes or {}))
