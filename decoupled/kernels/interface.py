"""What a kernel does. Tensors are laid out as [neurons, q, samples], with the samples last."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from decoupled.kernels.wiring import Wiring


class Trace(NamedTuple):
    """What one forward pass leaves for the other passes."""

    samples: int
    saved: Any  # private to the kernel that made it


class Signal(NamedTuple):
    """A gradient at the output of one or more forward passes, joined along the samples."""

    traces: Sequence[Trace]
    values: Tensor  # [neurons, q, samples]


@dataclass(frozen=True)
class AdamStep:
    """One step of Adam with PyTorch's defaults. The moments change in place."""

    value: Tensor
    result: Tensor  # may be `value` itself
    first: Tensor
    second: Tensor
    count: int  # from 1
    lr: float


class Kernel(Protocol):
    """The arithmetic of a layer of neurons. `Wiring` describes the flat weights."""

    name: str

    def forward(
        self, wiring: Wiring, weights: Tensor, source: Tensor, *, keep: bool = True
    ) -> tuple[Tensor, Trace]:
        """Turn `source` [sources, samples] into the output [neurons * q, samples]."""

    def predict(self, wiring: Wiring, weights: Tensor, traces: Sequence[Trace]) -> Tensor:
        """The predictor's output, [neurons, q, samples]."""

    def backward(self, wiring: Wiring, weights: Tensor, trace: Trace, gradient: Tensor) -> Tensor:
        """Pull a gradient [neurons, q, samples] back to the source, [sources, samples]."""

    def gradient(self, wiring: Wiring, signals: Sequence[Signal], *, predictor: bool) -> Tensor:
        """The flat gradient of the policy's or the predictor's weights, summed over `signals`."""

    def descend(
        self, wiring: Wiring, signals: Sequence[Signal], step: AdamStep, *, predictor: bool
    ) -> None:
        """`gradient` and `adam` in one."""

    def adam(self, step: AdamStep, gradient: Tensor, scale: Tensor | None = None) -> None:
        """Take the step on `gradient` times `scale`."""

    def moments(
        self, wiring: Wiring, traces: Sequence[Trace], received: Tensor, predicted: Tensor
    ) -> Tensor:
        """Per neuron, [4, neurons]: Σ|e|², Σ<w, e>, |Σe|² and <Σw, Σe> over the samples.

        w and w + e are a sample's parameter gradients from `received` and from `predicted`,
        each scaled to unit length inside the outer tanh.
        """
