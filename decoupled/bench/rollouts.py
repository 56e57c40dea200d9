"""Environment steps a second in training, beside the bare environment's and over slow links."""

import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from decoupled.bench.benchmarks import Benchmark, Figures
from decoupled.config import Config, changed
from decoupled.errors import InputError
from decoupled.launcher.launch import launch
from decoupled.tasks.episodes import EpisodeTask
from decoupled.tasks.factory import make_task

_WARM_UP = 3  # steps
_BARE_STEPS = 100_000


def comparisons(config: Config) -> Iterator[tuple[str, dict[str, Benchmark]]]:
    task = make_task(config)
    if not isinstance(task, EpisodeTask) or config.steps <= _WARM_UP:
        raise InputError(f"`rollouts` needs a config with episodes, and over {_WARM_UP} steps")
    name, alone = task.describe()["env"], changed(config, {"runtime.kind": "sim"})
    yield f"{name} on one core", {"bare environment": _bare(task), "training": _training(alone)}
    links = {
        f"{ms} ms a link": _training(
            changed(config, {"runtime.kind": "zmq", "emulate.link_ms": ms})
        )
        for ms in (0, 50)
    }
    yield f"{name} over zmq", links


def _bare(task: EpisodeTask) -> Benchmark:
    """One environment in a plain loop, on random actions that were drawn beforehand."""

    def turn() -> Figures:
        with closing(task.make_env()) as env:
            env.reset(seed=0)
            actions = [env.action_space.sample() for _ in range(_BARE_STEPS)]
            start = time.perf_counter()
            for action in actions:
                _, _, terminated, truncated, _ = env.step(action)
                if terminated or truncated:
                    env.reset()
            return _rate(_BARE_STEPS, time.perf_counter() - start)

    return Benchmark(turn)


def _training(config: Config) -> Benchmark:
    """Playing and learning together."""

    def turn() -> Figures:
        with tempfile.TemporaryDirectory() as scratch:
            rows = launch(config, Path(scratch)).metrics()
        first, last = rows[_WARM_UP - 1], rows[-1]
        return _rate(last["env_steps"] - first["env_steps"], last["seconds"] - first["seconds"])

    return Benchmark(turn)


def _rate(steps: int, seconds: float) -> Figures:
    return {"µs": 1e6 * seconds / steps, "env steps/s": steps / seconds}
