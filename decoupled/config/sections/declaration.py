"""How a setting is declared: its default, its meaning and its rules."""

from dataclasses import field
from typing import Any, TypeVar

T = TypeVar("T")


def setting(default: T, meaning: str, **rules: Any) -> T:
    """Rules: `least`, `most` and `above` bound a number; `names` lists what a string may be
    besides `module:function`, which `factory=False` forbids;
    `path` marks a path; `free` lets it change when a run resumes."""
    metadata = {"meaning": meaning, **rules}
    if isinstance(default, dict):
        return field(default_factory=dict, metadata=metadata)  # type: ignore[return-value]
    return field(default=default, metadata=metadata)
