"""A hidden block's predictor and controller together."""

from typing import Any, Protocol

import torch
from msgspec import convert, structs
from torch import Tensor

from decoupled.blocks.mixing import Feedback, Prediction
from decoupled.optimisation.weights import Weights, WeightsState
from decoupled.rules.predicted.controllers import Controller, Evidence
from decoupled.sparsenet.kernels.routines import sampling_moments
from decoupled.tensors import State


class Predictor(Protocol):
    """A small model of the gradient at a block's output."""

    weights: Weights
    epsilon: float  # a mean squared miss below this says nothing about λ

    def predict(self, view: Any) -> Tensor: ...

    def pull_back(self, view: Any, gradient: Tensor) -> None:
        """Add to `weights` their gradient, given the one at the prediction."""

    def moments(self, view: Any, received: Tensor, predicted: Tensor) -> Tensor:
        """As `Kernel.moments`."""


class HiddenMixer:
    """Mixes at a hidden block's output, under a λ-controller."""

    def __init__(self, predictor: Predictor, controller: Controller) -> None:
        self.predictor, self.controller, settings = predictor, controller, controller.settings
        self.weights: Weights | None = predictor.weights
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
