"""A small transformer that finds which token a sequence holds twice, with AdamW and a schedule."""

import torch
from torch import nn
from torch.utils.data import TensorDataset

import decoupled

TOKENS, WIDTH = 8, 32


class Finder(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embed, self.readout = nn.Embedding(TOKENS, WIDTH), nn.Linear(WIDTH, TOKENS)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(WIDTH, 2, 64, 0.0, batch_first=True) for _ in range(2)
        )

    def forward(self, tokens: torch.Tensor) -> torch.Tensor:
        x = self.embed(tokens)
        for layer in self.layers:
            x = layer(x)
        return self.readout(x.mean(1))


torch.manual_seed(0)
distinct = torch.rand(5000, TOKENS).argsort(1)[:, :5]
sequences, twice = torch.cat([distinct, distinct[:, :1]], 1), distinct[:, 0]
task = decoupled.Supervised(
    TensorDataset(sequences[500:], twice[500:]), test=TensorDataset(sequences[:500], twice[:500])
)

result = decoupled.train(
    Finder(),
    task,
    {
        "steps": 200,
        "optimiser": {"kind": "AdamW", "lr": 3e-3, "schedule": "cosine"},
        "runtime": {"kind": "zmq", "groups": 2, "split": ["layers.1"]},
        "schedule.lag": 1,
    },
)
print("accuracy", result.summary["final_score"])
