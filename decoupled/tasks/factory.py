"""The task that a config names."""

from decoupled.config import Config, changed, import_factory
from decoupled.config.registry import TASKS, look_up
from decoupled.errors import InputError
from decoupled.tasks.episodes import Episodes, EpisodeTask
from decoupled.tasks.supervised import Supervised, SupervisedTask
from decoupled.tasks.task import Task


def make_task(config: Config) -> Task:
    if config.task.kind in TASKS:
        return look_up(TASKS, config.task.kind, "task.kind")(config)
    given = import_factory(config.task.kind, "task.kind")()
    if isinstance(given, Supervised):
        return SupervisedTask(config, given)
    if isinstance(given, Episodes) and isinstance(given.env, str):
        return EpisodeTask(changed(config, {"task.env": given.env}))
    if isinstance(given, Episodes) and callable(given.env):
        return EpisodeTask(config, given.env)
    raise InputError(f"a task is decoupled.Supervised or decoupled.Episodes, not {given!r:.80}")
