"""The PPO loss and GAE, against versions that follow their definitions term by term."""

import math

import numpy as np
import pytest
import torch

from decoupled.batch import Batch, Nest
from decoupled.config.settings import LossConfig
from decoupled.losses.distributions import Categorical
from decoupled.pipeline.job import make_job
from decoupled.tasks.experience import Played, Scale
from decoupled.tasks.factory import make_task
from tests.helpers import CPU, small


@pytest.mark.parametrize(("discount", "gae"), [(0.9, 0.7), (1, 1), (0.8, 0), (0, 0.5)])
def test_gae_is_the_weighted_mean_of_n_step_advantages(discount, gae):
    draws, lengths = np.random.default_rng(0), [6, 1, 3]
    valid = np.arange(6)[:, None] < lengths
    rewards, values = draws.normal(size=(6, 3)) * valid, draws.normal(size=(7, 3))
    rows = torch.zeros(valid.sum(), 1)
    arrays = valid, np.zeros_like(valid), rewards, rewards, values[:-1], values[1:]
    played, settled = Played(*arrays, rows, rows, rows.long(), True), Scale(1e15, 10**15)
    settings = LossConfig(discount=discount, gae=gae)
    targets, *_ = played.targets(settings, Categorical([1]), settled, settled)
    found = np.zeros((6, 3))
    found[valid] = targets["return"].numpy() - values[:-1][valid]
    for t, k in np.argwhere(valid):
        expected, left = 0, lengths[k] - t
        for n in range(1, left + 1):
            paid = sum(discount**i * rewards[t + i, k] for i in range(n))
            weight = gae ** (n - 1) * (1 - gae if n < left else 1)
            expected += weight * (paid + discount**n * values[t + n, k] - values[t, k])
        assert found[t, k] == pytest.approx(expected, abs=1e-6)


def plain_loss(outputs, action, log_pi, advantage, target):
    total = 0
    for k, (*logits, value) in enumerate(outputs):
        chances = [logit.exp() / sum(each.exp() for each in logits) for logit in logits]
        ratio = chances[action[k, 0]] / log_pi[k].exp()
        if advantage[k] > 0:
            gain = min(ratio, 1.3) * advantage[k]
        else:
            gain = min(max(ratio, 0.7), 10) * advantage[k]
        entropy = -sum(chance * chance.log() for chance in chances)
        total += -gain + 0.25 * (value - target[k]) ** 2 - 0.1 * entropy
    return total / len(outputs)


def test_the_loss_and_its_gradient_equal_the_plain_ones():
    settings = {"loss__clip": 0.3, "loss__value": 0.25, "loss__entropy": 0.1, "loss__kind": "ppo"}
    config = small("escape", task__env="tests.toys:Countdown", task__env_kwargs={}, **settings)
    loss = make_job(config, make_task(config)).loss(CPU)
    draws = np.random.default_rng(1)
    outputs = torch.tensor(draws.normal(size=(60, 4)), requires_grad=True)
    action = torch.tensor(draws.integers(3, size=(60, 1)))
    ratio = torch.tensor([0.1, 0.8, 1.0, 1.2, 2.0, 50.0], dtype=torch.float64).repeat(10)
    log_pi = outputs.detach()[:, :3].log_softmax(1).gather(1, action)[:, 0] - ratio.log()
    advantage, target = torch.tensor(draws.normal(size=(2, 60)))
    targets = {"action": action, "log_pi": log_pi, "advantage": advantage, "return": target}

    (gradient,), metrics = loss.gradient(Batch(Nest((outputs,)), Nest.of(targets)), 0)

    expected = plain_loss(outputs, *targets.values())
    torch.testing.assert_close(metrics["loss"], expected)
    torch.testing.assert_close(gradient, torch.autograd.grad(expected, outputs)[0])
    assert metrics["clipped"] == 0.5
    kl = np.mean([r - 1 - math.log(r) for r in (0.1, 0.8, 1, 1.2, 2, 10)])
    assert float(metrics["kl"]) == pytest.approx(kl)
