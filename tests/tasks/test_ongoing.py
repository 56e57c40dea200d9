"""Rollouts of a fixed length, and the copy of the policy that plays them."""

import copy
import random

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.wrappers import FrameStackObservation, NormalizeObservation, NormalizeReward

from decoupled.checkpoint.folder import RunFolder
from decoupled.config import load_config
from decoupled.errors import InputError
from decoupled.pipeline import messages as m
from decoupled.studies.file import read_study
from decoupled.studies.grid import expand
from decoupled.tasks import ongoing
from decoupled.tasks.envs.lazy_seeding import LazySeeding
from decoupled.tasks.factory import make_task
from decoupled.tasks.task import Act, Acted
from tests.helpers import bits, extra, run_groups, small, train
from tests.tasks.test_ppo import ppo
from tests.toys import Countdown


class Walk(gym.Env):
    """Its place follows from all actions so far. It ends at random, unless it is `endless`."""

    observation_space, action_space = gym.spaces.Box(-np.inf, np.inf, (1,)), gym.spaces.Discrete(3)

    def __init__(self, endless=False, draws_at=None):
        self.endless, self.draws_at = endless, draws_at

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.time = self.np_random.normal(), 0
        return np.float32([self.place]), {}

    def step(self, action):
        self.time += 1
        self.place += action - 1 + (random.random() if self.time == self.draws_at else 0)
        chance = 1 if self.endless else self.np_random.random()
        return np.float32([self.place]), -abs(self.place), chance < 0.06, 0.06 < chance < 0.12, {}


def wrapped(limit=None, **kwargs):
    env = gym.wrappers.TimeLimit(Walk(**kwargs), limit) if limit else Walk(**kwargs)
    return FrameStackObservation(NormalizeReward(NormalizeObservation(env)), 3)


class Unrepeatable(Walk):
    noise = random.SystemRandom()

    def step(self, action):
        self.place += self.noise.random()
        return super().step(action)


class Hoarder(Countdown):
    episodes = 0

    def reset(self, **kwargs):
        self.episodes += 1
        return super().reset(**kwargs)

    def step(self, action):
        observation, _, *rest = super().step(action)
        return observation, float(self.episodes), *rest


def walking(env="wrapped", kwargs=None, **changes):
    return ppo(f"{__name__}:{env}", kwargs, **{"task__rollout": 4} | changes)


def played(task, step):
    """With equal logits, a value of 10 more than the countdown, and a memory that counts."""
    play, answer, learnt = task.play(step), None, []
    try:
        while True:
            request, answer = play.send(answer), ()
            if isinstance(request, Act):
                left, packing = request.batch.inputs.tensors[0][:, :1], request.batch.packing
                seen = packing.memory["a"]["seen"] if packing.memory else 0
                outputs = torch.cat([torch.zeros(len(left), 3), left + 10], 1)
                answer = Acted((outputs,), {"a": {"seen": seen * ~packing.begins + 1}})
            else:
                learnt.append(request.batch)
    except StopIteration as end:
        return learnt, end.value


def test_the_targets_bootstrap_at_a_time_limit_and_at_the_rollouts_end():
    settings = {"loss__discount": 0.5, "loss__gae": 1, "loss__epochs": 1, "loss__minibatches": 1}
    config = ppo("tests.tasks.test_ppo:limited", task__rollout=5, task__batch=12, **settings)
    (batch,), outcome = played(make_task(config), 0)
    left, begins = batch.inputs.tensors[0][:, 0].view(5, 12), batch.packing.begins.view(5, 12)
    (paid, so_far, beyond), lengths = torch.zeros(3, 5, 12), []
    for t, k in np.ndindex(5, 12):
        start = max(s for s in range(t + 1) if begins[s, k])
        length = min(int(left[start, k]), 3)
        steps = min(start + length, 5) - t
        paid[t, k], so_far[t, k] = 2 - 2 * 0.5**steps, 2 - 0.5 ** (t - start)
        beyond[t, k] = 0.5**steps * (left[t, k] - steps + 10) * (left[t, k] > steps)
        lengths += [length] * (t + 1 == start + length)
    returns = paid / so_far.square().mean().sqrt() + beyond
    torch.testing.assert_close(batch.targets.tree()["return"], returns.flatten())
    assert (outcome.samples, outcome.totals["env_steps"]) == (len(lengths), 60)
    assert outcome.metrics["score"] == pytest.approx(np.mean(lengths))


def test_an_episode_carries_on_with_its_memory_and_is_scored_when_it_ends():
    task = make_task(ppo(kwargs={"lengths": [7, 8]}, task__rollout=3, task__batch=6))
    (_, first), (batches, second), (_, third) = (played(task, step) for step in range(3))
    assert "score" not in first.metrics | second.metrics
    assert third.samples == 6 and 7 < third.metrics["score"] == third.metrics["length"] < 8
    for batch in batches:
        assert batch.packing.memory["a"]["seen"].tolist() == [3, 3, 3]
        assert set(batch.inputs.tensors[0][:3, 0].tolist()) <= {4, 5}
        assert not batch.packing.begins.any()


def timed():
    return gym.wrappers.TimeLimit(Countdown(lengths=[12]), 12)


def test_episodes_of_one_length_are_staggered_and_only_whole_ones_are_scored():
    task = make_task(walking("timed", task__batch=6, loss__epochs=1, loss__minibatches=1))
    for step in range(7):
        (batch,), outcome = played(task, step)
        if step >= 2:
            assert sorted(batch.inputs.tensors[0][:6, 0].tolist()) == [4, 4, 8, 8, 12, 12]
            assert batch.packing.begins.sum() == outcome.samples == 2
        assert outcome.metrics.get("score") == (12 if step >= 2 else None)


@pytest.mark.parametrize("acting", ["copy", "groups"])
@pytest.mark.parametrize("kind", ["recurrent", "gru", "lstm"])
def test_learning_sees_the_outputs_that_played_in_every_rollout(kind, acting):
    still = {"optimiser__lr": 0, "optimiser__head_lr": 0, "loss__clip": 1e-5, "model__layers": 2}
    _, rows = run_groups(walking(model__kind=kind, runtime__acting=acting, **still))
    assert [row["clipped"] for row in rows] == [0] * 6 and rows[-1]["samples"] > 5


@pytest.mark.parametrize("rollout", [0, 4])
@pytest.mark.parametrize(("lag", "policy_lag"), [(0, 0), (2, 1)])
def test_the_copy_plays_as_the_groups_would_and_no_time_step_crosses_a_link(
    rollout, lag, policy_lag
):
    def run(acting):
        def tap(group, peer, message):
            if isinstance(message, m.Inference) and message.batch.inputs.tensors:
                time_steps.append(message)

        time_steps, lags = [], {"schedule__lag": lag, "schedule__policy_lag": policy_lag}
        config = walking(task__rollout=rollout, runtime__acting=acting, steps=4, **lags)
        return [row["loss"] for row in run_groups(config, tap=tap)[1][1:]], len(time_steps)

    (on_copy, none), (in_groups, many) = run("auto"), run("groups")
    assert on_copy == in_groups and none == 0 < many


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kwargs", "changes"),
    [
        ({"draws_at": 6}, {"schedule__policy_lag": 1, "mixing__controller": "corrected"}),
        extra({"endless": True}, {"mixing__controller": "refreshed", "model__kind": "lstm"}),
        ({"endless": True, "limit": 13}, {"optimiser__kind": "Shampoo", "loss__immediate": 1}),
        extra({}, {"runtime__acting": "groups", "schedule__policy_lag": 2}),
    ],
)
def test_the_bits_are_the_same_in_every_runtime_and_after_a_resume(kwargs, changes, tmp_path):
    def config(**more):
        return walking("wrapped", kwargs, schedule__lag=2, **changes | more)

    expected = bits(config())
    assert bits(config(runtime__kind="zmq", task__workers=2)) == expected
    assert bits(config(runtime__kind="torch", checkpoint__every=1)) == expected
    for steps in (1, 2, 4):
        train(config(steps=steps), tmp_path, resume=True)
    summary = train(config(task__workers=3), tmp_path, resume=True)
    assert (summary["resumed_from_step"], summary["weights_sha256"]) == (4, expected)
    assert summary["env_steps"] == 6 * 4 * 5


def test_a_first_draw_from_a_global_generator_counts_no_observation_twice():
    config = walking("wrapped", {"draws_at": 6, "endless": True})
    task = make_task(config)
    run_groups(config, task=task)
    samples = task.statistics["1.NormalizeObservation.obs_rms"].samples
    assert samples == pytest.approx(5 * (1 + 6 * 4), abs=0.01)


def test_a_continuing_task_is_cut_only_by_a_cap_that_was_set():
    settings = {"task__rollout": 1100, "task__batch": 1, "loss__epochs": 1}
    for cap, lengths in [({}, []), ({"task__episode_cap": 1500}, [1500])]:
        task = make_task(ppo(kwargs={"lengths": [10**6]}, **settings | cap))
        outcomes = [played(task, step)[1] for step in range(2)]
        assert [each.metrics["length"] for each in outcomes if each.samples] == lengths


@pytest.mark.parametrize(
    ("env", "changes", "cause"),
    [
        ("Walk", {"task__batch": 6}, "are too long"),
        ("Walk", {"task__check_env": False}, "may not be played"),
        ("Unrepeatable", {}, "did not repeat"),
    ],
)
def test_episodes_that_cannot_be_rebuilt_begin_anew(env, changes, cause, tmp_path, monkeypatch):
    monkeypatch.setattr(ongoing, "MOST_REPLAYED", 40)
    train(walking(env, {"endless": True}, steps=2, **changes), tmp_path)
    with pytest.warns(UserWarning, match=f"episodes under way {cause}"):
        summary = train(walking(env, {"endless": True}, **changes), tmp_path, resume=True)
    assert (summary["status"], summary["final_score"]) == ("finished", None)
    assert not any("score" in row for row in RunFolder(tmp_path).metrics())


def test_an_environment_that_keeps_state_is_refused():
    task = make_task(walking("Hoarder"))
    with pytest.raises(InputError, match=r"keeps state.*Hoarder\.episodes"):
        for step in range(9):
            played(task, step)


def test_a_rollout_needs_ppo_unless_it_is_the_config_files_own():
    with pytest.raises(InputError, match=r"task\.rollout needs"):
        make_task(small("escape", task__rollout=4))
    assert load_config("popgym").task.rollout
    assert make_task(load_config("popgym", {"loss.kind": "reinforce"})).late_targets


@pytest.mark.slow
def test_sparsenet_remembers_across_rollouts():
    sizes = {"model__width": 16, "model__embedding": 8, "model__input_neurons": 8}
    sizes |= {"model__parents": 4, "task__batch": 32, "task__rollout": 5, "loss__entropy": 0.02}
    config = ppo("tests.toys:Recall", steps=80, optimiser__lr=0.01, schedule__lag=0, **sizes)
    scores = [row["score"] for row in run_groups(config)[1] if "score" in row]
    assert np.mean(scores[-5:]) > 0.9


@pytest.mark.parametrize("asked", [lambda s: s, lambda s: s[1]["a"], lambda s: copy.deepcopy(s)[0]])
def test_a_space_that_is_seeded_late_draws_as_one_that_is_seeded_at_once(asked):
    def make():
        inner = gym.spaces.Dict(a=gym.spaces.Box(0, 1, (2,)))
        return gym.spaces.Tuple([gym.spaces.Discrete(10**6), inner])

    late, at_once = make(), make()
    seeding = LazySeeding.of(late)
    for seed in (1, 2):
        seeding.seed(seed)
        at_once.seed(seed)
        for _ in range(2):
            assert repr(asked(late).sample()) == repr(asked(at_once).sample())


def test_a_study_may_sweep_the_groups_and_the_loss_of_popgym(tmp_path):
    grid = 'grid.runtime.groups = [2, 3]\ngrid.loss.kind = ["ppo", "reinforce"]'
    (tmp_path / "study.toml").write_text(f'config = "popgym"\n{grid}')
    configs = [entry.config for entry in expand(*read_study(str(tmp_path / "study.toml")), {})]
    assert {(c.runtime.groups, c.runtime.split) for c in configs} == {(2, ("head",)), (3, ())}
    assert {(c.loss.kind, c.task.rollout) for c in configs} == {("ppo", 64), ("reinforce", 0)}
