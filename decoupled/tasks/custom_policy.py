"""What a rollout must know of the user's own network."""

from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from decoupled.capture.copying import trial_copy
from decoupled.seeds import generator, seeded
from decoupled.splitting.outputs import flatten_output


class Traits(NamedTuple):
    has_batch_norm: bool = False
    width: int | None = None  # of its output, if that could be found


def traits_of(model: nn.Module | None, example: Tensor) -> Traits:
    """A model that is unfit is not refused here: planning it says much better what is wrong."""
    if model is None:
        return Traits()
    traits = Traits(any(isinstance(part, _BatchNorm) for part in model.modules()))
    with suppress(Exception), seeded(generator(0, "trial")), torch.no_grad():
        output = flatten_output(trial_copy(model).to(example.dtype).eval()(example))[0][0]
        traits = traits._replace(width=output.shape[1])
    return traits
