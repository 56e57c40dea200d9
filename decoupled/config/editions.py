"""Laying a user's changes over a config file, and over the right edition of a shipped one.

Retuning a shipped config must not break a script or a run that was made for it. So what a release
shipped as NAME stays in `configs/earlier/`, as NAME.1.toml, NAME.2.toml and so on.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from decoupled.config.files import SHIPPED, find, read_settings
from decoupled.config.keys import Settings, differences, merge, settings_of
from decoupled.config.resolution import resolve
from decoupled.config.sections.loss import LossConfig
from decoupled.errors import InputError

PPO_ONLY = ("task.rollout", "schedule.policy_lag")


class _Misfit(NamedTuple):
    size: float  # the settings that differ from a resumed run's; infinite, if it is refused
    reason: str


def laid_over(base: Settings, changes: Mapping[str, Any]) -> Settings:
    """A config file's settings with `changes`, less those that the changes leave no room for."""
    given = merge({}, changes)
    dropped = [key for key in PPO_ONLY if base.get(key) and _leaves_ppo(given)]
    if given.get("runtime.groups", base.get("runtime.groups")) != base.get("runtime.groups"):
        dropped.append("runtime.split")
    return merge({key: value for key, value in base.items() if key not in dropped}, changes)


def read_edition(
    name: str | Path, uses: Sequence[Mapping[str, Any]], resumed: Path | None = None
) -> Settings:
    """A file's settings. Of a shipped config's editions, it is the newest that takes each set of
    changes in `uses`; or the one nearest to the run in the folder `resumed`."""
    newest, *earlier = editions = _editions(find(name))
    if not earlier:
        return read_settings(newest)
    stored: Settings = {}
    with suppress(InputError):  # no run has begun there, or the launcher will say what is wrong
        stored = read_settings(resumed.expanduser() / "config.toml") if resumed else {}
    bases = {path: read_settings(path) for path in editions}
    misfits = {path: _misfit(base, uses, stored) for path, base in bases.items()}
    chosen = min(editions, key=lambda path: misfits[path].size)
    if chosen != newest:
        reason = misfits[newest].reason
        warnings.warn(f"using {chosen}, an earlier edition of {name}: {reason}", stacklevel=1)
    return bases[chosen]


def _editions(path: Path) -> list[Path]:
    """The newest first."""
    if path.parent != SHIPPED:
        return [path]
    earlier = (SHIPPED / "earlier").glob(f"{path.stem}.*.toml")
    return [path, *sorted(earlier, key=lambda each: -int(each.name.split(".")[-2]))]


def _misfit(base: Settings, uses: Sequence[Mapping[str, Any]], stored: Settings) -> _Misfit:
    try:
        configs = [resolve(laid_over(base, changes)) for changes in uses]
    except InputError as error:
        return _Misfit(math.inf, f"in the newest, {error}")
    size = sum(len(differences(stored, settings_of(config))) for config in configs) if stored else 0
    return _Misfit(size, "the run began with it")


def _leaves_ppo(given: Settings) -> bool:
    return "loss.kind" in given and not LossConfig(given["loss.kind"]).is_ppo
