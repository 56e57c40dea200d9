"""Settings as flat, dotted keys: checking one value, and building a `Config` from many."""

import dataclasses
import difflib
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Union, get_args, get_origin

import msgspec

from decoupled.config.settings import Config
from decoupled.errors import InputError

Settings = dict[str, Any]
FACTORY = re.compile(r"[^\W\d][\w.]*:[^\W\d][\w.]*")
_NOUNS = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}


@dataclass(frozen=True)
class Setting:
    name: str
    type: Any
    default: Any
    rules: Mapping[str, Any]

    def check(self, value: object) -> Any:
        """The value in its declared type, or an error that says what the key takes."""
        if self.type is int and isinstance(value, float) and value.is_integer():
            value = int(value)
        try:
            checked = msgspec.convert(value, self.type)
            if all(map(self._allows, checked if isinstance(checked, tuple) else [checked])):
                return checked
        except (msgspec.ValidationError, OverflowError):
            pass
        raise InputError(f"{self.name} = {value!r}: it must be {self.takes()}")

    def takes(self) -> str:
        if "names" in self.rules:
            return f"one of {', '.join(self.rules['names'])}, or module:function"
        return self._describe(self.type)

    def _allows(self, value: object) -> bool:
        if isinstance(value, str) and "names" in self.rules:
            return value in self.rules["names"] or bool(FACTORY.fullmatch(value))
        if isinstance(value, int | float):
            least, most = self.rules.get("least", -math.inf), self.rules.get("most", 2**63)
            return bool(least <= value <= most and value > self.rules.get("above", -math.inf))
        return True

    def _describe(self, kind: Any) -> str:
        origin, arguments = get_origin(kind), get_args(kind)
        if origin is Literal:
            return ("one of " if len(arguments) > 1 else "") + ", ".join(arguments)
        if origin is Union:
            return ", or ".join(map(self._describe, arguments))
        if origin is tuple:
            return f"a list, each {self._describe(arguments[0])}"
        if origin is dict:
            return "a table"
        words = {"least": "from", "above": "above", "most": "to"}
        bounds = [
            f"{word} {self.rules[rule]}" for rule, word in words.items() if rule in self.rules
        ]
        return " ".join([_NOUNS[kind], *bounds])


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


def nearest(word: str, known: Iterable[str], most: int = 1) -> list[str]:
    return difflib.get_close_matches(word, list(known), most, cutoff=0.0)


def flatten(table: Mapping[str, Any], prefix: str = "") -> Settings:
    """Nested tables as dotted keys. A setting that is itself a table stays whole."""
    flat: Settings = {}
    for name, value in table.items():
        if isinstance(value, Mapping) and prefix + name not in KEYS:
            flat |= flatten(value, f"{prefix}{name}.")
        else:
            flat[prefix + name] = value
    return flat


def merge(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    """`settings` with `changes` checked and laid over them."""
    merged = dict(settings)
    for name, value in flatten(changes).items():
        table, _, entry = name.rpartition(".")
        if table in KEYS and isinstance(KEYS[table].default, dict):
            name, value = table, {**merged.get(table, {}), entry: value}
        if name not in KEYS:
            same_end = [key for key in KEYS if key.endswith(f".{entry}")]
            guess = nearest(name, same_end or KEYS)[0]
            raise InputError(f"there is no setting {name!r}; did you mean {guess!r}?")
        merged[name] = KEYS[name].check(value)
    return merged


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
    plain = msgspec.json.encode  # a list and a tuple are the same value
    return {k: f"{k} = {b!r}, not {a!r}" for k, (a, b) in both.items() if plain(a) != plain(b)}
