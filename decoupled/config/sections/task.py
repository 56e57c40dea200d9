"""Where batches come from."""

from dataclasses import dataclass
from typing import Any, Literal

from decoupled.config.registry import TASKS
from decoupled.config.sections.declaration import setting


@dataclass(frozen=True)
class TaskConfig:
    kind: str = setting(
        "bandit",
        "Images with a reward, images with labels, Gymnasium episodes, or your own factory.",
        names=TASKS,
    )
    batch: int = setting(64, "Contexts or environments in a step.", least=1, most=1_000_000)
    data: Literal["digits", "mnist", "fashion-mnist", "cifar10"] = setting("digits", "The images.")
    data_dir: str = setting(
        "",
        "The folder that holds `MNIST/` or its like; it is only read. Empty: download to a cache.",
        path=True,
        free=True,
    )
    classes: tuple[int, ...] = setting((), "The labels to keep. Empty: all.", least=0, most=9)
    p_flip: float = setting(0.0, "Chance that a training reward is flipped.", least=0, most=1)
    eval_every: int = setting(
        75, "Steps between evaluations; the last step always has one.", least=1, free=True
    )
    eval_samples: int = setting(4000, "Test draws in an evaluation.", least=1, free=True)
    env: str = setting("decoupled/Escape-v0", "A Gymnasium id, or `module:function`.")
    env_kwargs: dict[str, Any] = setting({}, "Keyword arguments for the environment.")
    rollout: int = setting(
        0,
        "Under `ppo`, time steps of each environment in a step, after which it carries on. "
        "0: a whole episode.",
        least=0,
        most=1_000_000,
    )
    episode_cap: int = setting(
        2000,
        "Steps after which an episode is cut, where Gymnasium lists no time limit. "
        "With `task.rollout`, the default cuts none in training.",
        least=1,
    )
    check_env: bool = setting(
        True,
        "Replay an episode now and then, and refuse an environment that keeps or shares state.",
        free=True,
    )
    workers: int = setting(
        0, "Processes that step the environments. 0: the coordinator does.", least=0, free=True
    )
    step_penalty: Literal["popgym", "paper"] = setting(
        "popgym", "In the two mazes, a step costs 1 / episode length (popgym) or 0.01 (paper)."
    )
    explore_reward: Literal["code", "paper"] = setting(
        "code",
        "In the explore maze, a new square pays 3 times in 4 (paper); or it pays 1 time in 4 and "
        "finishing pays 1 (code, as in the authors' code).",
    )
