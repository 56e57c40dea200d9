"""Scoring a finished run's weights on draws or episodes that training never saw."""

import math
from collections.abc import Iterator
from contextlib import closing
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats

from decoupled.blocks.stash import Stash
from decoupled.checkpoint.folder import RunFolder
from decoupled.config import changed
from decoupled.config.keys import Settings
from decoupled.errors import InputError
from decoupled.launcher.devices import device_of, prepare_process
from decoupled.launcher.memory import check_samples
from decoupled.launcher.offline import play_through, trained_blocks
from decoupled.losses.loss import Scores
from decoupled.pipeline.coordinator import TASK_FILE
from decoupled.pipeline.job import make_job
from decoupled.pipeline.saving import LOSS_FILE
from decoupled.report.animation import maze_frame, save_animation
from decoupled.tasks.envs.vector import LocalEnvironments
from decoupled.tasks.episodes import EpisodeTask
from decoupled.tasks.factory import make_task
from decoupled.tasks.task import Play
from decoupled.tensors import map_tensors

_PURPOSE = "fresh"


class Score(NamedTuple):
    mean: float
    low: float
    high: float
    samples: int


class Evaluator:
    def __init__(self, path: Path, changes: Settings, greedy: bool = False) -> None:
        """With `greedy`, a policy takes its likeliest action, and otherwise draws one."""
        folder = RunFolder(path)
        self._config = config = folder.config({"runtime.device": "auto"} | changes)
        self._task, self._device = make_task(config), device_of(config.runtime, 0)
        self._greedy = greedy
        if isinstance(self._task, EpisodeTask):
            self._task.load(folder.weights(lambda _: None).get(TASK_FILE, {}))
        elif greedy:
            raise InputError("--greedy needs a run on episodes")
        job = make_job(config, self._task)
        self._blocks, self._loss = trained_blocks(folder, job, self._device), job.loss(self._device)
        if self._loss.weights:
            learnt = folder.weights(lambda _: None).get(LOSS_FILE, {})
            self._loss.weights.values |= {k: v.to(self._device) for k, v in learnt.items()}
        prepare_process(config.runtime.threads)

    def score(self, samples: int | None = None) -> Score:
        """With a 95% interval: Wilson's for successes, else Student's."""
        samples = samples or (10_000 if self._task.evaluates else 200)
        check_samples(self._task, samples, "--samples")
        with closing(self._task):
            parts = list(self._scores(samples))
        fields = (torch.cat(field)[:samples] for field in zip(*parts, strict=True))
        scores, weights, _ = (field.double().numpy() for field in fields)
        n, mean = len(scores), float(np.average(scores, weights=weights))
        if np.isin(scores, (0, 1)).all() and not np.ptp(weights):
            low, high = stats.binomtest(int(scores.sum()), n).proportion_ci(method="wilson")
            return Score(mean, low, high, n)
        half = math.inf
        if n > 1:
            error = np.linalg.norm(weights * (scores - mean)) / weights.sum() * (n / (n - 1)) ** 0.5
            half = stats.t.ppf(0.975, n - 1) * error
        return Score(mean, mean - half, mean + half, n)

    def animate(self, path: Path) -> None:
        task = make_task(changed(self._config, {"task.batch": 1, "task.workers": 0}))
        if not (isinstance(task, EpisodeTask) and task.is_maze):
            raise InputError("--animation needs a run on a labyrinth")
        assert isinstance(self._task, EpisodeTask)
        task.load(self._task.export())
        environments, frames = task.environments, []
        assert isinstance(environments, LocalEnvironments)

        def filmed(play: Play) -> Play:
            seen, maze = next(play), environments.batches[0][0].unwrapped
            try:
                while True:
                    frames.append(maze_frame(maze))
                    seen = play.send((yield seen))
            except StopIteration as end:
                frames.append(maze_frame(maze))
                return end.value

        episode = filmed(task.perform(0, _PURPOSE, self._greedy))
        play_through(episode, [Stash(self._blocks, 0, training=False)])
        save_animation(frames, path)

    def _scores(self, samples: int) -> Iterator[Scores]:
        task, numbers = self._task, count()
        for trial in task.trials(0, samples, _PURPOSE):
            stash = Stash(self._blocks, next(numbers), training=False)
            trial = map_tensors(lambda tensor: tensor.to(self._device), trial)
            assert trial.targets is not None
            with torch.no_grad():
                scores = self._loss.score(stash.forward(trial.inputs.tensors), trial.targets.tree())
            yield Scores(*(field.cpu() for field in scores))
        if isinstance(task, EpisodeTask):
            for batch in range(math.ceil(samples / self._config.task.batch)):
                stash = Stash(self._blocks, batch, training=False)
                outcome = play_through(task.perform(batch, _PURPOSE, self._greedy), [stash])
                assert outcome.scores is not None
                yield Scores(outcome.scores, *torch.ones(2, len(outcome.scores)))
