"""A small transformer that finds which token a sequence holds twice, with AdamW and a schedule."""

import torch
from torch import nn
from torch.utils.data import TensorDataset

import decoupled

TOKENS, WIDTH = 8, 32


class Readout(nn.Linear):
    def forward(self, sequence: torch.Tensor) -> torch.Tensor:
        return super().forward(sequence.mean(1))


torch.manual_seed(0)
distinct = torch.rand(5000, TOKENS).argsort(1)[:, :5]
sequences, twice = torch.cat([distinct, distinct[:, :1]], 1), distinct[:, 0]
task = decoupled.Supervised(
    TensorDataset(sequences[500:], twice[500:]), test=TensorDataset(sequences[:500], twice[:500])
)
layers = [nn.TransformerEncoderLayer(WIDTH, 2, 64, 0.0, batch_first=True) for _ in range(2)]

result = decoupled.train(
    [nn.Embedding(TOKENS, WIDTH), *layers, Readout(WIDTH, TOKENS)],
    task,
    {
        "steps": 200,
        "optimiser": {"kind": "AdamW", "lr": 3e-3, "schedule": "cosine"},
        "runtime": {"kind": "zmq", "groups": 2},
        "schedule.lag": 1,
    },
)
print("accuracy", result.summary["final_score"])
