"""SparseNet, with mixing, in a training loop of your own."""

import torch
from sklearn.datasets import load_digits

import decoupled

digits = load_digits()
images, labels = torch.tensor(digits.data / 8 - 0.6).float(), torch.tensor(digits.target)
net = decoupled.SparseNet(64, 10, {"model": {"layers": 3, "width": 64, "neuron_dim": 4}})
optimiser = torch.optim.Adam(net.parameters(), lr=0.01)

torch.manual_seed(0)
for _ in range(300):
    batch = torch.randint(1400, (64,))
    optimiser.zero_grad()
    torch.nn.functional.cross_entropy(net(images[batch]), labels[batch]).backward()
    optimiser.step()

with torch.no_grad():
    accuracy = (net(images[1400:]).argmax(1) == labels[1400:]).float().mean().item()
print("λ", net.lambdas(), "accuracy", accuracy)
