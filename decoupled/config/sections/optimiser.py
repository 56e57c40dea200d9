"""How the weights move."""

from dataclasses import dataclass
from typing import Any, Literal

from decoupled.config.sections.declaration import setting


@dataclass(frozen=True)
class OptimiserConfig:
    kind: str = setting("Adam", "The name of a class in `torch.optim`, or `module:function`.")
    options: dict[str, Any] = setting({}, "The optimiser's other keyword arguments.")
    lr: float = setting(1e-3, "Learning rate of the hidden layers. 0 freezes them.", least=0)
    head_lr: float | Literal["same"] = setting("same", "Learning rate of the head.", least=0)
    schedule: str = setting(
        "constant",
        "How both rates fall; your own is `function(step, steps) -> factor`.",
        names=("constant", "linear", "cosine"),
    )
    accumulate: int = setting(1, "Batches to an update, whose gradients are averaged.", least=1)
    clip: float = setting(
        0.0,
        "Largest gradient norm: the network's at lag 0, else each group's. 0: no clipping.",
        least=0,
    )
