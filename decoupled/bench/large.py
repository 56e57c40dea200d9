"""What it takes to fine-tune a pretrained language model in four remote groups.

The coordinator and the workers are the real commands. Private memory is sampled while they run.
"""

import socket
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, chdir, suppress
from functools import cache, partial
from importlib.util import find_spec
from itertools import count, takewhile
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import torch
from torch import nn

from decoupled.bench.benchmarks import Benchmark, Figures
from decoupled.checkpoint.folder import RunFolder
from decoupled.config import Config, changed, load_config
from decoupled.config.files import to_toml
from decoupled.config.keys import Settings
from decoupled.errors import RunError
from decoupled.launcher.launch import launch
from decoupled.tasks.supervised import Supervised
from decoupled.transport.zeromq.security import CurveKey

_FOLDER = "pretrained"  # in a process's working folder
_LENGTH = 64  # tokens
_LONG = 256  # steps, over which what a rule sends only at the start counts for little
_SAMPLE_EVERY = 0.02  # seconds
_LOOK_EVERY = 25  # samples to a search for new processes, which costs far more
_SETTINGS: Settings = {"steps": 16, "task.batch": 2, "task.eval_samples": 2, "optimiser.lr": 1e-4}
_SETTINGS |= {"runtime.groups": 4, "schedule.lag": 2, "checkpoint.every": 10}
_SETTINGS |= {"runtime.device": "cpu", "recovery.join_timeout": 600}


class Size(NamedTuple):
    words: int
    width: int
    layers: int


LARGE, NARROW, TINY = Size(24_000, 768, 14), Size(256, 256, 4), Size(256, 64, 14)


class Usage(NamedTuple):
    """In bytes."""

    coordinator: int
    workers: list[int]
    checkpoint: int
    forward: float  # for each batch, the one evaluation's included, on the busiest link


def whole_model() -> nn.Module:
    from transformers import AutoModelForCausalLM

    return AutoModelForCausalLM.from_pretrained(_FOLDER, local_files_only=True).train()


def with_lora() -> nn.Module:
    from peft import LoraConfig, get_peft_model

    model: Any = whole_model()
    return get_peft_model(model, LoraConfig(task_type="CAUSAL_LM", r=8))


def tokens() -> Supervised:
    rows = torch.randint(TINY.words, (64, _LENGTH), generator=torch.Generator().manual_seed(0))
    return Supervised([{"input_ids": row, "labels": row} for row in rows])


def comparisons(
    changes: Settings, size: Size = LARGE
) -> Iterator[tuple[str, dict[str, Benchmark]]]:
    """Memory is a share of the model's size, above that of the same run on a tiny model."""
    if not (find_spec("transformers") and find_spec("peft")):
        warnings.warn("the suite `large` needs transformers and peft", stacklevel=1)
        return
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        whole = save_llama(size, folder / "large") - save_llama(TINY, folder / "tiny")

        def config(factory: str) -> Config:
            kinds = {"model.kind": f"{__name__}:{factory}", "task.kind": f"{__name__}:tokens"}
            return load_config(None, _SETTINGS | kinds | changes)

        baseline = cache(lambda: _run(config("with_lora"), folder / "tiny", has_files=True))

        @cache
        def measure(factory: str, *, has_files: bool) -> Figures:
            each, tiny = config(factory), baseline()
            usage = _run(each, folder / "large", has_files=has_files)
            workers = [
                100 * (a - b) / whole for a, b in zip(usage.workers, tiny.workers, strict=True)
            ]
            return {
                "% in the largest worker": max(workers),
                "% in the coordinator": 100 * (usage.coordinator - tiny.coordinator) / whole,
                "% in a checkpoint": 100 * usage.checkpoint / whole,
                "% of the activation forward": 100 * usage.forward / _activation(each, size),
            } | {f"% in worker {group}": share for group, share in enumerate(workers)}

        for name, factory, has_files in [
            ("LoRA", "with_lora", True),
            ("LoRA, on workers without the files", "with_lora", False),
            ("every weight", "whole_model", True),
        ]:
            title = f"A language model of {whole / 2**20:.0f} MiB in remote groups: {name}"
            yield title, {name: Benchmark(partial(measure, factory, has_files=has_files))}
        save_llama(NARROW, folder / "narrow")
        steady = cache(partial(_long_run, config("with_lora"), folder / "narrow"))
        yield f"The traffic of {_LONG} steps, with a narrower model", {"LoRA": Benchmark(steady)}


def save_llama(size: Size, folder: Path) -> int:
    """A Llama with random weights and a tied embedding. Returns its bytes."""
    from transformers import AutoModelForCausalLM, LlamaConfig

    shapes: dict[str, Any] = {"vocab_size": size.words, "hidden_size": size.width}
    shapes |= {"intermediate_size": size.width * 8 // 3, "num_hidden_layers": size.layers}
    shapes |= {"num_attention_heads": size.width // 64, "tie_word_embeddings": True}
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        model = AutoModelForCausalLM.from_config(LlamaConfig(**shapes))
    model.save_pretrained(folder / _FOLDER)
    return sum(parameter.nbytes for parameter in model.parameters())


def _run(config: Config, home: Path, *, has_files: bool) -> Usage:
    """The coordinator works in `home`, and so do the workers if they have its files."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        run, key, log = RunFolder(scratch / "run"), scratch / "key", scratch / "log"
        CurveKey.read_or_create(key)
        remote = {"kind": "zmq", "remote": True, "address": address, "key_file": str(key)}
        config = changed(config, {f"runtime.{name}": value for name, value in remote.items()})
        (scratch / "config.toml").write_text(to_toml(config))
        output = stack.enter_context(log.open("w"))

        def start(folder: Path, *words: object) -> psutil.Popen:
            command = [sys.executable, "-m", "decoupled", *map(str, words)]
            process = psutil.Popen(command, cwd=folder, stdout=output, stderr=subprocess.STDOUT)
            stack.callback(_end, process)
            return process

        processes = [start(home, "train", scratch / "config.toml", "--run-dir", run.path)]
        for group in range(config.runtime.groups):
            flags = "--group", group, "--key-file", key, "--wait", 600
            processes.append(start(home if has_files else scratch, "worker", address, *flags))
        peaks = [0] * len(processes)
        for sample in takewhile(lambda _: processes[0].poll() is None, count()):
            if sample % _LOOK_EVERY == 0:
                families = [family_of(process) for process in processes]
            peaks = list(map(max, peaks, map(private_memory, families)))
            time.sleep(_SAMPLE_EVERY)
        if processes[0].returncode:
            raise RunError(f"the benchmark's run failed: {log.read_text()[-1000:]}")

        saved = [
            sum(f.stat().st_size for f in step.iterdir()) for step in run.path.glob("*/step-*")
        ]
        return Usage(peaks[0], peaks[1:], max(saved, default=0), _forward(run, config))


def _long_run(config: Config, home: Path) -> Figures:
    """In local processes, which send the same messages."""
    config = changed(config, {"steps": _LONG, "runtime.kind": "zmq", "checkpoint.every": 0})
    with tempfile.TemporaryDirectory() as scratch, chdir(home):
        sent = _forward(launch(config, Path(scratch)), config)
    return {"% of the activation forward": 100 * sent / _activation(config, NARROW)}


def _forward(run: RunFolder, config: Config) -> float:
    usage, links = run.summary()["usage"], range(config.runtime.groups - 1)
    return max(usage[f"group{g}"][f"bytes_to_group{g + 1}"] for g in links) / (config.steps + 1)


def _activation(config: Config, size: Size) -> int:
    return 4 * config.task.batch * _LENGTH * size.width


def family_of(command: psutil.Process) -> list[psutil.Process]:
    with suppress(psutil.NoSuchProcess):
        return [command, *command.children(recursive=True)]
    return []


def private_memory(family: list[psutil.Process]) -> int:
    """Of the processes together: what is resident, and is not a file's."""
    total = 0
    for process in family:
        with suppress(psutil.NoSuchProcess):
            memory = process.memory_info()
            total += memory.rss - memory.shared
    return total


def _end(process: psutil.Popen) -> None:
    if process.poll() is None:
        process.kill()
    process.wait()
