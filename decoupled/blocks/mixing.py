"""Where a synthetic gradient joins a block's backward pass: mixed = λ g + (1 - λ) p."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from msgspec import Struct
from torch import Tensor

from decoupled.optimisation.weights import Weights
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
    """Predicts the gradient at a block's output, and weighs the prediction against the true one.

    `view` is what the block shows it of one batch.
    """

    weights: Weights | None  # stepped by the group, with the other predictors'

    def predict(self, view: Any, step: int) -> Prediction | None: ...

    def fit(self, view: Any, prediction: Prediction, feedback: Feedback) -> None: ...

    def observe(self, view: Any, prediction: Prediction, feedback: Feedback) -> None: ...

    def gauges(self) -> dict[str, Tensor]: ...

    def read(self, gauges: dict[str, float]) -> None: ...

    def state(self) -> State: ...

    def restore(self, state: State) -> None: ...
