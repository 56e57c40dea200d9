"""How the weights move."""

from dataclasses import dataclass
from typing import Any, Literal

from decoupled.config.sections.declaration import setting


@dataclass(frozen=True)
class OptimiserConfig:
    kind: str = setting(
        "Adam",
        "The name of a class in `torch.optim`, `Shampoo`, or `module:function`. Muon and Shampoo "
        "leave all but the matrices to AdamW.",
    )
    options: dict[str, Any] = setting({}, "The optimiser's other keyword arguments.")
    lr: float = setting(1e-3, "Learning rate of the hidden layers. 0 freezes them.", least=0)
    head_lr: float | Literal["same"] = setting("same", "Learning rate of the head.", least=0)
    schedule: str = setting(
        "constant",
        "How both rates fall; your own is `function(step, steps) -> factor`.",
        names=("constant", "linear", "cosine"),
    )
    warmup: int = setting(0, "Steps over which the rates rise linearly, on any schedule.", least=0)
    scheduler: str = setting(
        "none",
        "`function(optimiser) -> torch.optim.lr_scheduler`, which is stepped after each update.",
        names=("none",),
    )
    delay_scale: float = setting(
        0.0, "A group's rate is divided by 1 + this × the delay of its gradient.", least=0
    )
    predict_weights: bool = setting(
        False, "Run the forward pass on the weights expected for when its gradient arrives."
    )
    accumulate: int = setting(1, "Batches to an update, whose gradients are averaged.", least=1)
    accumulate_by: Literal["batches", "labels"] = setting(
        "batches", "What counts the same in an accumulated update: each batch, or each label."
    )
    clip: float = setting(
        0.0,
        "Largest gradient norm: the network's at lag 0, else each group's. 0: no clipping.",
        least=0,
    )
