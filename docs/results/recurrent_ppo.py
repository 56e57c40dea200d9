"""sb3-contrib's RecurrentPPO on a POPGym task, for some seconds of one core: the peer in
docs/learning.md.

    pip install sb3-contrib
    python recurrent_ppo.py RepeatPreviousEasy --seconds 30 --discount 0.5 --seeds 0 1

For each seed it prints its arguments, the environment steps, and the mean return of the episodes
that ended in the last tenth of the time.
"""

import argparse
import time

import gymnasium as gym
import numpy as np
import torch
from popgym.wrappers import Antialias, Flatten, PreviousAction
from sb3_contrib import RecurrentPPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize


class Budget(BaseCallback):
    """Ends the run once its CPU time is spent."""

    def __init__(self, seconds: float) -> None:
        super().__init__()
        self.seconds, self.start, self.episodes = seconds, None, []

    def left(self) -> float:
        return 1 - (time.process_time() - self.start) / self.seconds if self.start else 1.0

    def last_return(self) -> float:
        """Of the last tenth, or of the last episodes to end if none did then."""
        since = max(0.1, self.episodes[-1][0] + 0.01)
        return np.mean([total for left, total in self.episodes if left <= since])

    def _on_step(self) -> bool:
        self.start = self.start or time.process_time()
        left, infos = self.left(), self.locals["infos"]
        self.episodes += [(left, info["episode"]["r"]) for info in infos if "episode" in info]
        return left > 0


def make_env(task: str) -> gym.Env:
    """With the inputs that `decoupled` gives a policy."""
    env = gym.make(f"popgym-{task}-v0", disable_env_checker=True)
    return Flatten(Antialias(PreviousAction(env)), flatten_action=False)


def train(given: argparse.Namespace, seed: int) -> tuple[int, float]:
    envs = make_vec_env(lambda: make_env(given.task), given.envs, seed=1000 * seed)
    budget = Budget(given.seconds)
    model = RecurrentPPO(
        "MlpLstmPolicy",
        VecNormalize(envs, norm_obs=bool(given.normalise), gamma=given.discount),
        learning_rate=lambda _: given.lr * max(budget.left(), 0),
        n_steps=given.length,
        batch_size=given.envs * given.length // given.minibatches,
        n_epochs=given.epochs,
        gamma=given.discount,
        gae_lambda=given.gae,
        ent_coef=given.entropy,
        vf_coef=given.value,
        clip_range=given.clip,
        policy_kwargs={
            "lstm_hidden_size": given.hidden,
            "net_arch": [64],
            "shared_lstm": not given.two_lstms,
            "enable_critic_lstm": bool(given.two_lstms),
            "activation_fn": torch.nn.ReLU if given.relu else torch.nn.Tanh,
            "ortho_init": not given.relu,
        },
        use_sde=bool(given.sde),
        sde_sample_freq=4,
        seed=seed,
        device="cpu",
    )
    model.learn(10**9, budget)
    return model.num_timesteps, budget.last_return()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    usual = {"seconds": 30.0, "discount": 0.95, "gae": 0.8, "lr": 5e-3, "entropy": 0.003}
    usual |= {"envs": 64, "length": 16, "epochs": 2, "minibatches": 2, "normalise": 0}
    usual |= {"value": 0.5, "clip": 0.2, "hidden": 64, "two_lstms": 0, "relu": 0, "sde": 0}
    for name, value in usual.items():
        parser.add_argument(f"--{name}", type=type(value), default=value)
    given = parser.parse_args()
    torch.set_num_threads(1)
    for seed in given.seeds:
        settings = [getattr(given, name) for name in usual]
        steps, mean = train(given, seed)
        print(given.task, seed, *settings, steps, f"{mean:.4f}", sep=",", flush=True)


if __name__ == "__main__":
    main()
