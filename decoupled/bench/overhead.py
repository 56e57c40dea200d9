"""What the trainer adds to a well-known model: one group in one process, against a plain loop."""

import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from decoupled.bench.benchmarks import Benchmark, Figures
from decoupled.capture.copying import copy_model
from decoupled.config import Config, changed, load_config
from decoupled.config.factories import lending
from decoupled.config.keys import Settings
from decoupled.launcher.devices import device_of, prepare_process
from decoupled.launcher.launch import launch
from decoupled.seeds import generator, seeded_torch
from decoupled.tasks.supervised import Supervised

Case = tuple[nn.Module, TensorDataset, Callable[[Any, Tensor], Tensor]]
_WARM_UP, _STEPS = 3, 12
_SETTINGS = {
    "steps": _STEPS,
    "runtime.kind": "sim",
    "runtime.groups": 1,
    "runtime.loss_device": "group",
    "schedule.lag": 0,
    "mixing.controller": "none",
    "checkpoint.every": 0,
    "task.eval_every": 10**9,
    "task.eval_samples": 1,
}


def comparisons(changes: Settings) -> Iterator[tuple[str, dict[str, Benchmark]]]:
    """Each model whose library is installed."""
    cases = [
        ("torchvision", "ResNet-18, on 16 images of 32 x 32", _resnet, 16),
        ("transformers", "GPT-2 (4 layers of width 256), on 4 x 64 tokens", _gpt2, 4),
    ]
    for library, title, make, batch in cases:
        if find_spec(library):
            config = load_config(None, {"task.batch": batch} | changes | _SETTINGS)
            with seeded_torch(generator(config.seed, "overhead")):
                case = make(config.task.batch * _STEPS)
            loops = {"plain loop, fused Adam": _plain, "one group": _ours}
            yield title, {k: Benchmark(partial(loop, config, *case)) for k, loop in loops.items()}


class _Clock:
    """Reads the time in the loss, which both loops call once in each step."""

    def __init__(self, loss: Callable[[Any, Tensor], Tensor]) -> None:
        self._loss = loss
        self._times: list[tuple[float, float]] = []

    def loss(self, output: Any, targets: Tensor) -> Tensor:
        if torch.is_grad_enabled():
            if targets.is_cuda:
                torch.cuda.synchronize(targets.device)
            self._times.append((time.perf_counter(), time.process_time()))
        return self._loss(output, targets)

    def figures(self) -> Figures:
        first, *_, last = times = self._times[-(_STEPS - _WARM_UP) :]
        wall, cpu = (1000 * (b - a) / (len(times) - 1) for a, b in zip(first, last, strict=True))
        return {"ms": wall, "CPU ms": cpu}


def _ours(config: Config, model: nn.Module, data: TensorDataset, loss: Any) -> Figures:
    clock = _Clock(loss)
    task = Supervised(data, lambda *pair: clock.loss(*pair), score=lambda *_: 0.0)
    given = {"model.kind": lambda: model, "task.kind": lambda: task}
    with lending(given) as named, tempfile.TemporaryDirectory() as scratch:
        launch(changed(config, named), Path(scratch))
    return clock.figures()


def _plain(config: Config, model: nn.Module, data: TensorDataset, loss: Any) -> Figures:
    device, clock = device_of(config.runtime, 0), _Clock(loss)
    prepare_process(config.runtime.threads)
    model = copy_model(model).to(device)
    optimiser = torch.optim.Adam(model.parameters(), config.optimiser.lr, fused=True)
    for inputs, targets in DataLoader(data, config.task.batch, shuffle=True):
        clock.loss(model(inputs.to(device)), targets.to(device)).backward()
        optimiser.step()
        optimiser.zero_grad()
    return clock.figures()


def _resnet(samples: int) -> Case:
    from torchvision.models import resnet18

    data = TensorDataset(torch.randn(samples, 3, 32, 32), torch.randint(10, (samples,)))
    return resnet18(num_classes=10), data, cross_entropy


def _gpt2(samples: int) -> Case:
    from transformers import GPT2Config, GPT2LMHeadModel

    def loss(output: Any, targets: Tensor) -> Tensor:
        return cross_entropy(output.logits.flatten(0, 1), targets.flatten())

    sizes: Any = {"n_layer": 4, "n_embd": 256, "n_head": 4, "n_positions": 64, "vocab_size": 4096}
    tokens = torch.randint(sizes["vocab_size"], (samples, 65))
    model = GPT2LMHeadModel(GPT2Config(**sizes, bos_token_id=0, eos_token_id=0))
    return model, TensorDataset(tokens[:, :-1], tokens[:, 1:]), loss
