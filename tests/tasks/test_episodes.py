import random
import warnings
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import popgym  # noqa: F401
import pytest
import torch
from msgspec.structs import replace
from popgym.envs.labyrinth_escape import LabyrinthEscape
from popgym.wrappers import Antialias, Flatten, PreviousAction

from decoupled.batch import Nest
from decoupled.errors import InputError
from decoupled.pipeline.job import make_job
from decoupled.tasks.envs.spaces import Interface
from decoupled.tasks.factory import make_task
from tests.helpers import CPU, bits, small, train

POPGYM = sorted(name for name in gym.registry if name.startswith("popgym-"))


def task_of(env, kwargs=None, **changes):
    config = small("escape", task__env=env, task__env_kwargs=kwargs or {}, **changes)
    task = make_task(config)
    task.config = config  # for `play`
    return task


def play(task, step=0, ticks=None):
    """Play a batch with all-zero outputs. Returns each tick's inputs, and the outcome."""
    task.cap = ticks or task.cap
    requests, inputs, outputs = task.play(step), [], None
    while not (batch := requests.send(outputs).batch).targets:
        inputs.append(batch.inputs.tensors[0])
        outputs = (torch.zeros(len(inputs[-1]), task.outputs),)
    with pytest.raises(StopIteration) as end:
        requests.send(())
    logits = Nest((torch.zeros(sum(map(len, inputs)), task.outputs),))
    gradients, _ = (
        make_job(task.config, task).loss(CPU).gradient(replace(batch, inputs=logits), step)
    )
    return inputs, SimpleNamespace(metrics=end.value.value.metrics, gradients=gradients)


def test_popgym_has_all_its_ids():
    assert len(POPGYM) == 48


@pytest.mark.parametrize("env", [*POPGYM, "CartPole-v1", "Pendulum-v1", "Blackjack-v1"])
def test_every_id_trains(env):
    limit = {"task__env_kwargs": {"max_episode_steps": 12}, "task__batch": 2, "steps": 2}
    summary = train(small("escape", task__env=env, checkpoint__every=0, **limit))
    assert (summary["status"], summary["samples"], summary["task"]["env"]) == ("finished", 4, env)
    assert (
        summary["task"]["version"] == summary["versions"][summary["task"]["package"]] != "unknown"
    )


@pytest.mark.parametrize("env", [*POPGYM, "decoupled/Explore-v0"])
def test_a_batch_does_not_depend_on_the_batches_before_it(env):
    used, fresh = (task_of(env, task__batch=2) for _ in range(2))
    play(used, 0, ticks=20)
    torch.testing.assert_close(play(used, 1, 20)[0], play(fresh, 1, 20)[0], atol=0, rtol=0)


@pytest.mark.parametrize(
    "env", [*(name for name in POPGYM if "Easy" in name), "decoupled/Escape-v0"]
)
def test_the_encoding_equals_popgyms_wrappers(env):
    with warnings.catch_warnings(action="ignore"):
        ours = gym.make(env).unwrapped
        theirs = LabyrinthEscape((6, 6), 80) if "decoupled" in env else gym.make(env).unwrapped
    wrapped = Flatten(Antialias(PreviousAction(theirs)), flatten_action=False)
    interface = Interface(ours.observation_space, ours.action_space)
    ours.action_space.seed(0)
    for seed in range(5):
        expected, done = wrapped.reset(seed=seed)[0], False
        np.testing.assert_allclose(interface.encode([ours.reset(seed=seed)[0]], None)[0], expected)
        for _ in range(80):
            action = ours.action_space.sample()
            expected, *rest = wrapped.step(action)[:4]
            observation, *same = ours.step(action)[:4]
            np.testing.assert_allclose(
                interface.encode([observation], [action])[0], expected, rtol=1e-6
            )
            assert same == rest
            if done := any(rest[1:]):
                break
        assert done or "decoupled" not in env


def test_the_previous_action_is_in_the_input_once():
    inputs, _ = play(task_of("tests.toys:Countdown", {"lengths": [3]}))
    assert inputs[0].tolist() == [[3, 1, 0, 0, 0, 1]] * 5
    assert inputs[1].shape == (5, 6) and (inputs[1][:, 1:4].sum(1) == 1).all()
    assert play(task_of("decoupled/Escape-v0"))[0][0].shape == (5, 56)


def test_a_time_limit_is_not_a_success():
    _, outcome = play(task_of("decoupled/Escape-v0", {"episode_length": 2}, task__batch=40))
    assert (outcome.metrics["length"], outcome.metrics["score"]) == (1, 0)
    _, outcome = play(task_of("decoupled/Escape-v0", {"episode_length": 400}, task__batch=40))
    assert 0.3 < outcome.metrics["score"] < 1


@pytest.mark.parametrize("padded", [False, True])
def test_no_reset_or_padded_step_enters_the_loss(padded):
    inputs, outcome = play(
        task_of("tests.toys:Countdown", mixing__padded=padded, loss__discount=0.5, loss__entropy=0)
    )
    left = torch.cat(inputs)[:, 0]
    assert set(inputs[0][:, 0].tolist()) == {2, 5}
    assert (left > 0).sum() == inputs[0][:, 0].sum() and (padded or (left > 0).all())
    returns = (2 - 2 * 0.5**left)[left > 0]
    advantage = (returns - returns.mean()) / returns.std(correction=0)
    size = outcome.gradients[0].abs().amax(1)  # at the action taken, of three equal ones
    torch.testing.assert_close(size[left > 0], advantage.abs() * (2 / 3) / len(returns))
    assert not size[left == 0].any()


def test_no_global_generator_leaks_in_or_out():
    unruly = {"task__env": "tests.toys:Countdown", "task__env_kwargs": {"unruly": True}}
    random.seed(1), np.random.seed(1)
    first = bits(small("escape", **unruly))
    assert (random.random(), np.random.rand()) == (
        random.Random(1).random(),
        np.random.RandomState(1).rand(),
    )
    assert (
        bits(small("escape", **unruly)) == bits(small("escape", task__workers=2, **unruly)) == first
    )


def test_workers_change_nothing():
    assert bits(small("escape", task__workers=3)) == bits(small("escape"))


def test_an_environment_with_no_time_limit_gets_a_stated_cap():
    task = task_of("tests.toys:Countdown", {"lengths": [90]}, task__episode_cap=7)
    assert "task.episode_cap = 7" in task.notes[0] and len(play(task)[0]) == 7


def test_the_papers_rewards_are_settings():
    def rewards(**changes):
        env = task_of("decoupled/Explore-v0", **changes).make_env()
        env.action_space.seed(0)
        paid, news, penalties = 0, 0, set()
        for seed in range(200):
            env.reset(seed=seed)
            for _ in range(6):
                before = env.unwrapped.explored.sum()
                reward = env.step(int(env.action_space.sample()))[1]
                news, paid = news + env.unwrapped.explored.sum() - before, paid + (reward > 0)
                penalties |= {reward} if reward < 0 else set()
        return paid / news, penalties

    assert rewards() == (pytest.approx(0.25, abs=0.07), {-1 / 40})
    paper = rewards(task__explore_reward="paper", task__step_penalty="paper")
    assert paper == (pytest.approx(0.75, abs=0.07), {-0.01})


@pytest.mark.parametrize(
    ("env", "kwargs", "words"),
    [
        ("CartPol-v1", {}, "nearest: CartPole-v1"),
        ("popgym-RepeatFirstEsy-v0", {}, "popgym-RepeatFirstEasy-v0"),
        ("LunarLander-v3", {}, "pip install"),
        ("CartPole-v1", {"wheels": 3}, "wheels"),
        ("tests.toys:blobs", {}, "not a gymnasium.Env"),
    ],
)
def test_a_bad_environment_is_explained(env, kwargs, words):
    with pytest.raises(InputError, match=words):
        task_of(env, kwargs)


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(InputError, match=r'pip install "\.\[popgym\]"'):
        task_of("decoupled/Escape-v0")
