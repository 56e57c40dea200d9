"""Which gradient a block follows."""

from dataclasses import dataclass
from typing import Literal

from decoupled.config.sections.declaration import setting


@dataclass(frozen=True)
class MixingConfig:
    controller: str = setting(
        "auto",
        "What sets the hidden layers' λ. none is backpropagation; auto is paper for a built-in "
        "network at lag 0, else calibrated.",
        names=("auto", "none", "fixed", "paper", "calibrated"),
    )
    lambda_init: float = setting(0.9, "λ at the start; 1 is the true gradient.", least=0, most=1)
    momentum: float = setting(0.9, "Momentum of λ's estimate. 1 holds λ still.", least=0, most=1)
    fit: Literal["before", "after"] = setting(
        "after", "Fit the predictors before or after they are used on a batch; before needs lag 0."
    )
    predictor: str = setting(
        "linear", "The predictor of your own modules, at a group's boundary.", names=("linear",)
    )
    predictor_lr: float = setting(1e-3, "Learning rate of the predictors.", least=0)
    wake_at: float = setting(
        0.01,
        "A calibrated predictor sleeps until it explains this share of its gradient. 0: never.",
        least=0,
        most=1,
    )
    rho: float = setting(0.1, "How fast λ rises towards an episode's start.", least=0, most=1)
    padded: bool = setting(False, "Keep running and mixing on the steps after an episode's end.")
    head: Literal["none", "linear", "softmax", "clusters"] = setting(
        "none",
        "The bandit's head predictor. softmax assumes one right action for each context; clusters "
        "also that the classes are clusters of equal size.",
    )
    head_lambda: float | Literal["adaptive"] = setting("adaptive", "The head's λ.", least=0, most=1)
