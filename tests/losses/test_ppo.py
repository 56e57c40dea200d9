"""The PPO loss and GAE, against versions that follow their definitions term by term."""

import math

import numpy as np
import pytest
import torch

from decoupled.batch import Batch, Nest
from decoupled.config.settings import LossConfig
from decoupled.losses.distributions import Categorical
from decoupled.losses.loss import Loss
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


def advantages(rewards, values, ends, immediate):
    rows, settled = torch.zeros(rewards.size, 1), Scale(4e15, 10**15)  # so both units are 2
    arrays = np.ones_like(ends), ends, rewards, rewards, values[:-1], values[1:]
    played = Played(*arrays, rows.double(), rows, rows.long(), True)
    targets, *_ = played.targets(
        LossConfig(immediate=immediate), Categorical([1]), settled, settled
    )
    return targets["advantage"].view(rewards.shape).numpy(), targets["return"]


def test_an_actions_own_reward_counts_again_less_what_was_known_before_it():
    draws = np.random.default_rng(0)
    rewards, values = draws.normal(size=(9, 5)), draws.normal(size=(10, 5))
    ends = draws.random((9, 5)) < 0.2
    (plain, returns), (raised, same) = (advantages(rewards, values, ends, k) for k in (0, 3))
    t, k = np.nonzero(~ends[:-1])
    known = np.stack([np.ones(len(t)), values[t + 1, k], rewards[t, k]], 1)
    fit, *_ = np.linalg.lstsq(known, rewards[t + 1, k])
    expected = np.zeros((9, 5))
    expected[t + 1, k] = 3 * (rewards[t + 1, k] - known @ fit) / 2 / 2
    np.testing.assert_allclose(raised - plain, expected, atol=1e-9)
    assert same.equal(returns)


@pytest.mark.parametrize("length", [1, 6])
@pytest.mark.parametrize("fading", [0.0, 0.9, 1.0])
def test_a_reward_that_follows_from_the_one_before_counts_once(fading, length):
    rewards, ends = (
        np.outer(fading ** np.arange(length), [0.1, 0.1, 0.7]),
        np.zeros((length, 3), bool),
    )
    plain, raised = (advantages(rewards, np.zeros((length + 1, 3)), ends, k)[0] for k in (0, 3))
    np.testing.assert_allclose(raised, plain, atol=1e-9)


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


def ppo_loss():
    settings = {"loss__clip": 0.3, "loss__value": 0.25, "loss__entropy": 0.1, "loss__kind": "ppo"}
    settings |= {"task__env": "tests.toys:Countdown", "runtime__dtype": "float64"}
    config = small("escape", task__env_kwargs={}, **settings)
    return make_job(config, make_task(config)).loss(CPU)


@pytest.mark.parametrize("by_autograd", [False, True])
def test_the_loss_and_its_gradient_equal_the_plain_ones(by_autograd):
    loss = ppo_loss()
    draws = np.random.default_rng(1)
    outputs = torch.tensor(draws.normal(size=(60, 4)), requires_grad=True)
    action = torch.tensor(draws.integers(3, size=(60, 1)))
    ratio = torch.tensor([0.1, 0.8, 1.0, 1.2, 2.0, 50.0], dtype=torch.float64).repeat(10)
    log_pi = outputs.detach()[:, :3].log_softmax(1).gather(1, action)[:, 0] - ratio.log()
    advantage, target = torch.tensor(draws.normal(size=(2, 60)))
    targets = {"action": action, "log_pi": log_pi, "advantage": advantage, "return": target}

    method = Loss.gradient if by_autograd else type(loss).gradient
    (gradient,), metrics = method(loss, Batch(Nest((outputs,)), Nest.of(targets)), 0)

    expected = plain_loss(outputs, *targets.values())
    torch.testing.assert_close(metrics["loss"], expected)
    torch.testing.assert_close(gradient, torch.autograd.grad(expected, outputs)[0])
    assert metrics["clipped"] == 0.5
    kl = np.mean([r - 1 - math.log(r) for r in (0.1, 0.8, 1, 1.2, 2, 10)])
    assert float(metrics["kl"]) == pytest.approx(kl)


@pytest.mark.parametrize("has_value", [False, True])
def test_the_written_out_gradient_is_autograds_where_an_action_is_ruled_out(has_value):
    loss, draws = ppo_loss(), np.random.default_rng(2)
    outputs = torch.tensor(draws.normal(size=(20, 3 + has_value)))
    outputs[::2, 2] = -math.inf
    advantage, target = torch.tensor(draws.normal(size=(2, 20)))
    targets = {"action": torch.tensor(draws.integers(2, size=(20, 1))), "return": target}
    targets |= {"log_pi": torch.full_like(target, -1), "advantage": advantage}
    batch = Batch(Nest((outputs,)), Nest.of(targets))
    torch.testing.assert_close(loss.gradient(batch, 0), Loss.gradient(loss, batch, 0))
