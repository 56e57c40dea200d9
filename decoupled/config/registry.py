"""The kinds that a setting can name, and where each lives. A new kind is one line here."""

from typing import Any

from decoupled.config.factories import import_factory

# `(config) -> Task`
TASKS = {
    "bandit": "decoupled.tasks.bandit:Bandit.of",
    "supervised": "decoupled.tasks.supervised:from_config",
    "characters": "decoupled.tasks.staleness:characters",
    "sum": "decoupled.tasks.staleness:digit_sum",
    "recall": "decoupled.tasks.staleness:recall",
    "episodes": "decoupled.tasks.factory:episode_task",
}
# Subclasses of `Loss`, for `loss.kind`.
LOSSES = {
    "reinforce": "decoupled.losses.reinforce:Reinforce",
    "ppo": "decoupled.losses.ppo:PPO",
}
# Subclasses of `Rule`, or of `Controller` for the paper's predictors, for `mixing.controller`.
RULES = {
    "none": "decoupled.rules.backprop:Backpropagation",
    "fixed": "decoupled.rules.predicted.controllers:Controller",
    "paper": "decoupled.rules.predicted.controllers:PaperController",
    "calibrated": "decoupled.rules.predicted.controllers:CalibratedController",
    "corrected": "decoupled.rules.corrected.rule:Corrected",
    "refreshed": "decoupled.rules.refreshed.rule:Refreshed",
}
# Subclasses of `Transport`, for `runtime.kind`.
TRANSPORTS = {
    "zmq": "decoupled.transport.zeromq.transport:ZmqTransport",
    "torch": "decoupled.transport.distributed.transport:TorchTransport",
}


def look_up(kinds: dict[str, str], name: str, key: str) -> Any:
    """What a registered name, or else a `module:name`, stands for. `key` is its setting."""
    return import_factory(kinds.get(name, name), key)
