"""Settings as flat, dotted keys: their spellings, and building a `Config` from them."""

import dataclasses
import difflib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from decoupled.config.settings import Config
from decoupled.config.text import Entries, require_shallow
from decoupled.config.values import FACTORY as FACTORY
from decoupled.config.values import Setting, comparable, folded
from decoupled.errors import InputError

Settings = dict[str, Any]
_SYNONYMS = {folded("learning_rate"): "lr", folded("batch_size"): "batch"}


def _declared(section: Any, prefix: str = "") -> dict[str, Setting]:
    keys: dict[str, Setting] = {}
    for field in dataclasses.fields(section):
        name, default = prefix + field.name, getattr(section, field.name)
        if dataclasses.is_dataclass(default):
            keys |= _declared(default, f"{name}.")
        else:
            keys[name] = Setting(name, field.type, default, field.metadata)
    return keys


KEYS = _declared(Config())
_FOLDED = {folded(name): name for name in KEYS}


def nearest(word: str, known: Iterable[str], most: int = 1) -> list[str]:
    return difflib.get_close_matches(word, list(known), most, cutoff=0.0)


def locate(name: str) -> tuple[Setting | None, list[str]]:
    """The setting that a key spells, and the path to an entry if the setting is a table.
    An entry's name belongs to the user's code, so it is never respelled."""
    words = name.split(".")
    for end in range(1, min(len(words), 3) + 1):
        start = [folded(word) for word in words[:end]]
        synonym = ".".join(_SYNONYMS.get(word, word) for word in start)
        known = _FOLDED.get(".".join(start)) or _FOLDED.get(synonym)
        if known and (end == len(words) or isinstance(KEYS[known].default, dict)):
            return KEYS[known], words[end:]
    return None, []


def canonical(name: str) -> str:
    """A key in its declared spelling. An unknown one is left as it is."""
    setting, entry = locate(name)
    return ".".join([setting.name, *entry]) if setting else name


def flatten(table: Mapping[str, Any]) -> Settings:
    """Nested tables as canonical, dotted keys. A setting that is itself a table stays whole,
    unless it is given as `Entries`."""
    require_shallow(table, "the settings")
    flat: Settings = {}
    written: dict[str, str] = {}
    for name, value in _leaves(table, ""):
        if (key := canonical(name)) in flat and comparable(flat[key]) != comparable(value):
            spellings = f", as {written[key]} and as {name}" * (written[key] != name)
            raise InputError(f"{key} is set twice{spellings}: to {flat[key]!r} and to {value!r}")
        flat[key], written[key] = value, name
    return flat


def _leaves(table: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for word, value in table.items():
        name = f"{prefix}{word}"
        whole = locate(name)[0] and not (isinstance(value, Entries) and value)
        if isinstance(value, Mapping) and not whole:
            yield from _leaves(value, f"{name}.")
        else:
            yield name, value


def check(name: str, value: object) -> Any:
    """The value of a setting, or of an entry of one, as a config will hold it."""
    setting, entry = _require(name)
    if not entry:
        return setting.check(value)
    checked = setting.check(_with_entry({}, entry, value))
    for word in entry:
        checked = checked[word]
    return checked


def merge(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    """`settings` with `changes` checked and laid over them, a table before its entries."""
    merged = dict(settings)
    for name, value in sorted(flatten(changes).items(), key=lambda item: item[0].count(".")):
        setting, entry = _require(name)
        merged[setting.name] = setting.check(_with_entry(merged.get(setting.name), entry, value))
    return merged


def _require(name: str) -> tuple[Setting, list[str]]:
    setting, entry = locate(name)
    if not setting:
        same_end = [key for key in KEYS if key.endswith(f".{name.rpartition('.')[2]}")]
        guess = nearest(name[:200], same_end or KEYS)[0]
        raise InputError(f"there is no setting {name[:200]!r}; did you mean {guess!r}?")
    return setting, entry


def _with_entry(table: Any, path: list[str], value: object) -> object:
    tables = []
    for word in path:
        tables.append(table if isinstance(table, dict) else {})
        table = tables[-1].get(word)
    for outer, word in zip(reversed(tables), reversed(path), strict=True):
        value = {**outer, word: value}
    return value


def settings_of(config: Config) -> Settings:
    return flatten(dataclasses.asdict(config))


def build(settings: Settings) -> Config:
    """A `Config` from settings that `merge` has checked."""
    values: dict[str, Any] = {}
    for name, value in settings.items():
        section, _, field = name.partition(".")
        if field:
            before = values.get(section, getattr(Config, section))
            value = dataclasses.replace(before, **{field: value})
        values[section] = value
    return Config(**values)


def changed(config: Config, changes: Mapping[str, Any]) -> Config:
    return build(merge(settings_of(config), changes))


def differences(old: Settings, new: Settings) -> dict[str, str]:
    """For each key whose value differs, both values in words."""
    both = {name: (old.get(name, key.default), new[name]) for name, key in KEYS.items()}
    return {
        name: f"{name} = {now!r}, not {before!r}"
        for name, (before, now) in both.items()
        if comparable(before) != comparable(now)
    }
