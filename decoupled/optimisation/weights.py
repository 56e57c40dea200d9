"""A set of weights, the gradient gathered for them during a step, and their optimiser."""

import torch
from msgspec import Struct
from torch import Tensor

from decoupled.optimisation.optimisers import Optimiser
from decoupled.tensors import Named, State


class WeightsState(Struct, frozen=True):
    values: Named
    optimiser: State
    gradients: Named = {}  # accumulated, and not yet applied


class Weights:
    """At lag 1 or more a step replaces `values`, so holding on to them is weight stashing.

    With no optimiser the weights are frozen.
    """

    def __init__(self, values: Named, optimiser: Optimiser | None) -> None:
        self.values = values
        self._optimiser = optimiser
        self._gradients: Named = {}

    @property
    def frozen(self) -> bool:
        return self._optimiser is None

    def add(self, name: str, gradient: Tensor) -> None:
        before = self._gradients.get(name)
        self._gradients[name] = gradient if before is None else before + gradient

    def gradients(self) -> Named:
        return self._gradients

    def take_gradients(self) -> Named:
        gradients, self._gradients = self.gradients(), {}
        return gradients

    def squared_norm(self) -> Tensor | None:
        norms = [torch.linalg.vector_norm(gradient) for gradient in self.gradients().values()]
        return torch.stack(norms).double().square().sum() if norms else None

    def step(self, factor: float = 1.0, scale: Tensor | None = None) -> None:
        """An optimiser starts counting with its first gradient: with none, nothing happens."""
        if (gradients := self.take_gradients()) and self._optimiser:
            self.values = self._optimiser.step(self.values, gradients, scale, factor)

    def state(self) -> WeightsState:
        optimiser = self._optimiser.state() if self._optimiser else {}
        return WeightsState(self.values, optimiser, self.gradients())

    def restore(self, state: WeightsState) -> None:
        self.values, self._gradients = state.values, dict(state.gradients)
        if self._optimiser:
            self._optimiser.restore(state.optimiser, self.values)
