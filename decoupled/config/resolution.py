"""What is checked across settings, and what `auto` stands for."""

from pathlib import Path

from decoupled.config.keys import KEYS, Settings, build, changed
from decoupled.config.settings import Config
from decoupled.errors import InputError

# Whoever sets one of these wants the predictors that it configures.
_PREDICTOR_KEYS = ("lambda_init", "momentum", "fit", "predictor", "predictor_lr", "wake_at", "rho")
# Whoever sets one of these, and names no rule, wants `corrected`.
_CORRECTED_KEYS = ("local_head", "local_depth", "local_lr", "every", "lambda_near", "lambda_true")
_UNPREDICTED = ("none", "corrected", "refreshed")  # the rules that have no predictors


def resolve(settings: Settings) -> Config:
    settings = dict(settings)
    for name, value in settings.items():
        if KEYS[name].rules.get("path") and value:
            settings[name] = str(Path(value).expanduser().absolute())
    config = build(settings)
    for wrong, message in _conflicts(config):
        if wrong:
            raise InputError(message)
    return config


def with_controller(config: Config, has_targets: bool = False) -> Config:
    """The config with the controller that `auto` stands for in a new run.

    `has_targets` says that a batch's targets go forward with it.
    """
    mixing, schedule = config.mixing, config.schedule
    if mixing.controller != "auto":
        return config
    given = {key for key, value in vars(mixing).items() if value != getattr(Config.mixing, key)}
    if given.intersection(_PREDICTOR_KEYS):
        is_paper = not schedule.lag and ":" not in config.model.kind
        chosen = "paper" if is_paper else "calibrated"
    elif not has_targets:
        chosen = "calibrated"
    elif not (schedule.lag and schedule.early):
        chosen = "none"
    elif config.loss.is_ppo or given.intersection(_CORRECTED_KEYS):
        chosen = "corrected"
    else:
        chosen = "refreshed"
    return changed(config, {"mixing.controller": chosen})


def _conflicts(config: Config) -> list[tuple[object, str]]:
    model, mixing, schedule, runtime = config.model, config.mixing, config.schedule, config.runtime
    return [
        (
            mixing.fit == "before" and schedule.lag > 0 and mixing.controller not in _UNPREDICTED,
            f"mixing.fit = 'before' needs schedule.lag = 0, not {schedule.lag}; "
            "set mixing.fit=after",
        ),
        (
            mixing.controller == "corrected" and not schedule.early,
            "mixing.controller = 'corrected' needs schedule.early = true",
        ),
        (
            model.kind in ("sparse", "recurrent", "residual-sparse")
            and model.parents > model.width,
            f"model.parents = {model.parents} is more than model.width = {model.width}",
        ),
        (
            model.kind == "recurrent" and model.input_neurons > model.width,
            f"model.input_neurons = {model.input_neurons} is more than model.width = {model.width}",
        ),
        (
            runtime.split
            and len(runtime.split) + isinstance(runtime.split[0], str) != runtime.groups,
            f"runtime.split = {list(runtime.split)} does not make runtime.groups = "
            f"{runtime.groups} groups; set runtime.split=[] to have them balanced",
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
