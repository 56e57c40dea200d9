"""Your own Gymnasium environment and your own policy network."""

from typing import Any

import gymnasium as gym
from torch import nn

import decoupled


class Corridor(gym.Env):
    """Start in the middle of seven squares, and reach the right end within five steps."""

    observation_space, action_space = gym.spaces.Discrete(7), gym.spaces.Discrete(2)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, dict]:
        super().reset(seed=seed)
        self.square, self.time = 3, 0
        return self.square, {}

    def step(self, action: int) -> tuple[int, float, bool, bool, dict]:
        self.square, self.time = max(0, self.square + 2 * action - 1), self.time + 1
        return self.square, float(self.square == 6), self.square == 6, self.time == 5, {}


# The input is the observation (7), the previous action (2) and a flag for the first step (2).
# The output is a logit for each action (2), and the value.
policy = [nn.Sequential(nn.Linear(11, 32), nn.Tanh()), nn.Linear(32, 3)]
settings = {"steps": 15, "task.batch": 16, "optimiser.lr": 0.01, "task.episode_cap": 5}
settings |= {"loss.kind": "ppo", "loss.minibatches": 1}
settings |= {"runtime.kind": "zmq", "runtime.groups": 2, "schedule.lag": 1}

result = decoupled.train(policy, decoupled.Episodes(Corridor), settings)
print("mean return", result.summary["final_score"])

# The trained policy, in your own loop.
agent, env = decoupled.load_policy(result.run_dir, policy, Corridor, greedy=True), Corridor()
square, done = env.reset()[0], False
while not done:
    square, reward, terminated, truncated, _ = env.step(agent.act(square))
    done = terminated or truncated
print("its own episode pays", reward)
