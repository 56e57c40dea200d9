"""PPO from the rollout to the run."""

import os
import signal
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.wrappers import NormalizeObservation, NormalizeReward, TimeLimit
from msgspec.structs import replace
from torch import nn

import decoupled
from decoupled.checkpoint.folder import RunFolder
from decoupled.config import load_config
from decoupled.errors import InputError
from decoupled.pipeline.messages import Activation
from decoupled.tasks.factory import make_task
from decoupled.tasks.task import Infer
from tests.helpers import bits, run_groups, small, train
from tests.toys import Countdown


def ppo(env="tests.toys:Countdown", kwargs=None, **changes):
    usual = {"loss__kind": "ppo", "loss__epochs": 2, "loss__minibatches": 2}
    usual |= {"mixing__controller": "none", "task__env": env, "task__env_kwargs": kwargs or {}}
    return small("escape", **usual | changes)


def limited():
    return TimeLimit(Countdown((2, 3, 5)), 3)


def normalised():
    return NormalizeReward(NormalizeObservation(Countdown(unruly=True)))


def minibatches(task, step=0):
    """Play with equal logits, and a value of 10 more than the countdown."""
    play, outputs, learnt = task.play(step), None, []
    try:
        while True:
            request, outputs = play.send(outputs), ()
            if isinstance(request, Infer):
                left = request.batch.inputs.tensors[0][:, :1]
                outputs = (torch.cat([torch.zeros(len(left), 3), left + 10], 1),)
            else:
                learnt.append(request.batch)
    except StopIteration as end:
        return learnt, end.value


@pytest.mark.parametrize("padded", [False, True])
@pytest.mark.parametrize(
    ("env", "kwargs"),
    [(f"{__name__}:limited", {}), ("tests.toys:Countdown", {"lengths": [2, 3, 5]})],
)
def test_a_time_limit_bootstraps_and_a_true_end_does_not(env, kwargs, padded):
    settings = {"loss__discount": 0.5, "loss__gae": 1, "loss__epochs": 1, "loss__minibatches": 1}
    settings |= {"task__batch": 12, "task__episode_cap": 3, "mixing__padded": padded}
    (batch,), outcome = minibatches(make_task(ppo(env, kwargs, **settings)))
    left, targets = batch.inputs.tensors[0][:, 0], batch.targets.tree()
    starts = left[:12].tolist()
    assert set(starts) == {2, 3, 5} and len(left) == outcome.totals["env_steps"]

    # Each row as (the steps still to come, whether they end at the limit).
    rows = [(min(s, 3) - t, s == 5) for t in range(3) for s in starts if t < s]
    paid = torch.tensor([2 - 2 * 0.5**steps for steps, _ in rows])
    beyond = torch.tensor([0.5**steps * 12 * is_cut for steps, is_cut in rows])
    returns = paid / paid.square().mean().sqrt() + beyond
    advantage = returns - (left + 10)
    torch.testing.assert_close(targets["return"], returns)
    expected = (advantage - advantage.mean()) / advantage.std(correction=0)
    torch.testing.assert_close(targets["advantage"], expected)
    torch.testing.assert_close(targets["log_pi"], torch.full_like(left, -np.log(3)))


def test_advantages_keep_the_scale_of_earlier_rollouts():
    task = make_task(ppo(kwargs={"lengths": [2]}, loss__epochs=1, loss__minibatches=1))
    sizes = []
    for step in range(2):
        (batch,), _ = minibatches(task, step)
        sizes.append(float(batch.targets.tree()["advantage"].square().mean()))
        so_far = task.learning.advantages
        tripled = replace(so_far, squares=9 * so_far.squares)
        task.learning = replace(task.learning, advantages=tripled)
    assert sizes == pytest.approx([1, 2 / (9 + 1)])


def test_an_epoch_holds_every_episode_once_and_whole():
    config = ppo(kwargs={"lengths": [1, 2, 4, 7]}, task__batch=9)
    batches, outcome = minibatches(make_task(config))
    epochs = [[], []]
    for number, batch in enumerate(batches):
        pieces = batch.inputs.tensors[0][:, 0].split(batch.packing.sizes)
        episodes = torch.nn.utils.rnn.pad_sequence(pieces).tolist()
        for episode in episodes:
            length = int(episode[0])
            assert episode == [max(length - t, 0) for t in range(len(episode))]
            epochs[number // 2].append(length)
    assert sorted(epochs[0]) == sorted(epochs[1]) and epochs[0] != epochs[1]
    assert (len(epochs[0]), sum(epochs[0])) == (9, outcome.totals["env_steps"])


@pytest.mark.parametrize("kind", ["recurrent", "gru", "lstm"])
def test_a_learning_pass_is_one_message_and_sees_the_rollouts_own_outputs(kind):
    sent = []

    def tap(group, peer, message):
        if isinstance(message, Activation):
            sent.append(message.step)

    still = {"optimiser__lr": 0, "optimiser__head_lr": 0, "loss__clip": 1e-4, "steps": 2}
    _, rows = run_groups(ppo(model__kind=kind, **still), tap=tap)
    assert sorted(sent) == sorted(2 * list(range(8)))  # two links, and four updates a step
    assert [row["clipped"] for row in rows] == [0, 0]


@pytest.mark.parametrize(("lag", "policy_lag"), [(3, 0), (0, 2)])
def test_the_two_lags_are_apart_and_both_are_logged(lag, policy_lag):
    groups, rows = run_groups(ppo(schedule__lag=lag, schedule__policy_lag=policy_lag))
    played_ahead = [None] * policy_lag + [policy_lag] * (6 - policy_lag)
    assert [row.get("policy_lag") for row in rows] == played_ahead
    assert rows[-1]["lag"]["group0"] == 3 * lag
    assert groups[0].forwarded == 6 * 4  # the last rollouts are learnt too
    assert [row["env_steps"] for row in rows] == pytest.approx(
        np.cumsum([5 * row["length"] for row in rows])
    )


def test_policy_lag_is_refused_under_reinforce():
    with pytest.raises(InputError, match="policy_lag needs"):
        make_task(small("escape", schedule__policy_lag=1))


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"schedule__lag": 2, "schedule__policy_lag": 2},
        {"schedule__lag": 2, "mixing__controller": "corrected"},
        {"schedule__lag": 2, "loss__kind": "reinforce"},
    ],
)
def test_the_bits_are_the_same_in_every_runtime_and_after_a_resume(changes, tmp_path):
    def config(**more):
        return ppo(f"{__name__}:normalised", **changes | more)

    expected = bits(config())
    assert bits(config(runtime__kind="zmq", task__workers=2)) == expected
    assert bits(config(runtime__kind="torch", checkpoint__every=1)) == expected
    train(config(steps=3), tmp_path)
    summary = train(config(task__workers=3), tmp_path, resume=True)
    assert (summary["resumed_from_step"], summary["weights_sha256"]) == (3, expected)
    assert summary["env_steps"] == RunFolder(tmp_path).metrics()[-1]["env_steps"] > 60


class Fatal(Countdown):
    """Kills its process in the middle of the run, unless `grave` shows that it has done so."""

    steps = 0

    def __init__(self, grave):
        super().__init__()
        self.grave = Path(grave)

    def step(self, action):
        self.steps += 1
        if self.steps == 12 and not self.grave.exists():
            self.grave.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return super().step(action)


@pytest.mark.slow
def test_the_bits_are_the_same_after_a_crash(tmp_path):
    settings = {"schedule__lag": 2, "schedule__policy_lag": 1, "mixing__controller": "corrected"}
    settings |= {"runtime__kind": "zmq", "checkpoint__every": 1, "task__workers": 1}
    config = ppo(f"{__name__}:Fatal", {"grave": str(tmp_path / "grave")}, **settings)
    crashed, unbroken = train(config), train(config)
    assert (crashed["restarts"], unbroken["restarts"]) == (1, 0) and crashed["resumed_from_step"]
    assert crashed["weights_sha256"] == unbroken["weights_sha256"]


class Aim(gym.Env):
    """Shows a bit for a few steps, and pays for the action that belongs to it."""

    observation_space = spaces.Discrete(2)

    def __init__(self, action_space, answers):
        self.action_space, self.answers = action_space, np.array(answers)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.bit, self.length, self.time = self.np_random.integers(2), 1 + seed % 4, 0
        return self.bit, {}

    def step(self, action):
        reward = np.all(abs(action - self.answers[self.bit]) < 0.5) / self.length
        self.bit, self.time = self.np_random.integers(2), self.time + 1
        return self.bit, reward, self.time == self.length, False, {}


@pytest.mark.parametrize(
    ("space", "answers", "outputs"),
    [
        (spaces.Discrete(3, start=1), [3, 1], 4),
        (spaces.Discrete(3), [2, 0], 3),  # with no value
        (spaces.MultiDiscrete([2, 3]), [[0, 2], [1, 1]], 6),
        (spaces.MultiBinary(2), [[0, 1], [1, 1]], 3),
        (spaces.Box(-2, 2, (1,)), [[-1], [0.7]], 3),
        (spaces.Box(-2, 2, (1,), int), [[-1], [1]], 3),
    ],
)
def test_a_users_policy_learns_every_kind_of_action(space, answers, outputs, tmp_path):
    torch.manual_seed(0)
    model = [nn.Linear(4 + spaces.flatdim(space), 16), nn.Tanh(), nn.Linear(16, outputs)]
    settings = {"loss.kind": "ppo", "loss.discount": 0.0, "loss.minibatches": 1, "steps": 16}
    settings |= {"task.batch": 24, "optimiser.lr": 0.02, "mixing.controller": "none"}
    task = decoupled.Episodes(lambda: Aim(space, answers))
    rows = decoupled.train(model, task, settings, run_dir=tmp_path, progress=False).metrics
    assert rows[0]["score"] < 0.5 and rows[-1]["score"] > 0.85


@pytest.mark.parametrize("kind", ["reinforce", "ppo"])
@pytest.mark.filterwarnings("ignore:the policy that learns")
def test_batch_normalisation_never_meets_a_lone_row(kind, tmp_path):
    torch.manual_seed(0)
    model = [nn.Linear(6, 8), nn.BatchNorm1d(8), nn.Linear(8, 2 + (kind == "ppo"))]
    settings = {"loss.kind": kind, "steps": 6, "task.batch": 3, "mixing.controller": "none"}
    task = decoupled.Episodes(lambda: Aim(spaces.Discrete(2), [0, 1]))
    result = decoupled.train(model, task, settings, run_dir=tmp_path / "a", progress=False)
    assert result.summary["status"] == "finished"
    with pytest.raises(InputError, match="batch normalisation"):
        decoupled.train(model, task, settings | {"task.batch": 1}, run_dir=tmp_path / "b")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["recurrent", "gru", "lstm"])
def test_a_recurrent_network_learns_to_remember(kind):
    sizes = {"model__kind": kind, "model__width": 16, "model__embedding": 8, "task__batch": 32}
    sizes |= {"model__input_neurons": 8, "model__parents": 4, "loss__entropy": 0.02}
    config = ppo("tests.toys:Recall", steps=60, optimiser__lr=0.01, schedule__lag=0, **sizes)
    assert train(config)["final_score"] > 0.9


@pytest.mark.parametrize("name", ["digits", "text"])
def test_ppo_is_refused_for_a_task_with_no_episodes(name):
    with pytest.raises(InputError, match="PPO learns only episodes"):
        make_task(load_config(name, {"loss.kind": "ppo"}))
