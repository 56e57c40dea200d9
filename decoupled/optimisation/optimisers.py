"""What a block asks of its optimiser."""

from collections.abc import Callable
from typing import Protocol

from torch import Tensor

from decoupled.optimisation.matrices import Matrices
from decoupled.optimisation.recipes import Recipe
from decoupled.optimisation.torch_optimiser import TorchOptimiser
from decoupled.tensors import Named, State


class Optimiser(Protocol):
    """Turns one block's weights and gradients into its next weights."""

    def start(self, values: Named, as_matrices: Matrices | None) -> None:
        """Called before each `step` and `restore`. `as_matrices` describes flat weights."""

    def step(self, values: Named, gradients: Named, scale: Tensor | None, factor: float) -> Named:
        """The values after a step on `gradients` times `scale`, at `factor` times the rate."""

    def state(self) -> State: ...

    def restore(self, state: State) -> None: ...


class Extrapolating:
    """Another optimiser, and a moving average of its updates. It must not work in place."""

    SMOOTHING = 0.9

    def __init__(self, optimiser: Optimiser) -> None:
        self._optimiser = optimiser
        self._means: Named = {}
        self._counts: dict[str, int] = {}

    def start(self, values: Named, as_matrices: Matrices | None) -> None:
        self._optimiser.start(values, as_matrices)

    def step(self, values: Named, gradients: Named, scale: Tensor | None, factor: float) -> Named:
        stepped = self._optimiser.step(values, gradients, scale, factor)
        for name in gradients:
            update = stepped[name] - values[name]
            count = self._counts[name] = self._counts.get(name, 0) + 1
            share = (1 - self.SMOOTHING) / (1 - self.SMOOTHING**count)  # corrected, as in Adam
            self._means.setdefault(name, update).lerp_(update, share)
        return stepped

    def ahead(self, values: Named, steps: int) -> Named:
        return values | {k: values[k].add(mean, alpha=steps) for k, mean in self._means.items()}

    def state(self) -> State:
        return {"inner": self._optimiser.state(), "means": self._means, "counts": self._counts}

    def restore(self, state: State) -> None:
        self._optimiser.restore(state["inner"])
        self._means, self._counts = state["means"], state["counts"]


def make_optimiser(
    recipe: Recipe, kind: Callable[[Recipe], Optimiser] = TorchOptimiser
) -> Optimiser | None:
    """The optimiser of one block. None freezes it."""
    if recipe.lr == 0:
        return None
    return Extrapolating(kind(recipe)) if recipe.settings.predict_weights else kind(recipe)
