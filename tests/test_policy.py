"""A trained policy in the user's own loop, and in `eval`."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.wrappers import NormalizeObservation, NormalizeReward
from torch import nn

import decoupled
from decoupled.errors import InputError
from decoupled.policy import load_policy
from decoupled.studies.evaluation import Evaluator
from tests.helpers import small, train
from tests.tasks.test_ppo import ppo
from tests.toys import Countdown, Recall, blobs


def episode(policy, env, seed):
    """The observations, the actions and the return."""
    policy.reset()
    seen, actions, total, done = [env.reset(seed=seed)[0]], [], 0, False
    while not done:
        actions.append(policy.act(seen[-1]))
        observation, reward, done, _, _ = env.step(actions[-1])
        seen.append(observation)
        total += reward
    return seen, actions, total


@pytest.fixture(scope="module")
def recall(tmp_path_factory):
    sizes = {"model__kind": "gru", "model__width": 16, "model__embedding": 8, "task__batch": 32}
    folder = tmp_path_factory.mktemp("recall")
    settings = {"steps": 30, "optimiser__lr": 0.01, "schedule__lag": 0, "loss__entropy": 0.3}
    train(ppo("tests.toys:Recall", **settings, **sizes), folder)
    return folder


def test_a_loaded_policy_plays_with_its_memory(recall):
    policy = load_policy(recall, greedy=True)
    assert [episode(policy, Recall(), seed)[2] for seed in range(12)] == [1] * 12


def test_sampled_actions_follow_from_the_seed_and_greedy_ones_from_nothing(recall):
    def actions(**options):
        policy = load_policy(recall, **options)
        return [episode(policy, Recall(), 0)[1] for _ in range(8)]

    assert actions(seed=1) == actions(seed=1) != actions(seed=2)
    assert actions(seed=1, greedy=True) == actions(seed=2, greedy=True)


def test_a_users_policy_comes_back_with_its_wrappers_statistics(tmp_path):
    def make():
        return NormalizeObservation(Countdown(lengths=[4]))

    settings = {"steps": 3, "task.batch": 4, "checkpoint.every": 0, "mixing.controller": "none"}
    trained = decoupled.train(
        nn.Linear(6, 3), decoupled.Episodes(make), settings, run_dir=tmp_path, progress=False
    ).model
    policy = load_policy(tmp_path, nn.Linear(6, 3), make, greedy=True)
    for env in (policy.make_env(), policy.prepare(make())):
        seen, actions, _ = episode(policy, env, 0)
        np.testing.assert_allclose(np.ravel(seen), (np.arange(4, -1, -1) - 2) / 2**0.5, atol=1e-4)
        before = torch.eye(3)[[0, *actions[:-1]]]
        flags = torch.eye(2)[[1, 0, 0, 0]]
        inputs = torch.cat([torch.tensor(np.array(seen[:-1])), before, flags], 1)
        assert trained(inputs).argmax(1).tolist() == actions
    with pytest.raises(InputError, match="NormalizeObservation"):
        policy.prepare(gym.make("CartPole-v1"))
    with pytest.raises(InputError, match="give its `env`"):
        load_policy(tmp_path, nn.Linear(6, 3))


def test_an_evaluation_is_greedy_or_sampled(recall):
    greedy, sampled = (Evaluator(recall, {}, greedy).score(128) for greedy in (True, False))
    assert greedy.mean == 1 > sampled.high


def steady():
    return NormalizeReward(Countdown(lengths=[3]), gamma=0.5)


@pytest.mark.parametrize("workers", [0, 2])
def test_an_evaluation_has_the_runs_statistics_frozen(workers, tmp_path):
    train(ppo(f"{__name__}:steady", steps=2, checkpoint__every=0), tmp_path)
    score = Evaluator(tmp_path, {"task.workers": workers}).score(10)
    assert score.low == pytest.approx(score.high)
    assert score.mean == pytest.approx(3 / np.std([1, 1.5, 1]), rel=1e-3)


def test_a_run_without_episodes_has_no_policy(tmp_path):
    train(small(steps=1), tmp_path)
    with pytest.raises(InputError, match="not trained on episodes"):
        load_policy(tmp_path)
    with pytest.raises(InputError, match="needs a run on episodes"):
        Evaluator(tmp_path, {}, greedy=True)


TINY = {"steps": 2, "task.batch": 2, "loss.epochs": 1, "runtime.kind": "sim"}
TINY |= {"runtime.device": "cpu", "model.width": 16, "model.layers": 1}


def test_a_built_in_network_is_chosen_from_python_and_plays_with_no_model():
    task, train = decoupled.Episodes("CartPole-v1"), partial(decoupled.train, progress=False)
    result = train("gru", task, TINY, config="popgym")
    for same in (
        train(None, task, TINY | {"model.kind": "gru"}, config="popgym"),
        train(settings=TINY | {"model.kind": "gru", "task.env": task.env}, config="popgym"),
    ):
        assert same.summary["weights_sha256"] == result.summary["weights_sha256"]
    assert "lag" in result.metrics[-1] and "kl" in result.metrics[-1]  # as that config has it

    inputs = torch.randn(3, 1, 8)
    assert torch.equal(result.model(inputs), decoupled.load(result.run_dir)(inputs))
    for model in (None, "gru", result.model):
        policy = decoupled.load_policy(result.run_dir, model)
        assert policy.act(policy.make_env().reset(seed=0)[0]) in (0, 1)
    with pytest.raises(decoupled.InputError, match="built-in 'gru'; give no `model`"):
        decoupled.load_policy(result.run_dir, torch.nn.Linear(8, 3))


@pytest.mark.parametrize("kind", ["recurrent", "dense"])
def test_a_built_in_network_learns_an_environment_of_the_users(kind):
    own = {"optimiser.kind": torch.optim.SGD, "optimiser.options.momentum": 0.5}  # needed no more
    result = decoupled.train(kind, decoupled.Episodes(Countdown), TINY | own, progress=False)
    assert result.model(torch.zeros(2, 6)).shape == (2, 3)
    assert decoupled.load_policy(result.run_dir, env=Countdown).act([2.0]) in range(3)


@pytest.mark.parametrize(
    ("model", "task", "words"),
    [
        (None, decoupled.Episodes(Countdown), "train needs a model"),
        ("gru", None, "train needs a task"),
        ("recurent", decoupled.Episodes(Countdown), "one of sparse, recurrent"),
        ("residual-gru", decoupled.Episodes(Countdown), "for episodes use 'gru'"),
        ("dense", blobs(), "for your own data give your own model"),
    ],
)
def test_a_network_that_cannot_be_chosen_is_refused(model, task, words):
    with pytest.raises(decoupled.InputError, match=words):
        decoupled.train(model, task, TINY)
