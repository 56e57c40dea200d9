"""Finding out whether an optimiser can be run one block at a time."""

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from decoupled.optimisation.catalogue import Catalogue
from decoupled.seeds import generator, seeded
from decoupled.tensors import Named


def couples(make: Callable[[Named], list[Any]], catalogue: Catalogue) -> bool:
    """Whether, in a model in miniature, the gradients of one half move the other half."""
    names = list(catalogue)
    watched = names[: len(names) // 2]

    def after_steps(gain: float) -> Named:
        with seeded(generator(0, "coupling")):
            shapes = {name: [min(n, 2) for n in entry.shape] for name, entry in catalogue.items()}
            parameters: Named = {k: nn.Parameter(torch.randn(s)) for k, s in shapes.items()}
            optimisers = make(parameters)
            for step in range(3):
                for name, parameter in parameters.items():
                    scale = 1 if name in watched else gain ** (step + 1)
                    parameter.grad = torch.randn_like(parameter) * scale
                for optimiser in optimisers:
                    optimiser.step()
        return parameters

    try:
        calm, wild = after_steps(1.0), after_steps(100.0)
    except Exception:  # it needs the true shapes, so nothing can be told
        return False
    return not all(torch.allclose(calm[k], wild[k], 0, 0, equal_nan=True) for k in watched)
