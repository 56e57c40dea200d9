"""What is minimised."""

from dataclasses import dataclass

from decoupled.config.sections.declaration import setting


@dataclass(frozen=True)
class LossConfig:
    baseline: bool = setting(False, "Subtract the batch's mean reward in the bandit.")
    entropy: float = setting(0.0, "Weight of the entropy bonus.", least=0)
    discount: float = setting(0.95, "Discount of an episode's returns.", least=0, most=1)
