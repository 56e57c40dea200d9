"""Environments that are not separate, stateless or polite."""

import inspect
import random
import traceback
from contextlib import closing
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.wrappers import NormalizeObservation, NormalizeReward, RecordEpisodeStatistics

from decoupled.capture.generators import Globals
from decoupled.config.sections.task import TaskConfig
from decoupled.errors import FatalError, InputError, RunError
from decoupled.tasks.envs.factory import make_env
from decoupled.tasks.envs.instance import Instance
from decoupled.tasks.envs.spaces import Interface
from decoupled.tasks.envs.statistics import from_tensors, merged, to_tensors
from decoupled.tasks.envs.vector import LocalEnvironments
from decoupled.tasks.envs.workers import WorkerEnvironments

SEEDS = np.array([11, 5000, 72, 900])
in_and_out_of_process = pytest.mark.parametrize("workers", [0, 2])


class Walk(gym.Env):
    """Shows random numbers for 3 to 5 steps, and pays the number plus the action."""

    observation_space, action_space = spaces.Box(-9, 9, (2,)), spaces.Box(-1, 1, (1,))

    def draw(self):
        return self.np_random.uniform(2, 6, 2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.left = 3 + seed % 3
        return self.draw(), {}

    def step(self, action):
        self.left -= 1
        shown = self.draw()
        return shown, float(shown[0] + action[0]), self.left == 0, False, {}


def drawing(draw):
    return type("Drawing", (Walk,), {"draw": draw})


def environments(factory, workers=0, check=True):
    make = partial(make_env, TaskConfig(), factory)
    env = make()
    local = partial(
        LocalEnvironments, make, Interface(env.observation_space, env.action_space), check
    )
    return closing(WorkerEnvironments(local, workers, 10) if workers else local())


def play(envs, seeds=SEEDS, statistics=None, frozen=False):
    """Each episode's rows of inputs and reward, and what it added to the statistics."""
    rows = [[[*inputs, 0]] for inputs in envs.reset(0, seeds, statistics, frozen)]
    live = np.arange(len(seeds))
    while len(live):
        stepped = envs.step(0, live, np.full((len(live), 1), 0.5, np.float32))
        for k, inputs, reward in zip(live, stepped.inputs, stepped.reward, strict=True):
            rows[k].append([*inputs, reward])
        live = live[~stepped.terminated]
    return rows, envs.release(0)


def episodes(factory, workers=0, seeds=SEEDS, check=True):
    with environments(factory, workers, check) as envs:
        return play(envs, seeds)[0]


class OwnGenerators(Walk):
    goals = spaces.Dict({"goal": spaces.Discrete(1000)})

    def __init__(self):
        self.modern, self.legacy = np.random.default_rng(), np.random.RandomState()
        self.python, self.torch = random.Random(), torch.Generator()

    def draw(self):
        numbers = self.modern.random(), self.legacy.rand(), self.python.random()
        return [sum(numbers) + torch.rand((), generator=self.torch), self.goals.sample()["goal"]]


class ForgetsItsSeed(Walk):
    def reset(self, *, seed=None, options=None):
        self.left = 3
        return self.draw(), {}


class DrawsAtBirth(Walk):
    def __init__(self):
        self.offset = np.random.rand() + random.random()

    def draw(self):
        return super().draw() + self.offset


@pytest.mark.parametrize(
    "factory",
    [
        drawing(lambda env: np.random.randn(2)),
        drawing(lambda env: [random.random(), 0]),
        drawing(lambda env: torch.rand(2).numpy()),
        drawing(lambda env: np.random.rand(2) if env.left == 1 else Walk.draw(env)),
        drawing(lambda env: env.observation_space.sample() + env.action_space.sample()),
        OwnGenerators,
        ForgetsItsSeed,
        DrawsAtBirth,
    ],
)
def test_an_episode_follows_from_its_seed_whatever_it_draws_from(factory):
    before = Globals()
    together = episodes(factory)
    assert not before.were_used()
    assert together == [episodes(factory, seeds=seed[None])[0] for seed in SEEDS]
    assert together == episodes(factory, workers=3) == episodes(factory, check=False)
    assert len({tuple(episode[-2]) for episode in together}) == len(SEEDS)


@pytest.mark.parametrize("bits", [np.random.MT19937, np.random.PCG64])
def test_every_draw_from_a_global_generator_is_noticed(bits):
    """Every second normal number is a spare one, and the Twister renews its words every 624."""
    usual = np.random.get_bit_generator()
    np.random.set_bit_generator(bits(0))
    try:
        for draw in [np.random.randn, np.random.rand, random.random, lambda: torch.rand(1)] * 200:
            before = Globals()
            assert not before.were_used()
            draw()
            assert before.were_used()
    finally:
        np.random.set_bit_generator(usual)


def test_steps_that_draw_nothing_global_seed_nothing(monkeypatch):
    with environments(Walk) as envs:
        envs.reset(0, SEEDS, None, False)
        monkeypatch.setattr(Globals, "seed", None)
        assert envs.step(0, np.arange(4), np.zeros((4, 1))).reward.shape == (4,)


def test_arrays_that_an_environment_reuses_or_writes_to_change_nothing():
    class Rude(Walk):
        shown, paid = np.zeros(2), np.zeros(1)

        def draw(self):
            self.shown[:] = super().draw()
            return self.shown

        def step(self, action):
            shown, self.paid[0], *rest = super().step(action)
            action *= -1
            return shown, self.paid, *rest

    assert episodes(Rude) == episodes(Walk)


def test_each_environment_gets_arguments_of_its_own():
    def greedy(levels):
        levels.pop()
        return Walk()

    settings = TaskConfig(env_kwargs={"levels": [1]})
    make_env(settings, greedy)
    assert settings.env_kwargs == {"levels": [1]}


@in_and_out_of_process
@pytest.mark.parametrize("wrap", [lambda env: env, RecordEpisodeStatistics])
def test_one_object_for_all_episodes_is_refused(wrap, workers):
    only = Walk()
    with pytest.raises(InputError, match="the same Walk twice"):
        episodes(lambda: wrap(only), workers, SEEDS[:2])


def test_a_simulator_that_all_copies_share_is_refused_by_name():
    class Client(Walk):
        world = {}  # noqa: RUF012

        def reset(self, *, seed=None, options=None):
            self.world["time"] = 0
            return super().reset(seed=seed)

        def draw(self):
            self.world["time"] += 1
            return [self.world["time"], 0]

    with pytest.raises(InputError, match=r"share or keep \(Client\.world\)"):
        episodes(Client)


class Curriculum(gym.RewardWrapper):
    def __init__(self, patience):
        super().__init__(Walk())
        self.patience, self.rewards_seen = patience, 0

    def reward(self, reward):
        self.rewards_seen += 1
        return reward + self.rewards_seen // self.patience


@in_and_out_of_process
@pytest.mark.parametrize("patience", [1, 40])
def test_state_that_outlives_an_episode_is_refused_by_name(patience, workers):
    refused = pytest.raises(InputError, match=r"earlier episodes \(Curriculum\.rewards_seen\)")
    with environments(partial(Curriculum, patience), workers) as envs, refused:
        for _ in range(16):
            play(envs)


def test_harmless_state_and_unchecked_state_are_let_through():
    with environments(lambda: RecordEpisodeStatistics(Walk())) as envs:
        assert [play(envs)[0] for _ in range(4)] == [episodes(Walk)] * 4
    assert episodes(partial(Curriculum, 1), check=False) != episodes(Walk)


def test_an_environment_that_ignores_every_seed_gets_a_warning():
    with pytest.warns(UserWarning, match="cannot be repeated"):
        episodes(drawing(lambda env: np.random.default_rng().random(2)))


def normalised():
    return NormalizeReward(NormalizeObservation(Walk()), gamma=0.5)


def statistics_after_a_batch(workers=0):
    with environments(normalised, workers) as envs:
        return merged(Instance(normalised()).initial_statistics(), play(envs)[1])


def test_running_statistics_are_those_of_all_episodes_for_any_workers():
    raw = [np.array(episode) for episode in episodes(Walk)]
    shown = np.concatenate(raw)[:, :2]
    returns = []
    for episode in raw:
        total = 0
        for reward in episode[1:-1, -1]:
            returns.append(total := total / 2 + reward)
        returns.append(episode[-1, -1])  # the wrapper drops the sum at the last step
    statistics = statistics_after_a_batch()
    for moments, samples in zip(statistics.values(), (shown, np.array(returns)), strict=True):
        expected = len(samples), samples.mean(0), samples.var(0)
        for found, right in zip(moments, expected, strict=True):
            np.testing.assert_allclose(found, right, rtol=1e-3)
    np.testing.assert_equal(statistics_after_a_batch(workers=3), statistics)
    np.testing.assert_equal(from_tensors(to_tensors(statistics)), statistics)


@in_and_out_of_process
def test_frozen_statistics_are_applied_and_left_alone(workers):
    statistics = statistics_after_a_batch()
    with environments(normalised, workers) as envs:
        rows, seen = play(envs, statistics=statistics, frozen=True)
    found, raw = np.concatenate(rows), np.concatenate(episodes(Walk))
    shown, paid = statistics.values()
    expected = (raw[:, :2] - shown.mean) / shown.variance**0.5
    np.testing.assert_allclose(found[:, :2], expected, atol=1e-5)
    np.testing.assert_allclose(found[:, -1], raw[:, -1] / paid.variance**0.5, rtol=1e-6)
    assert seen == [{}] * len(SEEDS)


def test_statistics_of_other_wrappers_are_refused():
    with environments(Walk) as envs, pytest.raises(InputError, match="NormalizeReward"):
        play(envs, statistics=statistics_after_a_batch())


@pytest.mark.parametrize(
    ("result", "words"),
    [
        (([0, np.nan], 0.0, False, False, {}), "observation that is NaN"),
        (([0, 1e99], 0.0, False, False, {}), "observation that is NaN or infinite"),
        (([0, 0], np.inf, False, False, {}), "reward that is NaN or infinite"),
        (([0, 0], np.ones(2), False, False, {}), "one reward"),
        (([0, 0], None, False, False, {}), "one reward"),
        (([0, 0], 0.0, False, {}), "terminated, truncated"),
        (([0, 0, 0], 0.0, False, False, {}), "outside its space"),
    ],
)
@pytest.mark.filterwarnings("ignore:overflow")
def test_a_step_that_gives_nonsense_is_named(result, words):
    with pytest.raises(FatalError, match=words):
        episodes(type("Broken", (Walk,), {"step": lambda env, action: result}))


class Buggy(Walk):
    def step(self, action):
        try:
            np.linalg.inv(np.zeros((2, 2)))
        except ValueError as error:
            raise KeyError("no way back") from error


@in_and_out_of_process
def test_an_error_keeps_its_place_and_its_causes(workers):
    with pytest.raises(RunError) as caught:
        episodes(Buggy, workers)
    first = inspect.getsourcelines(Buggy.step)[1]
    assert str(caught.value).endswith(
        f"step raised KeyError: 'no way back' ({__file__}, line {first + 4}), "
        f"from LinAlgError: Singular matrix ({__file__}, line {first + 2})"
    )
    assert "np.linalg.inv(np.zeros" in "".join(traceback.format_exception(caught.value))


def test_workers_close_their_environments(tmp_path):
    class Tidy(Walk):
        def close(self):
            (tmp_path / str(self.np_random_seed)).touch()

    episodes(Tidy, workers=2, check=False)
    assert {int(path.name) for path in tmp_path.iterdir()} == set(SEEDS)


@pytest.mark.parametrize(
    ("space", "sampled", "action"),
    [
        (spaces.Box(-3, 3, (4,), np.int64), [-0.6, 0.6, 1.9, 7], [-1, 1, 2, 3]),
        (spaces.Box(0, 255, (2,), np.uint8), [-4.0, 300.0], [0, 255]),
        (spaces.Box(0, 1, (2,), bool), [0.2, 0.8], [False, True]),
        (spaces.Box(-np.inf, -1, (1,)), [3.0], [-1]),
        (spaces.MultiBinary((2, 2)), [1, 0, 0, 1], [[1, 0], [0, 1]]),
        (spaces.MultiDiscrete([[2], [3]], start=[[5], [-1]]), [1, 0], [[6], [-1]]),
        (spaces.Discrete(3, start=4), [2], 6),
    ],
)
def test_actions_reach_the_environment_in_its_own_form(space, sampled, action):
    interface = Interface(spaces.Discrete(1), space)
    (found,) = interface.to_env(np.array([sampled]))
    assert space.contains(found) and np.array(found).tolist() == action
    assert interface.encode([0], [found])[0, 1:-2].tolist() == list(spaces.flatten(space, found))
    assert np.isfinite(interface.encode([0], None)).all()


@pytest.mark.parametrize("name", ["Stroll-v2", "Stroll", "park/Amble-v0"])
def test_an_id_may_name_a_module_in_the_working_folder(name, tmp_path, monkeypatch):
    module = f"walks_{len(name)}"
    (tmp_path / f"{module}.py").write_text(
        "import gymnasium\n"
        f"gymnasium.register('Stroll-v2', '{__name__}:Walk')\n"
        f"gymnasium.register('park/Amble-v0', '{__name__}:Walk')\n"
    )
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / "elsewhere")
    try:
        assert type(make_env(TaskConfig(env=f"{module}:{name}")).unwrapped) is Walk
        with pytest.raises(InputError, match="Strol"):
            make_env(TaskConfig(env=f"{module}:Strol"))
    finally:
        del gym.registry["Stroll-v2"], gym.registry["park/Amble-v0"]
