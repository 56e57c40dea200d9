"""The loop that a user would write, as the oracle."""

import torch

from decoupled.capture.copying import copy_model
from decoupled.config import load_config
from decoupled.config.factories import lending
from decoupled.splitting.tracing.split import split_model
from decoupled.tasks.factory import make_task

BLOBS = {"steps": 10, "task.batch": 16, "runtime.groups": 3, "runtime.device": "cpu"}
SGD = {"optimiser.kind": "SGD", "optimiser.lr": 0.1, "mixing.controller": "none"}


def sgd(parameters):
    return torch.optim.SGD(parameters, lr=0.1)


def train_plainly(model, given, make_optimiser, steps=10):
    """Trains the model itself, on the batches that a run sees."""
    with lending({"task.kind": lambda: given}) as named:
        task = make_task(load_config(None, BLOBS | named))
    optimiser = make_optimiser(model.parameters())
    for step in range(steps):
        inputs, targets = task.batch(step)
        optimiser.zero_grad()
        given.loss(model(inputs if len(inputs) > 1 else inputs[0]), targets).backward()
        optimiser.step()
    return model


def ordinary_loop(model, given, make_optimiser, steps=10):
    return train_plainly(copy_model(model), given, make_optimiser, steps)


def blocks_of(model, *example):
    split = split_model(model, lambda model, tensors: model(*tensors), example)
    return split, [split.block(model, number) for number in range(len(split.names))]


def through(blocks, *tensors):
    for block in blocks:
        tensors = block(*tensors)
    return tensors


def assert_same(trained, expected, tolerance=0):
    """Every parameter and buffer, persistent or not."""
    assert type(trained) is type(expected)
    assert trained.state_dict().keys() == expected.state_dict().keys()
    found, wanted = (
        {**dict(m.named_parameters()), **dict(m.named_buffers())} for m in (trained, expected)
    )
    torch.testing.assert_close(found, wanted, atol=tolerance, rtol=0)
