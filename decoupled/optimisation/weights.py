"""A set of weights, the gradient gathered for them during a step, and their optimiser."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from msgspec import Struct
from torch import Tensor

from decoupled.optimisation.matrices import Matrices
from decoupled.optimisation.optimisers import Extrapolating, Optimiser
from decoupled.tensors import Named, State


class WeightsState(Struct, frozen=True):
    """What a checkpoint holds of a `Weights`."""

    values: Named
    optimiser: State
    gradients: Named = {}  # accumulated, and not yet applied
    sparse: dict[str, tuple[Tensor, Tensor]] = {}  # more of them, as indices and values


class Weights:
    """Named tensors that are stepped together. With no optimiser they are frozen.

    At lag 1 or more a step replaces `values`, so holding on to them is weight stashing.
    """

    as_matrices: Matrices | None = None  # for weights that are stored flat

    def __init__(self, values: Named, optimiser: Optimiser | None) -> None:
        self.values = values
        self._optimiser = optimiser
        self._gradients: Named = {}

    @property
    def frozen(self) -> bool:
        return self._optimiser is None

    def add(self, name: str, gradient: Tensor) -> None:
        before = self._gradients.get(name)
        self._gradients[name] = gradient if before is None else _sum(before, gradient)

    def gradients(self) -> Named:
        return self._gradients

    def take_gradients(self) -> Named:
        gradients, self._gradients = self.gradients(), {}
        return gradients

    @contextmanager
    def gathering(self) -> Iterator[Named]:
        """The gradients that are added meanwhile end up in the dict, and not in the next step."""
        held, found = self.take_gradients(), Named()
        yield found
        found |= self.take_gradients()
        self._gradients = held

    def squared_norm(self) -> Tensor | None:
        entries = [g.coalesce().values() if g.is_sparse else g for g in self.gradients().values()]
        norms = [torch.linalg.vector_norm(gradient) for gradient in entries]
        return torch.stack(norms).double().square().sum() if norms else None

    def step(self, factor: float = 1.0, scale: Tensor | None = None) -> None:
        """A tensor with no gradient stays as it is, and so does its optimiser's state."""
        gradients = self.take_gradients()
        if self._optimiser:
            self._optimiser.start(self.values, self.as_matrices)
            self.values = self._optimiser.step(self.values, gradients, scale, factor)

    def predicted(self, steps: int) -> Named:
        """Where the values will be in `steps` updates, under `optimiser.predict_weights`."""
        if steps and isinstance(self._optimiser, Extrapolating):
            return self._optimiser.ahead(self.values, steps)
        return self.values

    def state(self) -> WeightsState:
        optimiser = self._optimiser.state() if self._optimiser else {}
        gradients = {k: g for k, g in self.gradients().items() if not g.is_sparse}
        sparse = {k: (g._indices(), g._values()) for k, g in self._gradients.items() if g.is_sparse}
        return WeightsState(self.values, optimiser, gradients, sparse)

    def restore(self, state: WeightsState) -> None:
        self.values, self._gradients = state.values, dict(state.gradients)
        for name, parts in state.sparse.items():
            shape = self.values[name].shape
            self._gradients[name] = torch.sparse_coo_tensor(*parts, shape, check_invariants=True)
        if self._optimiser and state.optimiser:
            self._optimiser.start(self.values, self.as_matrices)
            self._optimiser.restore(state.optimiser)


def _sum(a: Tensor, b: Tensor) -> Tensor:
    """PyTorch adds a sparse tensor to a dense one, but not the other way round."""
    return b + a if a.is_sparse and not b.is_sparse else a + b


def clipped(squared_norms: Tensor, clip: float, share: float) -> Tensor:
    """The factor on a gradient: `share`, or less if that would leave its norm above `clip`."""
    return (clip / (squared_norms.sum().sqrt() + 1e-6 / share)).clamp(max=share)
