"""`decoupled.train`: the user's own model and task, or built-in ones, in any runtime."""

import atexit
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from decoupled.config import load_config
from decoupled.config.factories import lending
from decoupled.config.keys import flatten
from decoupled.errors import InputError
from decoupled.launcher.launch import default_folder, launch, under_torchrun
from decoupled.losses.parameters import PREFIX
from decoupled.pipeline.saving import LOSS_FILE
from decoupled.report.progress import ProgressCallback
from decoupled.splitting.custom import as_model
from decoupled.splitting.loading import trained_copy
from decoupled.standalone import model_of_run
from decoupled.tasks.episodes import Episodes
from decoupled.tasks.supervised import Supervised

_CALLS = count()  # every rank of torchrun counts alike


@dataclass(frozen=True)
class Result:
    """What `train` returns.

    Attributes:
        model: A trained copy of the model, of its own class, on the CPU. A built-in network
            comes as a module for inference, as from `load`.
        metrics: A dict for each step: the lines of metrics.jsonl.
        summary: The contents of summary.json.
        run_dir: The run's folder.
        loss_parameters: The trained values of the loss's own parameters, by their names in it.
    """

    model: nn.Module
    metrics: list[dict[str, Any]]
    summary: dict[str, Any]
    run_dir: Path
    loss_parameters: dict[str, Tensor] = field(default_factory=dict)


def train(
    model: nn.Module | Iterable[nn.Module] | str | None = None,
    task: Supervised | Episodes | None = None,
    settings: Mapping[str, Any] | None = None,
    *,
    config: str | Path | None = None,
    run_dir: str | Path | None = None,
    resume: bool = False,
    progress: bool = True,
    callbacks: Iterable[Callable[[dict[str, Any]], object]] = (),
) -> Result:
    """Train a copy of a model. Raises `KeyboardInterrupt` once an interrupted run is saved.

    Args:
        model: A module, or a list of modules to run in turn. It is left as it is. Or the name of
            a built-in network, as in `model.kind`. None is the one in `settings` or `config`.
        task: What to learn from. None is the one in `settings` or `config`.
        settings: The keys of a config, dotted or nested. Where a key takes `module:function`, it
            takes the function or class itself too.
        config: A shipped config's name or a TOML file, which the other arguments override.
        run_dir: Where checkpoints, metrics and weights go. By default a temporary folder, which
            lasts until this process exits.
        resume: Go on from the newest checkpoint in `run_dir`, if it has one.
        progress: Print the run's progress.
        callbacks: Each is called in this process with each row of the metrics. If one returns
            True, the run ends as finished.
    """
    own = None if model is None or isinstance(model, str) else as_model(model)
    observers = [callbacks] if callable(callbacks) else list(callbacks)
    if odd := [type(each).__name__ for each in observers if not callable(each)]:
        raise InputError(f"a callback is a function of a row of the metrics, not a {odd[0]}")
    given = _with_objects(flatten(settings or {}), model if own is None else own, task)
    for part in ("model", "task"):
        if config is None and f"{part}.kind" not in given:
            raise InputError(f"train needs a {part}, or a config or settings with {part}.kind")
    with lending(given) as named:
        resolved = load_config(config, under_torchrun(named), run_dir if resume else None)
        callback = ProgressCallback(resolved.steps) if progress else None
        with _folder(run_dir) as path:
            folder = launch(resolved, path, resume=resume, callback=callback, observers=observers)
        weights = folder.weights()
        trained = model_of_run(folder) if own is None else trained_copy(own, weights)
    learnt = {name.removeprefix(PREFIX): x for name, x in weights.get(LOSS_FILE, {}).items()}
    return Result(trained, folder.metrics(), folder.summary(), folder.path, learnt)


def _with_objects(
    settings: dict[str, Any], model: object, task: Supervised | Episodes | None
) -> dict[str, Any]:
    """The settings, with the model and the task as their `kind`s."""
    if isinstance(model, nn.Module):
        if any(parameter.dtype is torch.float64 for parameter in model.parameters()):
            settings = {"runtime.dtype": "float64"} | settings
        settings = settings | {"model.kind": lambda: model}
    elif model is not None:
        settings = settings | {"model.kind": model}
    if not isinstance(model, nn.Module) and isinstance(task, Episodes) and type(task.env) is str:
        # With both named, the run's folder stands on its own, as one from the command line does.
        return settings | {"task.kind": "episodes", "task.env": task.env}
    return settings if task is None else settings | {"task.kind": lambda: task}


@contextmanager
def _folder(run_dir: str | Path | None) -> Iterator[Path]:
    """A temporary folder is kept only if the run broke off with a checkpoint in it."""
    if run_dir:
        yield Path(run_dir).expanduser()
    elif dist.is_torchelastic_launched():
        yield from _folder_of_ranks()
    else:
        path = Path(tempfile.mkdtemp(prefix="decoupled-run-"))
        try:
            yield path
        except BaseException as error:
            if any(path.glob("checkpoints/step-*")):
                error.add_note(f"to go on, pass run_dir={str(path)!r} and resume=True")
            else:
                shutil.rmtree(path, ignore_errors=True)
            raise
        _at_exit(lambda: shutil.rmtree(path, ignore_errors=True))


def _folder_of_ranks() -> Iterator[Path]:
    """It stays the same through restarts, and the last rank to exit removes it."""
    usual, ranks = default_folder(f"model{next(_CALLS) or ''}"), int(os.environ["WORLD_SIZE"])
    if int(os.environ["LOCAL_WORLD_SIZE"]) < ranks:  # machines share no temporary folder
        yield usual
        return
    path = Path(tempfile.gettempdir(), f"decoupled-{usual.name}")
    path.mkdir(mode=0o700, exist_ok=True)
    if path.is_symlink() or path.stat().st_uid != os.getuid():
        raise InputError(f"{path} belongs to someone else; give a run_dir")
    yield path
    attempt = f".left-{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}"

    def leave() -> None:
        (path / f"{attempt}-{os.environ['RANK']}").touch()
        if len(list(path.glob(f"{attempt}-*"))) == ranks:
            shutil.rmtree(path, ignore_errors=True)

    _at_exit(leave)


def _at_exit(function: Callable[[], None]) -> None:
    """Of this process, and not of one forked from it."""
    pid = os.getpid()
    atexit.register(lambda: function() if os.getpid() == pid else None)
