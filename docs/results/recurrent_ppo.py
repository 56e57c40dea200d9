"""sb3-contrib's RecurrentPPO on a POPGym task, on one core: the peer in docs/reinforcement.md.

    pip install sb3-contrib
    python recurrent_ppo.py RepeatPreviousEasy --discount 0.5 --seeds 0 1 2 >> rows.csv

It prints a row for each tenth of a run: task, seed, environment steps, CPU seconds, and the mean
return of the episodes that ended in that tenth.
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


class Rows(BaseCallback):
    def __init__(self, label: str, every: int) -> None:
        super().__init__()
        self.label, self.every, self.returns, self.start = label, every, [], time.process_time()

    def _on_step(self) -> bool:
        self.returns += [info["episode"]["r"] for info in self.locals["infos"] if "episode" in info]
        if self.num_timesteps % self.every < self.training_env.num_envs and self.returns:
            seconds, mean = time.process_time() - self.start, np.mean(self.returns)
            print(f"{self.label},{self.num_timesteps},{seconds:.1f},{mean:.4f}", flush=True)
            self.returns = []
        return True


def make_env(task: str) -> gym.Env:
    """With the inputs that `decoupled` gives a policy."""
    env = gym.make(f"popgym-{task}-v0", disable_env_checker=True)
    return Flatten(Antialias(PreviousAction(env)), flatten_action=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--steps", type=int, default=50_000)
    parser.add_argument("--discount", type=float, default=0.9)
    parser.add_argument("--gae", type=float, default=0.8)
    parser.add_argument("--lr", type=float, default=3e-3)
    parser.add_argument("--epochs", type=int, default=4)
    parser.add_argument("--length", type=int, default=32, help="steps of 16 environments")
    given = parser.parse_args()
    torch.set_num_threads(1)
    for seed in given.seeds:
        model = RecurrentPPO(
            "MlpLstmPolicy",
            make_vec_env(lambda: make_env(given.task), 16, seed=1000 * seed),
            learning_rate=given.lr,
            n_steps=given.length,
            batch_size=4 * given.length,
            n_epochs=given.epochs,
            gamma=given.discount,
            gae_lambda=given.gae,
            ent_coef=0.01,
            policy_kwargs={
                "lstm_hidden_size": 64,
                "net_arch": [64],
                "shared_lstm": True,
                "enable_critic_lstm": False,
            },
            seed=seed,
            device="cpu",
        )
        model.learn(given.steps, Rows(f"{given.task},{seed}", given.steps // 10))


if __name__ == "__main__":
    main()
