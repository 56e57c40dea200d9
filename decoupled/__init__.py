"""Train a network as decoupled, asynchronous groups of layers.

The names in `__all__` are the whole public API. Every module of the package is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import gymnasium

from decoupled.errors import DecoupledError, InputError
from decoupled.version import __version__

if TYPE_CHECKING:
    from decoupled.api import Result, train
    from decoupled.blocks.recurrent import Recurrent
    from decoupled.blocks.stash import Reply, Stash
    from decoupled.policy import Policy, load_policy
    from decoupled.rules.predicted.controllers import Controller, Evidence
    from decoupled.rules.rule import Rule
    from decoupled.standalone import SparseNet, load
    from decoupled.tasks.episodes import Episodes
    from decoupled.tasks.supervised import Supervised

__all__ = [
    "Controller",
    "DecoupledError",
    "Episodes",
    "Evidence",
    "InputError",
    "Policy",
    "Recurrent",
    "Reply",
    "Result",
    "Rule",
    "SparseNet",
    "Stash",
    "Supervised",
    "__version__",
    "load",
    "load_policy",
    "train",
]

# Imported on first use, so that the command's --help need not wait for PyTorch.
_HOMES = {
    "Controller": "rules.predicted.controllers",
    "Episodes": "tasks.episodes",
    "Evidence": "rules.predicted.controllers",
    "Policy": "policy",
    "Recurrent": "blocks.recurrent",
    "Reply": "blocks.stash",
    "Result": "api",
    "Rule": "rules.rule",
    "SparseNet": "standalone",
    "Stash": "blocks.stash",
    "Supervised": "tasks.supervised",
    "load": "standalone",
    "load_policy": "policy",
    "train": "api",
}

gymnasium.register("decoupled/Escape-v0", "decoupled.tasks.mazes:Escape")
gymnasium.register("decoupled/Explore-v0", "decoupled.tasks.mazes:Explore")


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'decoupled' has no attribute {name!r}")
    return getattr(import_module(f"decoupled.{_HOMES[name]}"), name)
