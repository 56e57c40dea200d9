"""Counting PyTorch operator calls. At this size, launches set a GPU's speed."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from decoupled.bench.plain import PlainTrainer
from decoupled.config import Config, changed
from decoupled.launcher.launch import launch
from decoupled.tasks.factory import make_task


class _Counter(TorchDispatchMode):
    """Views and bare allocations launch nothing, and are not counted."""

    calls = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.calls += not (
            func.is_view or "empty" in func.__name__ or "_unsafe_view" in func.__name__
        )
        return func(*args, **(kwargs or {}))


def calls_per_layer_and_step(config: Config, train: Callable[[Config], None]) -> int:
    """The difference that one more layer makes to one more step."""

    def calls(layers: int, steps: int) -> int:
        with _Counter() as counter:
            train(
                changed(config, {"model.layers": layers, "steps": steps, "runtime.kernel": "torch"})
            )
        return counter.calls

    return calls(3, 3) - calls(3, 2) - calls(2, 3) + calls(2, 2)


def train_ours(config: Config) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        launch(config, Path(scratch))


def train_plain(config: Config) -> None:
    task = make_task(config)
    trainer = PlainTrainer(config, task, torch.device("cpu"), compiled=False)
    for step in range(config.steps):
        trainer.step(step)
