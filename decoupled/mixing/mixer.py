"""A block's predictor and controller together, and what they say about one batch."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from msgspec import Struct, convert, structs
from torch import Tensor

from decoupled.config.settings import MixingConfig
from decoupled.mixing.controllers import Controller, Evidence, controller_class
from decoupled.optimisation.weights import Weights, WeightsState
from decoupled.sparsenet.kernels.routines import sampling_moments
from decoupled.tensors import State, plus


class Prediction(Struct):
    """The stashed mixing of one batch. Signals are [units, q, samples]; the rest is [units]."""

    predicted: Tensor  # p
    lam: Tensor | None  # None: the predictor is only being probed, and g passes unchanged
    trust: Tensor | None = None
    scale: Tensor | None = None  # p = scale * the predictor's output
    opaque: bool = False  # λ is known to be 0, so a true gradient stops here
    bonus: Tensor | None = None  # joins the synthetic source, unscaled
    received: Tensor | None = None  # g, summed over the parts so far
    mixed: Tensor | None = None  # the same for the mixed gradient, if the predictor is fitted to it

    def mix(self, part: Tensor | None, *, own: bool) -> Tensor | None:
        """Note a part of g, and return that part of the mixed gradient; None is zero."""
        self.received = plus(self.received, part)
        if self.lam is None:
            return part
        return self.blend(
            None if self.opaque else part, self.lam.view(-1, 1, 1), self.trusted() if own else None
        )

    def trusted(self) -> Tensor:
        return self.predicted if self.trust is None else self.predicted * self.trust.view(-1, 1, 1)

    def blend(self, g: Tensor | None, lam: Tensor, p: Tensor | None) -> Tensor | None:
        """λ g + (1 - λ) p, where None is zero."""
        if p is None:
            return None if g is None else lam * g
        mixed = (1 - lam) * p if g is None else p.lerp(g, lam)
        return mixed if self.bonus is None else mixed.add_(self.bonus)


@dataclass(frozen=True)
class Feedback:
    """What is known of a batch once its true gradient is complete."""

    step: int
    mask: Tensor | None = None  # these two as in `Batch`
    count: int = 0
    targets: Any = None  # in the last group


class Ends(NamedTuple):
    """What any block can show of a batch, as [features, samples]."""

    inputs: Tensor
    outputs: Tensor


class Mixer(Protocol):
    """`view` is what the block shows its predictor of one batch."""

    weights: Weights | None  # stepped by the group, with the other predictors'

    def predict(self, view: Any, step: int) -> Prediction | None: ...

    def fit(self, view: Any, prediction: Prediction, feedback: Feedback) -> None: ...

    def observe(self, view: Any, prediction: Prediction, feedback: Feedback) -> None: ...

    def gauges(self) -> dict[str, Tensor]: ...

    def read(self, gauges: dict[str, float]) -> None: ...

    def state(self) -> State: ...

    def restore(self, state: State) -> None: ...


class Predictor(Protocol):
    weights: Weights
    epsilon: float  # a mean squared miss below this says nothing about λ

    def predict(self, view: Any) -> Tensor: ...

    def pull_back(self, view: Any, gradient: Tensor) -> None:
        """Add to `weights` their gradient, given the one at the prediction."""

    def moments(self, view: Any, received: Tensor, predicted: Tensor) -> Tensor:
        """As `Kernel.moments`."""


class HiddenMixer:
    """Mixes at a hidden block's output, under a λ-controller."""

    def __init__(
        self, predictor: Predictor, units: int, like: Tensor, settings: MixingConfig
    ) -> None:
        self.predictor = predictor
        self.weights: Weights | None = predictor.weights
        initial = like.new_full((units,), settings.lambda_init)
        self.controller = controller_class(settings.controller)(initial, settings)
        held = type(self.controller) is Controller or settings.momentum == 1
        self._opaque = held and settings.lambda_init == 0

    def predict(self, view: Any, step: int) -> Prediction | None:
        mode = self.controller.mode(step)
        if mode == "sleep":
            return None
        output, scale = self.predictor.predict(view), self.controller.scale()
        predicted = output if scale is None else output * scale
        lam = self.controller.state["lambda"] if mode == "mix" else None
        return Prediction(predicted, lam, self.controller.trust(), scale, self._opaque)

    def fit(self, view: Any, prediction: Prediction, feedback: Feedback) -> None:
        """The loss is the mean of (p - g)² over the elements of valid samples."""
        target = _complete(prediction) if prediction.mixed is None else prediction.mixed
        p, scale = prediction.predicted, self.controller.scale()
        samples = p.shape[2] if feedback.mask is None else feedback.count
        factor = 2 / (samples * p.shape[0] * p.shape[1])
        if scale is None or prediction.scale is None:
            miss = (p - target).mul_(factor)
        else:
            miss = self.controller.routines.scaled_miss(p, prediction.scale, target, scale, factor)
        self.predictor.pull_back(view, _valid(miss, feedback)[0])

    def observe(self, view: Any, prediction: Prediction, feedback: Feedback) -> None:
        received, samples = _valid(_complete(prediction), feedback)
        predicted, _ = _valid(prediction.predicted, feedback)

        def estimate() -> Tensor:
            current = self.controller.state["lambda"]
            if samples < 2:
                return current
            sums = self.predictor.moments(view, received, predicted)
            variance, covariance, mean_miss = sampling_moments(sums, samples)
            spread = torch.maximum(mean_miss, variance)
            best = covariance.div_(spread).add_(1).clamp_(0, 1)
            return torch.where(spread > self.predictor.epsilon, best, current)

        self.controller.observe(Evidence(feedback.step, received, predicted, estimate))

    def gauges(self) -> dict[str, Tensor]:
        return self.controller.gauges()

    def read(self, gauges: dict[str, float]) -> None:
        self.controller.read(gauges)

    def state(self) -> State:
        return {
            "predictor": structs.asdict(self.predictor.weights.state()),
            "controller": self.controller.state,
        }

    def restore(self, state: State) -> None:
        self.predictor.weights.restore(convert(state["predictor"], WeightsState))
        self.controller.state = state["controller"]


def _complete(prediction: Prediction) -> Tensor:
    return (
        torch.zeros_like(prediction.predicted)
        if prediction.received is None
        else prediction.received
    )


def _valid(signal: Tensor, feedback: Feedback) -> tuple[Tensor, int]:
    """The signal with its padded steps zeroed, and the number of the others."""
    if feedback.mask is None:
        return signal, signal.shape[-1]
    return signal * feedback.mask, feedback.count
