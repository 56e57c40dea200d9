"""What a rollout must know of the user's own network."""

import copy
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from decoupled.config import Config, import_factory
from decoupled.tasks.envs.generators import Globals, borrowed_globals


class Traits(NamedTuple):
    has_batch_norm: bool = False
    width: int | None = None  # of its output, if that could be found


def traits_of(config: Config, example: Tensor) -> Traits:
    """A model that is unfit is not refused here: planning it says much better what is wrong."""
    traits = Traits()
    if ":" not in config.model.kind:
        return traits
    with suppress(Exception), borrowed_globals(), torch.no_grad():
        Globals.seed(0)
        model = import_factory(config.model.kind, "model.kind")()
        if isinstance(model, Iterable) and not isinstance(model, nn.Sequential):
            model = nn.Sequential(*model)
        traits = Traits(any(isinstance(part, _BatchNorm) for part in model.modules()))
        output = copy.deepcopy(model).to("cpu", example.dtype).eval()(example)
        first = output[0] if isinstance(output, tuple) else output
        traits = traits._replace(width=first.shape[1])
    return traits
