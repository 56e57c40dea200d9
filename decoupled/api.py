"""`decoupled.train`: the user's own model and task, in any runtime."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from decoupled.config import load_config
from decoupled.config.factories import lending
from decoupled.config.keys import flatten
from decoupled.launcher.launch import default_folder, launch, under_torchrun
from decoupled.models.custom import as_sequential, load_weights
from decoupled.report.progress import ProgressCallback
from decoupled.tasks.episodes import Episodes
from decoupled.tasks.supervised import Supervised


@dataclass(frozen=True)
class Result:
    model: nn.Module  # a trained copy of the model, on the CPU
    metrics: list[dict[str, Any]]  # the lines of metrics.jsonl
    summary: dict[str, Any]  # summary.json
    run_dir: Path


def train(
    model: nn.Module | Iterable[nn.Module],
    task: Supervised | Episodes,
    settings: Mapping[str, Any] | None = None,
    *,
    run_dir: str | Path | None = None,
    resume: bool = False,
    progress: bool = True,
) -> Result:
    """Train a copy of `model`, an `nn.Sequential` or a list of modules, cut between them.

    `settings` takes the keys of a config, dotted or nested. Where a key takes `module:function`,
    it takes the function or class itself too.
    """
    modules = as_sequential(model)
    double = any(parameter.dtype is torch.float64 for parameter in modules.parameters())
    given = {"runtime.dtype": "float64" if double else "float32"} | flatten(settings or {})
    given |= {"model.kind": lambda: modules, "task.kind": lambda: task}
    with lending(given) as named:
        config = load_config(None, under_torchrun(named))
        path = Path(run_dir) if run_dir else default_folder("model")
        callback = ProgressCallback(config.steps) if progress else None
        folder = launch(config, path, resume=resume, callback=callback)
    trained = copy.deepcopy(modules).cpu()
    load_weights(trained, folder.weights())
    was_wrapped = len(modules) == 1 and modules[0] is model
    return Result(
        trained[0] if was_wrapped else trained, folder.metrics(), folder.summary(), folder.path
    )
