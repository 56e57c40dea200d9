"""Your own λ-controller and predictor. It also runs as: torchrun --nproc-per-node 3 THIS_FILE"""

import torch
from torch import nn
from torch.utils.data import TensorDataset

import decoupled


class Agreement(decoupled.Controller):
    """Leans on a feature's prediction as far as it has lately pointed the true gradient's way."""

    def observe(self, evidence: decoupled.Evidence) -> None:
        g, p = evidence.received.flatten(1), evidence.predicted.flatten(1)
        agreement = nn.functional.cosine_similarity(g, p).clamp(min=0)
        self.state["lambda"] = self.state["lambda"].lerp(1 - agreement**2, 0.1)


def predictor(features: int) -> nn.Module:
    linear = nn.Linear(features, features, bias=False)
    nn.init.zeros_(linear.weight)
    return linear


torch.manual_seed(0)
points = torch.randn(2000, 2)
task = decoupled.Supervised(TensorDataset(points, (points.prod(1) > 0).long()))
model = [nn.Sequential(nn.Linear(2, 32), nn.Tanh()), nn.Linear(32, 2)]
settings = {"steps": 300, "optimiser.lr": 0.02, "runtime.groups": 2, "schedule.lag": 1}
mixing = {"controller": Agreement, "predictor": predictor, "predictor_lr": 1e-5}

result = decoupled.train(model, task, settings | {"mixing": mixing})
print("λ", result.metrics[-1]["lambda"], "accuracy", result.summary["final_score"])
