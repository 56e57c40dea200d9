"""Your own rule: DC-ASGD (Zheng et al., 2017). Also: torchrun --nproc-per-node 4 THIS_FILE"""

import torch
from torch import nn
from torch.utils.data import TensorDataset

import decoupled


class DelayCompensated(decoupled.Rule):
    """A Taylor step from the old weights to today's, with g ⊙ g for the curvature."""

    def __init__(self, strength: float = 2.0) -> None:
        self.strength = strength

    def late_part(self, stash: decoupled.Stash, gradients: tuple) -> tuple:
        at_inputs, at_weights = self.pull_back(stash, gradients)
        then, now = stash.weights(), self.weights()
        for name, g in at_weights.items():
            self.add(name, g + self.strength * g * g * (now[name] - then[name]))
        self.metrics["age"] = self.step - stash.step
        return at_inputs


if __name__ == "__main__":
    torch.manual_seed(0)
    points = torch.randn(2000, 2)
    task = decoupled.Supervised(TensorDataset(points, (points.prod(1) > 0).long()))
    model = [*(nn.Sequential(nn.Linear(n, 32), nn.Tanh()) for n in (2, 32)), nn.Linear(32, 2)]
    settings = {"steps": 300, "optimiser.lr": 0.005, "runtime.groups": 3, "schedule.lag": 2}
    mixing = {"controller": DelayCompensated, "options": {"strength": 10.0}}

    result = decoupled.train(model, task, settings | {"mixing": mixing})
    print("ages", result.metrics[-1]["age"], "accuracy", result.summary["final_score"])
