"""A set of weights, the gradient gathered for them during a step, and their optimiser."""

import torch
from torch import Tensor

from decoupled.kernels import Kernel, Signal, Wiring
from decoupled.optimisation.optimisers import KernelAdam, Named, Optimiser
from decoupled.tensors import State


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

    def state(self) -> State:
        optimiser = self._optimiser.state() if self._optimiser else {}
        return {"values": self.values, "optimiser": optimiser}

    def restore(self, state: State) -> None:
        self.values = state["values"]
        if self._optimiser:
            self._optimiser.restore(state["optimiser"], self.values)


class NeuronWeights(Weights):
    """A layer's one flat tensor, `neurons`.

    Its gradient is put off until the step. Gradients then go upstream sooner, all parts share
    one pass, and, unless a norm is needed first, the result goes into Adam while it is in cache.
    """

    def __init__(
        self,
        flat: Tensor,
        optimiser: Optimiser | None,
        kernel: Kernel,
        wiring: Wiring,
        *,
        predictor: bool,
    ) -> None:
        super().__init__({"neurons": flat}, optimiser)
        self.kernel, self.wiring, self._predictor = kernel, wiring, predictor
        self._signals: list[Signal] = []

    def add_signal(self, signal: Signal) -> None:
        self._signals.append(signal)

    def gradients(self) -> Named:
        if self._signals:
            signals, self._signals = self._signals, []
            flat = self.kernel.gradient(self.wiring, signals, predictor=self._predictor)
            self.add("neurons", flat)
        return self._gradients

    def step(self, factor: float = 1.0, scale: Tensor | None = None) -> None:
        if self._signals and scale is None and isinstance(self._optimiser, KernelAdam):
            step = self._optimiser.begin_step("neurons", self.values["neurons"], factor)
            self.kernel.descend(self.wiring, self._signals, step, predictor=self._predictor)
            self.values, self._signals = {"neurons": step.result}, []
        super().step(factor, scale)
