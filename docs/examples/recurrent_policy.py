"""Your own policy with memory: a GRU learns to name the card that it saw a few steps ago."""

import torch
from torch import nn

import decoupled

ENV = "popgym-RepeatPreviousEasy-v0"  # 51 steps, with a return from -1 to 1
torch.manual_seed(0)

# The input is the card's suit (4), the previous action (4) and a flag for the first step (2).
# The output is a logit for each suit (4), and the value.
policy = [
    nn.Sequential(nn.Linear(10, 64), nn.LayerNorm(64), nn.ReLU()),
    decoupled.Recurrent(nn.GRU(64, 64)),
    nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 5)),
]

# 32 environments play 16 time steps for each update, and carry on with their memory.
settings = {"steps": 150, "task.batch": 32, "task.rollout": 16, "optimiser.lr": 0.003}
settings |= {"loss.kind": "ppo", "loss.minibatches": 1, "loss.gae": 0.5}
# With no entropy bonus, the policy may give up on one suit for good. Each answer is paid at once.
settings |= {"loss.entropy": 0.02, "loss.immediate": 2}
settings |= {"runtime.kind": "zmq", "runtime.groups": 3, "schedule.lag": 4}
result = decoupled.train(policy, decoupled.Episodes(ENV), settings)

# The trained policy, in your own loop.
agent = decoupled.load_policy(result.run_dir, policy, ENV, greedy=True)
env, total, episodes = agent.make_env(), 0.0, 20
for seed in range(episodes):
    agent.reset()
    observation, done = env.reset(seed=seed)[0], False
    while not done:
        observation, reward, terminated, truncated, _ = env.step(agent.act(observation))
        total, done = total + reward, terminated or truncated
print("mean return", round(total / episodes, 3))
