"""What `launch/gpus` runs: checks against the CPU and a benchmark, written to one file."""

import getpass
import json
import platform
import re
import socket
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import torch

from decoupled.bench import benchmarks
from decoupled.bench.runner import interleave
from decoupled.checkpoint.files import write_json
from decoupled.config import Config, changed, load_config
from decoupled.config.keys import Settings
from decoupled.config.sections.runtime import RuntimeConfig
from decoupled.errors import RunError
from decoupled.launcher.children import Child, can_fork
from decoupled.launcher.devices import gpu_count, gpu_fault
from decoupled.launcher.launch import launch
from decoupled.pipeline.messages import TrueGradient
from decoupled.processes import cores
from decoupled.sparsenet.kernels import Sizes, choose_kernel, resolve_auto
from decoupled.sparsenet.kernels.trial import Trial
from decoupled.transport.compression import compress, decompress
from decoupled.version import __version__

Item = Callable[[], Any]  # returns what to record, or raises


class Case(NamedTuple):
    """A run to check and to time."""

    config: str
    changes: Settings
    timed_steps: int


# At lag 1, even a short run refreshes late gradients and gets second opinions.
_REFRESHED: Settings = {"mixing.controller": "refreshed", "schedule.lag": 1}
_ROLLOUTS: Settings = {"task.rollout": 16, "schedule.policy_lag": 1}
CASES = {
    "digits": Case("digits", {}, 200),
    "escape": Case("escape", {"runtime.acting": "groups"}, 12),
    "rollouts on the acting copy": Case("escape", _ROLLOUTS | {"runtime.acting": "copy"}, 24),
    "text under refreshed": Case("text", _REFRESHED, 180),
    "text over int4": Case("text", _REFRESHED | {"runtime.wire": "int4"}, 180),
}
_LAYERS = {
    "feed-forward": Sizes(64, 8, 4, 8, batch=64),
    "recurrent": Sizes(32, 8, 4, 8, batch=16, embedding=32, input_neurons=8),
}
_SHORT = {"steps": 4, "checkpoint.every": 2, "task.eval_samples": 64, "recovery.max_restarts": 0}
_QUIET = {"checkpoint.every": 0, "task.eval_every": 10**9, "task.eval_samples": 1}
_CPU = torch.device("cpu")


def main() -> int:
    gpus, path = gpu_count(RuntimeConfig()), Path(f"gpus-{time.strftime('%Y%m%d-%H%M%S')}.json")
    if not gpus:
        print(f"No GPU can be used: {gpu_fault() or 'PyTorch sees none'}. Checking the CPU alone.")
    elif gpus == 1:
        print("There is one GPU, and NCCL needs two: it is left out.")
    results: dict[str, dict[str, Any]] = {}
    items: list[tuple[str, Item]] = [("machine", partial(_machine, gpus))]
    for name, item in [*items, *_checks(gpus), *_timings(gpus)]:
        results[name] = outcome = _isolated(name, item)
        print(f"{'ok' if outcome['ok'] else 'FAILED':6} {name}: {outcome['result']}", flush=True)
        write_json(path, {"format": 1, "gpus": gpus, "results": results})
    failed = sum(not outcome["ok"] for outcome in results.values())
    print(f"{failed} of {len(results)} failed. Please read {path}, and send it to us.")
    return int(failed > 0)


def anonymous(text: str) -> str:
    """Without folders, addresses, and the names of this user and machine."""
    text = re.sub(r"(?<![\w.])(/[^\s/'\":]+)+/", ".../", text)
    text = re.sub(r"\b\d{1,3}(\.\d{1,3}){3}\b|\b[\da-f]{1,4}(:[\da-f]{0,4}){3,7}", "ADDRESS", text)
    names = {socket.gethostname(): "HOST", socket.gethostname().partition(".")[0]: "HOST"}
    with suppress(KeyError, OSError):
        names[getpass.getuser()] = "USER"
    for name, word in names.items():
        text = re.sub(rf"(?<![a-zA-Z\d]){re.escape(name)}(?![a-zA-Z\d])", word, text)
    return text


def _isolated(name: str, item: Item) -> dict[str, Any]:
    """In a process of its own, since a fault on a GPU spoils all that follows in one."""
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "result")
        child = Child(name, lambda: file.write_text(json.dumps(item())), fork=can_fork(1))
        try:
            child.ended(wait=True)
            if error := child.error():
                return {"ok": False, "result": anonymous(str(error).removeprefix(f"{name}: "))}
            return {"ok": True, "result": json.loads(file.read_text())}
        finally:
            child.end()


def _checks(gpus: int) -> Iterator[tuple[str, Item]]:
    device = torch.device("cuda", 0) if gpus else _CPU
    for layer, sizes in _LAYERS.items():
        for kernel in ("torch", "triton") if gpus else ("auto",):
            yield f"kernel {kernel}, {layer}", partial(_check_kernel, kernel, device, sizes)
        if gpus:
            yield f"kernel auto, {layer}", partial(_choice, device, sizes)
    for wire in ("int8", "int4"):
        yield f"{wire} messages", partial(_check_wire, wire, device)
    for name, case in CASES.items():
        short = partial(_config, case, gpus, _SHORT)
        # On a coarse wire, a last bit can change a level, and so the weights.
        if gpus and "runtime.wire" not in case.changes:
            yield f"{name} against the CPU", partial(_check_against_cpu, short)
        for kind in ("zmq",) if gpus == 1 else ("zmq", "torch"):
            yield f"{name} over {kind}", partial(_check_links, short, kind)


def _timings(gpus: int) -> Iterator[tuple[str, Item]]:
    alone: Settings = {"runtime.kind": "sim", "runtime.groups": 1}
    ways: dict[str, Settings] = {"one CPU core": alone | {"runtime.device": "cpu"}}
    if gpus:
        ways |= {f"one GPU, {k} kernel": alone | {"runtime.kernel": k} for k in ("torch", "triton")}
    ways |= {kind: {"runtime.kind": kind} for kind in (("zmq",) if gpus == 1 else ("zmq", "torch"))}
    for name, case in CASES.items():
        for way, changes in ways.items():
            timed = partial(_config, case, gpus, _QUIET | {"steps": case.timed_steps} | changes)
            yield f"ms a step of {name}, {way}", partial(_time, timed)


def _config(case: Case, gpus: int, changes: Settings) -> Config:
    groups = max(2, min(gpus, load_config(case.config).runtime.groups))
    placed = {"runtime.device": "cuda" if gpus else "cpu", "runtime.groups": groups}
    return load_config(case.config, placed | {"runtime.kind": "sim"} | case.changes | changes)


def _machine(gpus: int) -> dict[str, Any]:
    facts: dict[str, Any] = {"system": f"{platform.system()} {platform.machine()}"}
    facts |= {"cores": cores(), "python": platform.python_version(), "decoupled": __version__}
    facts |= {"torch": str(torch.__version__), "cuda": torch.version.cuda}
    with suppress(metadata.PackageNotFoundError):
        facts["triton"] = metadata.version("triton")
    facts["gpus"] = [
        {
            "name": torch.cuda.get_device_name(index),
            "capability": torch.cuda.get_device_capability(index),
            "bytes": torch.cuda.get_device_properties(index).total_memory,
        }
        for index in range(gpus)
    ]
    return facts | {"fault": anonymous(gpu_fault())}


def _check_kernel(name: str, device: torch.device, sizes: Sizes) -> str:
    expected = Trial(sizes, _CPU, torch.float64).results(
        choose_kernel("torch", _CPU, torch.float64)
    )
    found = Trial(sizes, device, torch.float32).results(choose_kernel(name, device, torch.float32))
    return _require_close(found, expected, 1e-4)


def _choice(device: torch.device, sizes: Sizes) -> str:
    return anonymous(resolve_auto(device, torch.float32, sizes)[1])


def _check_wire(wire: str, device: torch.device) -> str:
    """A gradient with a few huge features must come back as close as it does on the CPU."""
    sent = torch.randn(8, 64, 256, generator=torch.Generator().manual_seed(0))
    sent[..., ::50] *= 100
    errors = []
    for place in (device, _CPU):
        message = decompress(*compress(TrueGradient(0, (sent.to(place),)), wire))
        assert isinstance(message, TrueGradient) and message.gradients[0] is not None
        errors.append(float((message.gradients[0].cpu() - sent).norm() / sent.norm()))
    if not errors[0] <= 1.1 * errors[1]:
        raise RunError(
            f"it is off by {errors[0]:.2g} of its size, and on the CPU by {errors[1]:.2g}"
        )
    return f"off by {errors[0]:.2g} of its size, as on the CPU"


def _check_against_cpu(make: Callable[[], Config]) -> str:
    """In float64, where rounding cannot change a sampled action."""
    config = changed(make(), {"runtime.dtype": "float64", "runtime.kernel": "torch"})
    weights = []
    for each in (config, changed(config, {"runtime.device": "cpu"})):
        with tempfile.TemporaryDirectory() as scratch:
            blocks = launch(each, Path(scratch)).weights().items()
        weights.append({f"{b}.{k}": v for b, named in blocks for k, v in named.items()})
    return _require_close(weights[0], weights[1], 1e-5)


def _check_links(make: Callable[[], Config], kind: str) -> str:
    config, digests = make(), set()
    if config.runtime.device == "cuda":  # `auto` goes by timings, which vary
        config = changed(config, {"runtime.kernel": "torch"})
    for each in (config, changed(config, {"runtime.kind": kind})):
        with tempfile.TemporaryDirectory() as scratch:
            digests.add(launch(each, Path(scratch)).summary()["weights_sha256"])
    if len(digests) > 1:
        raise RunError("the weights differ from those of one process")
    return "the same bits as in one process"


def _require_close(
    found: dict[str, torch.Tensor], expected: dict[str, torch.Tensor], most: float
) -> str:
    worst = 0.0
    for name, tensor in expected.items():
        if tensor.numel():
            miss = float((found[name].cpu() - tensor).abs().max() / (tensor.abs().max() + 1e-3))
            if not miss <= most:
                raise RunError(f"{name} is off by {miss:.2g} of its size, and {most:g} is allowed")
            worst = max(worst, miss)
    return f"within {worst:.1g}"


def _time(make: Callable[[], Config]) -> dict[str, float]:
    config = make()
    (row,) = interleave({"": benchmarks.ours(config, config.steps // 3)}, 3)
    figures = {key: row[key] for key in ("median", "least", "most")} | row["others"]
    return {key: round(value, 2) for key, value in figures.items()}


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        sys.exit(main())
    sys.exit(130)
