"""What is minimised."""

from dataclasses import dataclass

from decoupled.config.registry import LOSSES, look_up
from decoupled.config.sections.declaration import setting


@dataclass(frozen=True)
class LossConfig:
    kind: str = setting(
        "reinforce",
        "How episodes are learnt: by REINFORCE as they are played, or by PPO afterwards.",
        names=LOSSES,
    )
    baseline: bool = setting(False, "Subtract the batch's mean reward in the bandit.")
    entropy: float = setting(0.0, "Weight of the entropy bonus.", least=0)
    discount: float = setting(0.95, "Discount of an episode's returns.", least=0, most=1)
    gae: float = setting(
        0.8, "PPO: the λ of generalised advantage estimation; 1 is Monte Carlo.", least=0, most=1
    )
    immediate: float = setting(
        0.0, "PPO: an action's own reward counts 1 + this times in its advantage.", least=0
    )
    clip: float = setting(
        0.2, "PPO: how far from 1 an action's probability ratio is pushed.", above=0
    )
    value: float = setting(0.5, "PPO: weight of the value's squared error.", least=0)
    epochs: int = setting(4, "PPO: passes over each rollout.", least=1, most=1000)
    minibatches: int = setting(
        4,
        "PPO: updates in a pass, each on whole sequences; at most `task.batch` are used.",
        least=1,
    )

    @property
    def is_ppo(self) -> bool:
        """Whether `kind` names PPO, or a subclass of it."""
        kind, ppo = (look_up(LOSSES, name, "loss.kind") for name in (self.kind, "ppo"))
        return isinstance(kind, type) and issubclass(kind, ppo)
