"""A convolutional network on scikit-learn's digits, in three asynchronous processes."""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import TensorDataset

import decoupled

digits = load_digits()
images, labels = torch.tensor(digits.images[:, None] / 16).float(), torch.tensor(digits.target)
task = decoupled.Supervised(
    TensorDataset(images[:1400], labels[:1400]), test=TensorDataset(images[1400:], labels[1400:])
)
model = nn.Sequential(
    nn.Sequential(nn.Conv2d(1, 16, 3), nn.BatchNorm2d(16), nn.ReLU(inplace=True)),
    nn.Sequential(nn.Conv2d(16, 16, 3), nn.BatchNorm2d(16), nn.ReLU(inplace=True)),
    nn.Sequential(nn.Flatten(), nn.Dropout(0.1), nn.Linear(16 * 4 * 4, 10)),
)

settings = {"steps": 200, "runtime.kind": "zmq", "runtime.groups": 3, "schedule.lag": 1}
result = decoupled.train(model, task, settings)

guesses = result.model.eval()(images[1400:]).argmax(1)  # an ordinary module
print("accuracy", (guesses == labels[1400:]).float().mean().item())
