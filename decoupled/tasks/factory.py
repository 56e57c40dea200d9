"""The task that a config names."""

from decoupled.config import Config, changed, import_factory
from decoupled.errors import InputError
from decoupled.tasks.bandit import Bandit
from decoupled.tasks.data.images import load_images
from decoupled.tasks.episodes import Episodes, EpisodeTask
from decoupled.tasks.supervised import Supervised, SupervisedTask
from decoupled.tasks.task import Task


def make_task(config: Config) -> Task:
    kind = config.task.kind
    if kind == "episodes":
        return EpisodeTask(config)
    if ":" not in kind:
        train, test = load_images(config.task)
        if kind == "bandit":
            return Bandit(config, train, test)
        return SupervisedTask(config, Supervised(train, test=test), int(train.labels.max()) + 1)
    given = import_factory(kind, "task.kind")()
    if isinstance(given, Supervised):
        return SupervisedTask(config, given)
    if isinstance(given, Episodes) and isinstance(given.env, str):
        return EpisodeTask(changed(config, {"task.env": given.env}))
    if isinstance(given, Episodes) and callable(given.env):
        return EpisodeTask(config, given.env)
    raise InputError(f"a task is decoupled.Supervised or decoupled.Episodes, not {given!r:.80}")
