"""What is checked across settings, and what `auto` stands for."""

from pathlib import Path

from decoupled.config.keys import KEYS, Settings, build
from decoupled.config.settings import Config
from decoupled.errors import InputError


def resolve(settings: Settings) -> Config:
    settings = dict(settings)
    for name, value in settings.items():
        if KEYS[name].rules.get("path") and value:
            settings[name] = str(Path(value).expanduser().absolute())
    if settings.get("mixing.controller", "auto") == "auto":
        settings["mixing.controller"] = "paper" if _like_the_paper(settings) else "calibrated"
    config = build(settings)
    for wrong, message in _conflicts(config):
        if wrong:
            raise InputError(message)
    return config


def _like_the_paper(settings: Settings) -> bool:
    return not settings.get("schedule.lag") and ":" not in settings.get("model.kind", "")


def _conflicts(config: Config) -> list[tuple[object, str]]:
    model, mixing, schedule, runtime = config.model, config.mixing, config.schedule, config.runtime
    return [
        (
            mixing.fit == "before" and schedule.lag > 0 and mixing.controller != "none",
            f"mixing.fit = 'before' needs schedule.lag = 0, not {schedule.lag}; "
            "set mixing.fit=after",
        ),
        (
            model.kind in ("sparse", "recurrent") and model.parents > model.width,
            f"model.parents = {model.parents} is more than model.width = {model.width}",
        ),
        (
            model.kind == "recurrent" and model.input_neurons > model.width,
            f"model.input_neurons = {model.input_neurons} is more than model.width = {model.width}",
        ),
        (
            runtime.split and len(runtime.split) != runtime.groups,
            f"runtime.split = {list(runtime.split)} does not have runtime.groups = "
            f"{runtime.groups} entries; set runtime.split=[] to have them balanced",
        ),
        (
            schedule.order == "replay" and not schedule.record,
            "schedule.order = 'replay' needs schedule.record, an eager run's order.jsonl",
        ),
        (
            runtime.address and not runtime.address.startswith("tcp://"),
            f"runtime.address = {runtime.address!r}: it must be tcp://HOST:PORT",
        ),
        (
            runtime.remote and runtime.kind == "zmq" and not runtime.address,
            "runtime.remote needs runtime.address, where the workers will find the coordinator",
        ),
        (
            len(set(config.task.classes)) != len(config.task.classes)
            or len(config.task.classes) == 1,
            f"task.classes = {list(config.task.classes)} must list two or more distinct labels",
        ),
    ]
