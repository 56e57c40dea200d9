"""Which gradient a block follows."""

from dataclasses import dataclass
from typing import Any, Literal

from decoupled.config.registry import RULES
from decoupled.config.sections.declaration import setting


@dataclass(frozen=True)
class MixingConfig:
    controller: str = setting(
        "auto",
        "The rule: which gradient a group follows. none is backpropagation. auto: with targets, "
        "refreshed at a lag (corrected under PPO) and none at lag 0; "
        "with rewards alone, calibrated.",
        names=("auto", *RULES),
    )
    options: dict[str, Any] = setting({}, "Keyword arguments for the rule, or for your controller.")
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
    local_head: str = setting(
        "copy",
        "The local heads. copy is made of later blocks; linear reads out a built-in "
        "task's classes at each position; your own is `function(group, activation) -> module`.",
        names=("copy", "linear"),
    )
    local_depth: int | Literal["auto"] = setting(
        "auto", "Next blocks in a copied head. auto: 2 for SparseNet, else 1.", least=0
    )
    local_lr: float | Literal["auto"] = setting(
        "auto",
        "Factor on the local heads' learning rate. auto: from 1 to 3, as near as it "
        "can come to a rate of 6e-3; 1 under `ppo`.",
        least=0,
    )
    every: int | Literal["auto"] = setting(
        "auto",
        "`corrected`: only every m-th batch is corrected. auto: 4, or 1 while a head is poor.",
        least=1,
    )
    lambda_near: float | Literal["adaptive"] = setting(
        "adaptive", "`corrected`: λ of the next group's synthetic gradient.", least=0, most=1
    )
    lambda_true: float | Literal["adaptive"] = setting(
        "adaptive",
        "λ of the late true gradient. Under `refreshed`, 1 builds no local heads, and adaptive is "
        "0.5 if they are cheap, else 1.",
        least=0,
        most=1,
    )
