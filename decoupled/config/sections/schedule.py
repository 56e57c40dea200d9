"""When a gradient is applied."""

from dataclasses import dataclass
from typing import Literal

from decoupled.config.sections.declaration import setting


@dataclass(frozen=True)
class ScheduleConfig:
    lag: int = setting(0, "Steps that a gradient may take to cross a link.", least=0, most=1000)
    policy_lag: int = setting(
        0, "Under `ppo`, rollouts that are played ahead of learning.", least=0, most=1000
    )
    loss_lag: int | Literal["auto"] = setting(
        "auto",
        "Steps until the last group applies its loss. auto: 0 under `refreshed` and `corrected` "
        "if the targets come with the batch, else `schedule.lag`.",
        least=0,
        most=1000,
    )
    early: bool = setting(True, "Apply synthetic gradients before the true ones arrive.")
    overlap: bool = setting(
        True,
        "At lag 0, the batches of an accumulated update go through the groups together. It changes "
        "no result; false saves their activations' memory.",
    )
    order: Literal["fixed", "eager", "replay"] = setting(
        "fixed", "Apply gradients at their lag, on arrival, or as `schedule.record` says."
    )
    record: str = setting("", "The `order.jsonl` of an eager run, to replay.", path=True, free=True)
