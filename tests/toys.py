"""Small tasks and environments whose answers are known. Configs name them as tests.toys:NAME."""

import random

import gymnasium as gym
import numpy as np
import torch
from torch import nn
from torch.utils.data import TensorDataset

import decoupled
from decoupled.tasks.bandit import Bandit
from decoupled.tasks.data.images import Images


def parity_bandit(config, bits=12, order=3):
    """The label is the parity of the first bits, which random features cannot separate."""
    pixels = (np.arange(2**bits)[:, None] >> np.arange(bits)) & 1
    images = Images(pixels.astype(np.uint8), pixels[:, :order].sum(1) % 2, 0.5, 0.5)
    return Bandit.of(config, (images, images))


class Recall(gym.Env):
    """Shows two bits, then a blank, then asks for each bit in turn.

    With no memory, a policy can pass one bit on in its previous action, and score 0.75 at most.
    """

    observation_space, action_space = gym.spaces.Discrete(8), gym.spaces.Discrete(2)
    max_episode_length = 4

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cue, self.time = int(self.np_random.integers(4)), 0
        return self.cue, {}

    def step(self, action):
        self.time += 1
        right = self.time > 2 and action == (self.cue >> (self.time - 3)) & 1
        return 3 + self.time, right / 2, self.time == 4, False, {}


class Countdown(gym.Env):
    """Lasts 2 or 5 steps by its seed (or `lengths`), pays 1 a step, and may raise."""

    observation_space, action_space = gym.spaces.Box(-9, 99, (1,)), gym.spaces.Discrete(3)

    def __init__(self, lengths=(2, 5), broken=False, unruly=False):
        self.lengths, self.broken, self.unruly = lengths, broken, unruly

    def reset(self, *, seed=None, options=None):
        self.left = self.lengths[seed % len(self.lengths)]
        return np.array([self.left], np.float32), {}

    def step(self, action):
        if self.broken:
            raise ValueError("the wheels came off")
        assert self.left > 0, "stepped after its end"
        self.left -= 1
        reward = random.random() + np.random.rand() if self.unruly else 1.0
        return np.array([self.left], np.float32), reward, self.left == 0, False, {}


def blobs(count=50):
    draws = torch.Generator().manual_seed(0)
    labels = torch.arange(count) % 3
    images = torch.randn(count, 2, 6, 6, generator=draws) + labels[:, None, None, None]
    return decoupled.Supervised(TensorDataset(images, labels))


def conv_net(dropout=0.0):
    return nn.Sequential(
        nn.Conv2d(2, 4, 3),
        nn.BatchNorm2d(4),
        nn.ReLU(inplace=True),
        nn.Dropout(dropout),
        nn.Flatten(),
        nn.Linear(64, 8),
        nn.BatchNorm1d(8),
        nn.Linear(8, 3),
    )


def dropout_net():
    return conv_net(0.3)


def explode_at_7(step, steps):
    return 1.0 if step < 7 else float("inf")


class Skip(nn.Module):
    """No sequence, so it is traced. Stored runs name it: leave it as it is."""

    def __init__(self):
        super().__init__()
        self.first, self.norm = nn.Linear(72, 6), nn.BatchNorm1d(6)
        self.layers = nn.ModuleList(nn.Linear(6, 6) for _ in range(3))
        self.drop, self.last = nn.Dropout(0.2), nn.Linear(6, 3)

    def forward(self, images):
        x = skip = self.norm(self.first(images.flatten(1)))
        for layer in self.layers:
            x = x + self.drop(layer(x).tanh())
        return self.last(x + skip)
