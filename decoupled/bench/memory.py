"""The memory that each group takes, beside what `decoupled split` foretells.

The groups are forked from this process, and their private memory is sampled while they run.
"""

import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import chdir, closing
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import psutil
import safetensors.torch
import torch
from torch import nn
from torch.utils.data import TensorDataset

from decoupled.bench import large
from decoupled.bench.benchmarks import Benchmark, Figures
from decoupled.checkpoint.files import read_json
from decoupled.config import Config, changed, load_config
from decoupled.config.keys import Settings
from decoupled.launcher.children import can_fork
from decoupled.launcher.forecast import forecast
from decoupled.launcher.launch import launch
from decoupled.launcher.supervisor import supervise
from decoupled.pipeline.job import make_job
from decoupled.pipeline.topology import name_of
from decoupled.processes import mapping_tensors, return_freed_memory
from decoupled.tasks.factory import make_task
from decoupled.tasks.supervised import Supervised

RULES: dict[str, Settings] = {
    name: {"mixing.controller": name} for name in ("none", "refreshed", "calibrated")
}
# By default `corrected` goes from one of these to the other, as its local heads turn out.
RULES |= {
    f"corrected, every {n}": {"mixing.controller": "corrected", "mixing.every": n} for n in (1, 4)
}
_SETTINGS: Settings = {"steps": 6, "task.eval_samples": 2, "optimiser.lr": 1e-4}
_SETTINGS |= {"runtime.kind": "zmq", "runtime.groups": 3, "runtime.device": "cpu"}
_SETTINGS |= {"schedule.lag": 1, "schedule.loss_lag": 0, "checkpoint.every": 0}
_LLAMAS = large.Size(8000, 384, 8), large.Size(256, 64, 8)
_SAMPLE_EVERY = 0.005  # seconds
_WEIGHTS, _FEATURES, _LAYERS = "weights.safetensors", 64, 8  # of the MLP


class Subject(NamedTuple):
    """A model to be measured. `save` writes its files, if it has any, into the working folder."""

    config: Config
    save: Callable[[], object] = bool


def mlp() -> nn.Module:
    """Its weights are mapped from a file, so that no group inherits the others' from its parent."""
    weights = safetensors.torch.load_file(_WEIGHTS)
    with torch.device("meta"):
        model = _mlp(len(weights["0.0.weight"]))
    model.load_state_dict(weights, assign=True)
    return model


def points() -> Supervised:
    inputs = torch.randn(1024, _FEATURES, generator=torch.Generator().manual_seed(0))
    return Supervised(TensorDataset(inputs, inputs.argmax(1)))


def subjects(changes: Settings) -> Iterator[tuple[str, Subject, Subject]]:
    """Each with a tiny model of its kind, whose run shows what a process takes anyway."""

    def config(name: str | None, settings: Settings) -> Config:
        return load_config(name, _SETTINGS | settings | changes)

    def own(model: str, task: str, batch: int) -> Config:
        return config(None, {"model.kind": model, "task.kind": task, "task.batch": batch})

    def built_in(kind: str, width: int) -> Subject:
        model: Settings = {"model.kind": kind, "model.layers": 6, "model.width": width}
        if kind == "sparse":  # its steps are quick, and the gaps on its heap take more to settle
            model["steps"] = 24
        return Subject(config("digits", model | {"task.batch": 128, "mixing.head": "none"}))

    if find_spec("transformers") and find_spec("peft"):
        full, tiny = (partial(large.save_llama, size, Path()) for size in _LLAMAS)
        for title, factory in ("with LoRA", "with_lora"), ("with every weight", "whole_model"):
            each = own(f"{large.__name__}:{factory}", f"{large.__name__}:tokens", 4)
            yield f"a language model {title}", Subject(each, full), Subject(each, tiny)
    else:
        warnings.warn("the suite's language models need transformers and peft", stacklevel=1)
    each = own(f"{__name__}:mlp", f"{__name__}:points", 128)
    wide, narrow = (Subject(each, partial(_save_mlp, width)) for width in (1536, 16))
    yield "an MLP of your own", wide, narrow
    yield "the built-in MLP", built_in("residual", 1024), built_in("residual", 16)
    yield "SparseNet", built_in("sparse", 800), built_in("sparse", 16)


def comparisons(changes: Settings) -> Iterator[tuple[str, dict[str, Benchmark]]]:
    if not can_fork(1):
        warnings.warn("the suite `memory` needs Linux, and no GPU in sight", stacklevel=1)
        return
    for title, subject, tiny in subjects(changes):
        baseline = cache(partial(excess_of, tiny))
        rivals = {rule: Benchmark(partial(_turn, subject, rule, baseline)) for rule in RULES}
        yield f"Memory foretold, as a share of memory taken: {title}", rivals


def excess_of(tiny: Subject) -> list[int]:
    return [taken - foretold for foretold, taken in measure(tiny, "none")]


def measure(subject: Subject, rule: str) -> list[tuple[int, int]]:
    """Each group's bytes, as foretold and as taken. Frozen weights stay in their file, and count
    in neither."""
    config = changed(subject.config, RULES[rule])
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        with mapping_tensors():  # or the groups would inherit the gaps that it leaves
            subject.save()
        with closing(make_task(config)) as task:
            job = make_job(config, task)
            expected = [forecast(job, task, group) for group in job.topology.groups]
        del job
        peaks = _peaks(config, Path(scratch, "run"))
    return [(each.total - each.frozen, peaks[name_of(g)]) for g, each in enumerate(expected)]


def _turn(subject: Subject, rule: str, baseline: Callable[[], list[int]]) -> Figures:
    pairs = zip(measure(subject, rule), baseline(), strict=True)
    sizes = [(foretold, max(taken - excess, 1)) for (foretold, taken), excess in pairs]
    shares = {
        f"% in group {g}": 100 * foretold / taken for g, (foretold, taken) in enumerate(sizes)
    }
    worst = max(shares.values(), key=lambda share: abs(share - 100))
    return {"% at worst": worst, **shares, "MiB at most": max(n for _, n in sizes) / 2**20}


def _peaks(config: Config, folder: Path) -> dict[str, int]:
    """Of each process's private memory, above what it inherits from this one."""
    return_freed_memory()
    own, peaks, pids = psutil.Process(), dict[int, int](), dict[str, int]()
    inherited = large.private_memory([own])

    def sample(seconds: float) -> None:
        family, end = large.family_of(own), time.monotonic() + 4 * seconds
        while time.monotonic() < end:
            if not pids and (listed := folder / "processes.json").exists():
                pids.update(read_json(listed))
            for process in family:
                found = large.private_memory([process])
                peaks[process.pid] = max(peaks.get(process.pid, 0), found)
            time.sleep(_SAMPLE_EVERY)

    supervise(
        {"the run": partial(launch, config, folder)}, bool, fork=True, timeout=600, sleep=sample
    )
    return {name: peaks.get(pid, inherited) - inherited for name, pid in pids.items()}


def _mlp(width: int) -> nn.Module:
    sizes = [_FEATURES, *[width] * (_LAYERS - 1)]
    layers = (nn.Sequential(nn.Linear(size, width), nn.GELU()) for size in sizes)
    return nn.Sequential(*layers, nn.Linear(width, _FEATURES))


def _save_mlp(width: int) -> None:
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        safetensors.torch.save_file(_mlp(width).state_dict(), _WEIGHTS)
