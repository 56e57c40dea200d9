"""A user's plain loop, and the same through `decoupled.train`."""

import copy
import itertools

import torch
from torch import nn

import decoupled

EXACT = {
    "steps": 7,
    "task.batch": 12,
    "optimiser.kind": "SGD",
    "optimiser.lr": 0.1,
    "mixing.controller": "none",
    "runtime.device": "cpu",
    "runtime.groups": 2,
}
_DRAWS = torch.Generator().manual_seed(0)
X = torch.randn(12, 4, generator=_DRAWS, dtype=torch.float64)
Y = X[:, :3].argmax(1)


def network(outputs=3):
    torch.manual_seed(1)
    return nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, outputs)).double()


def run(model, task, settings=None, **options):
    return decoupled.train(model, task, EXACT | (settings or {}), progress=False, **options)


def run_in_two(model, make_task, settings=None, stop=4, **options):
    """Stop, and resume with a task made anew."""
    first = run(model, make_task(), (settings or {}) | {"steps": stop}, **options)
    return run(model, make_task(), settings, run_dir=first.run_dir, resume=True)


def epochs(loader):
    return itertools.chain.from_iterable(itertools.repeat(loader))


def loop(model, batches=None, loss=nn.functional.cross_entropy, extra=(), steps=7):
    model = copy.deepcopy(model)
    optimiser = torch.optim.SGD([*model.parameters(), *extra], lr=0.1)
    for x, y in itertools.islice(batches or itertools.repeat((X, Y)), steps):
        optimiser.zero_grad()
        loss(model(**x) if isinstance(x, dict) else model(x), y).backward()
        optimiser.step()
    return model


def assert_same(found, expected, atol=1e-9):
    torch.testing.assert_close(found.state_dict(), expected.state_dict(), atol=atol, rtol=0)
