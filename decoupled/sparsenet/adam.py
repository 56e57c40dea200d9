"""The kernel's own Adam, which SparseNet's blocks take unless another optimiser is set."""

import torch
from torch import Tensor

from decoupled.optimisation.matrices import Matrices
from decoupled.optimisation.optimisers import Optimiser, make_optimiser
from decoupled.optimisation.recipes import Recipe
from decoupled.sparsenet.kernels import AdamStep, Kernel
from decoupled.tensors import Named, State


class KernelAdam:
    """Adam with PyTorch's defaults. With `in_place` off, a step writes new tensors."""

    def __init__(self, kernel: Kernel, lr: float, *, in_place: bool, momentum: float = 1.0) -> None:
        self._kernel, self._lr, self._in_place = kernel, lr, in_place
        self._beta = min(AdamStep.beta, momentum)
        self._state: State = {}

    def start(self, values: Named, as_matrices: Matrices | None) -> None:
        pass

    def begin_step(self, name: str, value: Tensor, factor: float) -> AdamStep:
        if name not in self._state:
            first, second = torch.zeros_like(value), torch.zeros_like(value)
            self._state[name] = {"first": first, "second": second, "count": 0}
        self._state[name]["count"] += 1
        result = value if self._in_place else torch.empty_like(value)
        return AdamStep(value, result, lr=self._lr * factor, beta=self._beta, **self._state[name])

    def step(self, values: Named, gradients: Named, scale: Tensor | None, factor: float) -> Named:
        values = dict(values)
        for name, gradient in gradients.items():
            step = self.begin_step(name, values[name], factor)
            self._kernel.adam(step, gradient, scale)
            values[name] = step.result
        return values

    def state(self) -> State:
        return self._state

    def restore(self, state: State) -> None:
        self._state = state


def optimiser_on(kernel: Kernel, recipe: Recipe) -> Optimiser | None:
    if not recipe.is_plain_adam:
        return make_optimiser(recipe)
    adam = KernelAdam(kernel, recipe.lr, in_place=recipe.in_place, momentum=recipe.momentum)
    return make_optimiser(recipe, lambda _: adam)
