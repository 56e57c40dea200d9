"""A trained policy, stepped in the user's own loop."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from decoupled.blocks.block import Block
from decoupled.blocks.stash import Stash
from decoupled.checkpoint.folder import RunFolder
from decoupled.config.factories import is_lent, lending
from decoupled.errors import InputError
from decoupled.launcher.offline import trained_blocks
from decoupled.pipeline.coordinator import TASK_FILE
from decoupled.pipeline.job import make_job
from decoupled.standalone import BuiltIn, for_inference
from decoupled.tasks.envs.factory import Env, EnvFactory
from decoupled.tasks.envs.instance import Instance
from decoupled.tasks.episodes import Episodes, EpisodeTask
from decoupled.tasks.factory import make_task


class Policy:
    """Plays one episode at a time, on the CPU. `load_policy` makes it.

    Its memory is the network's recurrent state and the last action, which `reset` clears.
    """

    def __init__(self, task: EpisodeTask, blocks: list[Block], greedy: bool, seed: int) -> None:
        self.greedy = greedy
        self._task, self._blocks, self._draws = task, blocks, np.random.default_rng(seed)
        self.reset()

    def reset(self) -> None:
        """Call this whenever the environment is reset."""
        self._stash = Stash(self._blocks, 0, training=False)
        self._last: np.ndarray | None = None

    def act(self, observation: Any) -> Any:
        """The action for an observation, both in the environment's own form."""
        interface = self._task.interface
        before = None if self._last is None else interface.to_env(self._last)
        inputs = torch.from_numpy(interface.encode([observation], before))
        with torch.no_grad():
            outputs = self._stash.forward((inputs.to(self._task.settings.dtype),))
        logits = self._task.read_out(outputs).numpy()
        self._last = self._task.choose(logits, None if self.greedy else self._draws)
        return interface.to_env(self._last)[0]

    def make_env(self, **kwargs: Any) -> Env:
        """The run's environment, made with `kwargs` too, and passed through `prepare`."""
        return self.prepare(self._task.make_env(**kwargs))

    def prepare(self, env: Env) -> Env:
        """Give wrappers such as NormalizeObservation the run's statistics, frozen, in place."""
        Instance(env).load(self._task.statistics, frozen=True)
        return env


def load_policy(
    run_dir: str | Path,
    model: nn.Module | Iterable[nn.Module] | str | None = None,
    env: str | EnvFactory | None = None,
    *,
    greedy: bool = False,
    seed: int = 0,
) -> Policy:
    """The policy of a finished run on episodes.

    A run that `decoupled.train` made of the user's own `model` needs that again (of any weights;
    it is left alone), and its `env` (an id or a factory). A built-in network needs no `model`, and
    `env` only if that was a factory. `greedy` takes the likeliest action; otherwise actions are
    drawn, from `seed`.
    """
    folder = RunFolder(Path(run_dir).expanduser())
    saved = folder.config()
    given = for_inference(saved)
    if ":" not in saved.model.kind:
        if not (model is None or model == saved.model.kind or isinstance(model, BuiltIn)):
            raise InputError(f"this run trained the built-in {saved.model.kind!r}; give no `model`")
    elif isinstance(model, str):
        given["model.kind"] = model
    elif model is not None:
        modules = model if isinstance(model, nn.Module) else list(model)
        given["model.kind"] = lambda: modules
    if env is not None:
        given["task.kind"] = lambda: Episodes(env)
    for argument, key, kind in (
        ("model", "model.kind", saved.model.kind),
        ("env", "task.kind", saved.task.kind),
    ):
        if is_lent(kind) and key not in given:
            raise InputError(f"this run was made by decoupled.train, so give its `{argument}` too")
    with lending(given) as named:
        config = folder.config(named)
        task = make_task(config)
        if not isinstance(task, EpisodeTask):
            raise InputError(f"{folder.path} was not trained on episodes, so it has no policy")
        blocks = trained_blocks(folder, make_job(config, task), torch.device("cpu"))
    task.load(folder.weights().get(TASK_FILE, {}))
    return Policy(task, blocks, greedy, seed)
