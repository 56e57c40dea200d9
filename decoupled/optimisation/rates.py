"""The factor on the learning rates at each step."""

import inspect
import math
from collections.abc import Callable

from decoupled.config.factories import import_factory
from decoupled.config.sections.optimiser import OptimiserConfig
from decoupled.errors import InputError

_SHAPES: dict[str, Callable[[int, int], float]] = {
    "constant": lambda step, steps: 1.0,
    "linear": lambda step, steps: 1 - step / steps,
    "cosine": lambda step, steps: (1 + math.cos(math.pi * step / steps)) / 2,
}


def rate_schedule(settings: OptimiserConfig, steps: int) -> Callable[[int], float]:
    """The schedule times the warm-up. Steps that follow the last batch keep its factor."""
    name, warmup = settings.schedule, settings.warmup
    shape = _SHAPES.get(name) or import_factory(name, "optimiser.schedule")
    try:
        inspect.signature(shape).bind(0, steps)
    except TypeError:
        raise InputError(
            "optimiser.schedule is a function(step, steps) -> factor; a function that makes a "
            "torch.optim.lr_scheduler goes in optimiser.scheduler"
        ) from None

    def factor(step: int) -> float:
        step = min(step, steps - 1)
        return float(shape(step, steps)) * min(1.0, (step + 1) / max(warmup, 1))

    return factor
