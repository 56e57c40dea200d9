"""Policies and spaces as users have them."""

import warnings
from collections import namedtuple
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch import nn

import decoupled
from decoupled.config import load_config
from decoupled.config.factories import lending
from decoupled.tasks.envs.spaces import Interface
from decoupled.tasks.factory import make_task
from tests.helpers import extra
from tests.plain import assert_same
from tests.toys import Countdown

SETTINGS = {"steps": 2, "task.batch": 4, "loss.kind": "ppo", "loss.epochs": 1}
SETTINGS |= {"loss.minibatches": 2, "runtime.groups": 1, "runtime.device": "cpu"}
Heads = namedtuple("Heads", "critic actor")


def run(model, settings=None, env=Countdown, **options):
    """The result, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        task, settings = decoupled.Episodes(env), SETTINGS | (settings or {})
        result = decoupled.train(model, task, settings, progress=False, **options)
    ours = [each for each in caught if "/decoupled/tasks/" in each.filename]
    return result, " ".join(str(each.message) for each in ours)


def notes(model):
    given = {"model.kind": lambda: model, "task.kind": lambda: decoupled.Episodes(Countdown)}
    with lending(SETTINGS | given) as named:
        return " ".join(make_task(load_config(None, named)).notes)


class Agent(nn.Module):
    """`form` makes its output from its logits and its value."""

    def __init__(self, form, middle=nn.Identity):
        super().__init__()
        torch.manual_seed(0)
        self.body, self.actor, self.critic = nn.Linear(6, 8), nn.Linear(8, 3), nn.Linear(8, 1)
        self.form, self.middle = form, middle()

    def forward(self, x):
        x = self.middle(self.body(x).tanh())
        return self.form(self.actor(x), self.critic(x))


def joined(logits, value):
    return torch.cat([logits, value], 1)


def pair(logits, value):
    return logits, value


@pytest.mark.parametrize(
    ("form", "words"),
    [
        (pair, "output 0 is taken for its logits, and output 1 for its value"),
        (lambda a, v: [v[:, 0], a], "output 1 is taken for its logits, and output 0 for its value"),
        (lambda a, v: Heads(v, a), "'actor' is taken for its logits, and output 'critic' for"),
        (
            lambda a, v: {"probs": a.softmax(1), "top": a.amax(1), "logits": a, "value": v},
            "'logits' is taken for its logits, and output 'value' for",
        ),
    ],
)
def test_logits_and_a_value_in_any_form_learn_as_if_joined(form, words):
    expected = run(Agent(joined))[0].model
    assert not torch.equal(expected.critic.weight, Agent(joined).critic.weight)
    result, warned = run(Agent(form))
    assert_same(result.model, expected, atol=0)
    assert words in notes(Agent(form))
    assert ("no loss is taken of the policy's output 'probs'" in warned) == bool(warned)


@pytest.mark.parametrize("traced", [False, extra(True)])
def test_a_pair_learns_at_a_lag_resumes_and_plays(traced, tmp_path):
    def make(form):
        torch.manual_seed(1)
        return Agent(form) if traced else nn.Sequential(nn.Linear(6, 6), Agent(form))

    late = {"runtime.groups": 2, "schedule.lag": 2, "mixing.controller": "corrected"}
    run(make(pair), late | {"steps": 1}, run_dir=tmp_path)
    found = run(make(pair), late, run_dir=tmp_path, resume=True)[0].model
    assert_same(found, run(make(joined), late)[0].model, atol=1e-6)
    policy = decoupled.load_policy(tmp_path, make(pair), Countdown, greedy=True)
    logits, _ = found(torch.tensor([[2.0, 1, 0, 0, 0, 1]]))
    assert policy.act(np.array([2.0])) == logits.argmax()


def test_an_output_that_would_learn_nothing_is_named():
    assert "output 1; a value is learnt with" in run(Agent(pair), {"loss.kind": "reinforce"})[1]
    assert "softmax" in run(Agent(lambda a, v: (a.softmax(1), v)))[1]
    with pytest.raises(decoupled.InputError, match=r"shape \['batch', 3\].*holds \['batch', 1\]"):
        run(Agent(lambda a, v: (torch.distributions.Categorical(logits=a), v)))


class OverRows(nn.GRU):
    def __init__(self):
        super().__init__(8, 8)

    def forward(self, x):
        return super().forward(x)[0]


class WithinRows(OverRows):
    def forward(self, x):
        return super().forward(torch.stack([x, -x]))[-1]


class Carrying(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.hidden = nn.GRUCell(8, 8), torch.zeros(8)

    def forward(self, x):
        output = self.cell(x, self.hidden.expand_as(x))
        self.hidden = output[0].detach()
        return output


class Function(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


@pytest.mark.parametrize(
    ("middle", "words"),
    [(OverRows, "OverRows 'middle' mixes the rows"), (Carrying, "'middle.cell' keeps a state")],
)
def test_memory_is_refused_under_ppo_and_warned_of_under_reinforce(middle, words):
    model = Agent(pair, middle)
    nn.init.zeros_(model.actor.weight), nn.init.zeros_(model.critic.weight)
    with pytest.raises(decoupled.InputError, match=words):
        run(model)
    assert words in run(model, {"loss.kind": "reinforce"})[1]


@pytest.mark.parametrize(
    ("middle", "words"),
    [
        (nn.Dropout, "Dropout 'middle' draws at random"),
        (partial(nn.BatchNorm1d, 8), "BatchNorm1d 'middle' draws at random, or works differently"),
        (partial(Function, lambda x: x + torch.randn_like(x)), "forward draws at random"),
        (partial(Function, lambda x: 9 * (x - x.mean(0))), "forward mixes the rows"),
        # No trial on three rows can find this one.
        (partial(Function, lambda x: -x if len(x) > 4 else x), "look for dropout"),
    ],
)
def test_ratios_that_are_not_1_at_the_first_update_are_explained(middle, words):
    result, warned = run(Agent(pair, middle), {"optimiser.lr": 0, "loss.minibatches": 1})
    assert f"the KL is {result.metrics[0]['kl']:.2g}," in warned and words in warned


@pytest.mark.parametrize(
    "middle", [WithinRows, partial(nn.LayerNorm, 8), lambda: nn.Dropout().eval()]
)
def test_a_sound_policy_gets_no_warning(middle):
    late = {"schedule.lag": 2, "schedule.policy_lag": 1, "optimiser.lr": 0.1}
    assert run(Agent(pair, middle), late)[1] == ""


class Still(gym.Env):
    observation_space = spaces.Discrete(1)

    def __init__(self, action_space):
        self.action_space = action_space

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, float(action[0]), True, False, {}


@pytest.mark.parametrize(
    ("low", "high", "is_far"),
    [
        *[(30, 1000, True), (-50, 50, True), (20, np.inf, True), (0, 0.015625, True)],
        *[(-2, 2, False), (0, 1, False), (-np.inf, np.inf, False)],
    ],
)
def test_a_box_far_from_the_unit_box_is_warned_of(low, high, is_far):
    box = spaces.Box(np.float32([-1, low]), np.float32([1, high]))
    _, warned = run(nn.Linear(5, 5), {"steps": 1}, partial(Still, box))
    assert bool(warned) == is_far
    assert (f"bounds {low} and {high}" in warned and "RescaleAction" in warned) == is_far


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int16, np.uint32, np.uint64])
def test_a_spaces_integer_dtype_changes_nothing(dtype):
    """The sizes add up to more than 8 bits hold."""

    def interfaces(dtype):
        one = spaces.Discrete(100, start=20, dtype=dtype)
        many = spaces.MultiDiscrete([100, 90, 80], dtype, start=[20, 0, 3])
        observations = spaces.Dict(many=many, both=spaces.Tuple([one, many]))
        return Interface(observations, one), Interface(observations, many)

    def observation_in(dtype):
        many = np.array([119, 89, 3], dtype)
        return {"both": (dtype(119), many), "many": many}

    observation, plain = observation_in(dtype), observation_in(np.int64)
    sampled = np.array([[99]]), np.array([[99, 89, 0]])
    for ours, wide, drawn, action in zip(
        interfaces(dtype), interfaces(np.int64), sampled, [119, [119, 89, 3]], strict=True
    ):
        (found,) = ours.to_env(drawn)
        assert np.array(found).tolist() == action and ours.actions.contains(found)
        assert ours.inputs == wide.inputs
        flat = spaces.flatten(wide.observations, plain), spaces.flatten(wide.actions, action)
        assert ours.encode([observation], [found])[0, :-2].tolist() == np.hstack(flat).tolist()
        assert (ours.encode([observation], None) == wide.encode([observation], None)).all()
