"""The task that a config names."""

from operator import attrgetter

import torch

from decoupled.config import Config, changed, import_factory
from decoupled.config.editions import PPO_ONLY
from decoupled.config.registry import TASKS, look_up
from decoupled.errors import InputError
from decoupled.splitting.custom import model_from_factory
from decoupled.tasks.envs.factory import EnvFactory
from decoupled.tasks.episodes import Episodes, EpisodeSettings, EpisodeTask, ReinforceTask
from decoupled.tasks.ppo import PPOTask
from decoupled.tasks.supervised import Facts, Supervised, supervised_task
from decoupled.tasks.task import Task


def make_task(config: Config, resumed: Facts | None = None) -> Task:
    """`resumed` is the fingerprint of the task of a run that is to go on."""
    task = _named_task(config, resumed)
    if config.loss.is_ppo and not isinstance(task, EpisodeTask):
        raise InputError("PPO learns only episodes; for this task, set loss.kind to reinforce")
    return task


def _named_task(config: Config, resumed: Facts | None) -> Task:
    if config.task.kind in TASKS:
        return look_up(TASKS, config.task.kind, "task.kind")(config)
    given = import_factory(config.task.kind, "task.kind")()
    if isinstance(given, Supervised):
        return supervised_task(config, given, resumed=resumed)
    if isinstance(given, Episodes) and isinstance(given.env, str):
        return episode_task(changed(config, {"task.env": given.env}))
    if isinstance(given, Episodes) and callable(given.env):
        return episode_task(config, given.env)
    raise InputError(f"a task is decoupled.Supervised or decoupled.Episodes, not {given!r:.80}")


def episode_task(config: Config, factory: EnvFactory | None = None) -> EpisodeTask:
    for key in PPO_ONLY:
        if attrgetter(key)(config) and not config.loss.is_ppo:
            raise InputError(f"{key} needs loss.kind = 'ppo'; set it to 0")
    settings = EpisodeSettings(
        config.task,
        config.loss,
        config.seed,
        getattr(torch, config.runtime.dtype),
        config.mixing.padded,
        config.schedule.policy_lag,
        config.runtime.precision == "bf16" or config.runtime.wire != Config.runtime.wire,
        config.recovery.timeout,
    )
    kind = PPOTask if config.loss.is_ppo else ReinforceTask
    return kind(settings, factory, model_from_factory(config.model.kind, config.seed))
