"""The weights of a SparseNet layer, whose gradient the kernel computes."""

from torch import Tensor

from decoupled.optimisation.optimisers import Optimiser
from decoupled.optimisation.weights import Weights
from decoupled.sparsenet.adam import KernelAdam
from decoupled.sparsenet.kernels import Kernel, Signal, Wiring
from decoupled.tensors import Named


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
        self.as_matrices = wiring.matrices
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
