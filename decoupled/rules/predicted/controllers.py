"""The λ-controllers. Each looks after one block, with a λ for each neuron, feature or channel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from decoupled.config.sections.mixing import MixingConfig
from decoupled.sparsenet.kernels.routines import Calibration, Products, Routines
from decoupled.tensors import State

DECAY = 0.98


@dataclass(frozen=True)
class Evidence:
    """One batch, once its true gradient is complete. Tensors are [units, q, samples]."""

    step: int
    received: Tensor  # g
    predicted: Tensor  # p, as it was at the forward pass
    estimate: Callable[[], Tensor]  # the paper's λ for this batch alone, [units]; costly


class Controller:
    """Holds λ still. A subclass overrides `observe` and sets `state["lambda"]`.

    A subclass's `__init__` gets `mixing.options` as further keyword arguments.
    Whatever is in `state` (tensors and numbers) is checkpointed. Replace its tensors rather than
    change them in place: batches in flight hold on to the old ones.
    """

    routines = Routines()  # a SparseNet layer puts its kernel's here

    def __init__(self, initial: Tensor, settings: MixingConfig) -> None:
        self.settings = settings
        self.state: State = {"lambda": initial}

    def observe(self, evidence: Evidence) -> None:
        """Learn from a batch."""

    def mode(self, step: int) -> Literal["mix", "probe", "sleep"]:
        """Whether this batch's prediction is used, only checked, or not made at all."""
        return "mix"

    def scale(self) -> Tensor | None:
        """The predictor is fitted to g / scale. None stands for 1."""
        return None

    def trust(self) -> Tensor | None:
        """A factor on each unit's prediction. None stands for 1."""
        return None

    def gauges(self) -> dict[str, Tensor]:
        """Scalars for the metrics. They come back to `read` as floats at the end of the step."""
        return {"lambda": self.state["lambda"].mean()}

    def read(self, gauges: dict[str, float]) -> None:
        """The one place where a controller may branch on its numbers without stalling a GPU."""


class PaperController(Controller):
    """λ follows the estimate of each batch, with momentum."""

    def observe(self, evidence: Evidence) -> None:
        if self.settings.momentum < 1:
            estimate = evidence.estimate()
            self.state["lambda"] = estimate.lerp(self.state["lambda"], self.settings.momentum)


class CalibratedController(PaperController):
    """A prediction has to earn its weight against the late true gradient.

    The paper's estimate looks at directions alone, and its predictions are far larger than the
    gradient. Here each unit's trust is the least-squares factor of p on g, and a layer whose
    predictor explains too little of g sleeps: it backpropagates, and is probed now and then.
    """

    ESTIMATE_EVERY, PROBE_EVERY, FIRST_PROBES = 4, 16, 16

    def __init__(self, initial: Tensor, settings: MixingConfig) -> None:
        super().__init__(initial, settings)
        products = {name: torch.zeros_like(initial) for name in ("gp", "pp", "gg")}
        self.state |= {**products, "square": initial.new_zeros(()), "seen": 0, "awake": False}
        self._one = initial.new_ones(())
        self._latest: tuple[Tensor, Calibration] | None = None
        self._weigh()

    def observe(self, evidence: Evidence) -> None:
        products = self.routines.track(self._products, evidence.received, evidence.predicted, DECAY)
        self.state |= products._asdict()
        self.state["seen"] += 1
        self._weigh()
        if evidence.step % self.ESTIMATE_EVERY == 0 and self._awake:
            super().observe(evidence)

    def mode(self, step: int) -> Literal["mix", "probe", "sleep"]:
        if self._awake:
            return "mix"
        return "probe" if step < self.FIRST_PROBES or step % self.PROBE_EVERY == 0 else "sleep"

    def scale(self) -> Tensor:
        return self._calibration.scale

    def trust(self) -> Tensor:
        return self.state["trust"]

    def gauges(self) -> dict[str, Tensor]:
        used = super().gauges() if self._awake else {"lambda": self._one}
        return used | {"trust": self._calibration.mean_trust, "explained": self.state["explained"]}

    def read(self, gauges: dict[str, float]) -> None:
        self.state["awake"] = gauges["explained"] >= self.settings.wake_at

    def _weigh(self) -> None:
        self.state |= {"trust": self._calibration.trust, "explained": self._calibration.explained}

    @property
    def _products(self) -> Products:
        return Products(*(self.state[name] for name in Products._fields))

    @property
    def _calibration(self) -> Calibration:
        """Made anew only after a batch or a restore has replaced the products."""
        if self._latest is None or self._latest[0] is not self.state["gg"]:
            filled = 1 - DECAY ** max(self.state["seen"], 1)
            self._latest = self.state["gg"], self.routines.calibrate(self._products, filled)
        return self._latest[1]

    @property
    def _awake(self) -> bool:
        return self.state["awake"] or self.settings.wake_at == 0 or self.settings.momentum == 1
