"""From a config, and any run that it goes on with, to a `Run`. Nothing here writes a file."""

import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path

import torch

from decoupled.checkpoint.files import Warn, read_json, tell, write_json
from decoupled.checkpoint.fingerprint import (
    BLOCKS,
    LEAN,
    data_fingerprint,
    model_fingerprint,
    require_same,
    require_same_tensors,
)
from decoupled.checkpoint.folder import WEIGHTS, RunFolder
from decoupled.checkpoint.store import Checkpoint, Identity, is_free, require_fit
from decoupled.config import Config, changed
from decoupled.config.keys import differences, merge, settings_of
from decoupled.config.resolution import resolve
from decoupled.errors import InputError, RunError
from decoupled.launcher.children import can_fork
from decoupled.launcher.costs import measure_blocks
from decoupled.launcher.devices import device_of, spans_machines
from decoupled.launcher.memory import check_memory, check_sizes
from decoupled.launcher.parcel import has_handover, make_parcel
from decoupled.launcher.run import Run, placement
from decoupled.launcher.supervisor import supervise
from decoupled.metrics.callbacks import Callback
from decoupled.metrics.observers import Observers
from decoupled.pipeline.job import Job, make_job
from decoupled.rules.rule import PLAIN_PASSES
from decoupled.sparsenet.kernels import Sizes, resolve_auto
from decoupled.splitting.large import reporting_to
from decoupled.tasks.factory import make_task
from decoupled.tasks.task import Task
from decoupled.transport.zeromq import rendezvous as zmq_rendezvous

_NUMERICS = ("schedule.", "runtime.groups", "runtime.precision", "runtime.threads")


def prepare(config: Config, folder: RunFolder, callback: Callback, judge: Observers | None) -> Run:
    saved = _saved_run(folder, config, tell)
    if saved.settings:
        config = _as_before(config, saved, tell)
        require_fit(saved.settings, settings_of(config))
    task = make_task(config, saved.identity.data if saved.step else None)
    check_sizes(config, task)
    if saved.identity.device != "cuda":
        config = _with_kernel(config, callback.note)
    lean = not saved.step or LEAN in saved.identity.model  # batches in flight must still fit
    with reporting_to(callback.note):
        job, data = make_job(config, task, lean=lean), data_fingerprint(task)
    if not (spans_machines(config.runtime) and has_handover(job)):  # else each group checks its own
        check_memory(job, task)
    identity = Identity(model_fingerprint(job), data, *placement(job.config))
    if saved.step:
        _require_same_run(saved, identity, job)
    if split := _other_split(job, task, saved):
        job = make_job(changed(config, {"runtime.split": split}), task, lean=lean)
    if config.runtime.address:
        zmq_rendezvous.resolve(config.runtime.address)
    if saved.step:
        for key, words in differences(saved.settings, settings_of(job.config)).items():
            if key.startswith(_NUMERICS):
                callback.note(f"resuming with {words}")
    if judge:
        judge.shown = saved.step
    return Run(
        job, task, folder, callback, judge=judge, identity=identity, parcel=make_parcel(job, task)
    )


def _saved_run(folder: RunFolder, config: Config, note: Warn) -> Checkpoint:
    """The newest checkpoint; or a fresh start, with the settings of any run that left none."""
    saved = folder.checkpoint(lambda _: None)  # the coordinator names the damaged ones
    finished = folder.finished_summary(note)
    if not saved.step and (folder / WEIGHTS).exists():
        raise InputError(f"{folder.path} finished with no checkpoint, so it cannot go on")
    if (reached := max(saved.step, finished.get("steps", 0))) > config.steps:
        raise InputError(f"steps = {config.steps}, but the run has already reached {reached}")
    if not saved.step and (folder / "config.toml").exists():
        saved.settings = settings_of(folder.config())
    return saved


def _as_before(config: Config, saved: Checkpoint, note: Warn) -> Config:
    """The config with the saved run's choices, wherever it is automatic and they still fit."""
    now, before = settings_of(config), saved.settings
    automatic = [key for key, value in now.items() if value == "auto" and not is_free(key)]
    if _keeps_its_split(config, saved):
        automatic.append("runtime.split")
    config = resolve(merge(now, {key: before[key] for key in automatic if key in before}))
    if not (device := saved.identity.device):
        return config
    if config.runtime.device == "auto" and device == "cpu" != placement(config)[0]:
        on_cpu = changed(config, {"runtime.device": "cpu"})
        with suppress(InputError):
            placement(on_cpu)
            note("staying on the CPU, where the run was; set runtime.device=cuda to move it")
            config = on_cpu
    kernel, (here, chosen) = saved.identity.kernel, placement(config)
    if config.runtime.kernel == "auto" and here == device and chosen != kernel:
        same = changed(config, {"runtime.kernel": kernel.partition("-")[0]})
        with suppress(InputError):
            config, chosen = same, placement(same)[1]
    if (here, chosen) != (device, kernel):
        note(f"resuming on {here} with the {chosen} kernel, not on {device} with {kernel}")
    return config


def _with_kernel(config: Config, note: Warn) -> Config:
    """On a GPU, `auto` is settled by a trial, in a process that a faulty kernel may crash."""
    model, runtime = config.model, config.runtime
    has_neurons = model.kind in ("sparse", "recurrent", "residual-sparse")
    if runtime.kernel != "auto" or not has_neurons or spans_machines(runtime):
        return config
    if (device := device_of(runtime, 0)).type == "cpu" or runtime.dtype != "float32":
        return config
    embedding = (model.embedding, model.input_neurons) if model.kind == "recurrent" else ()
    sizes = Sizes(
        model.width, model.neuron_dim, model.slots, model.parents, config.task.batch, *embedding
    )
    with tempfile.TemporaryDirectory(prefix="decoupled-") as private:
        answer = Path(private, "kernel.json")
        trial = partial(_try_kernels, answer, device, getattr(torch, runtime.dtype), sizes)
        try:
            supervise({"the trial": trial}, bool, fork=can_fork(1), timeout=config.recovery.timeout)
            kernel, reason = read_json(answer)
        except RunError as error:
            kernel, reason = "torch", f"took the torch kernel: {error}"
    note(reason)
    return changed(config, {"runtime.kernel": kernel})


def _try_kernels(answer: Path, device: torch.device, dtype: torch.dtype, sizes: Sizes) -> None:
    write_json(answer, resolve_auto(device, dtype, sizes))


def _require_same_run(saved: Checkpoint, identity: Identity, job: Job) -> None:
    if not saved.identity.device:
        return require_same_tensors(saved, job)
    require_same("task's data", saved.identity.data, identity.data)
    if saved.identity.model | {BLOCKS: ""} == identity.model | {BLOCKS: ""} and (
        saved.identity.model != identity.model
    ):
        groups, split = (saved.settings[f"runtime.{key}"] for key in ("groups", "split"))
        raise InputError(
            "cannot resume, as the model is now cut into other blocks; it was saved with "
            f"runtime.groups = {groups} and runtime.split = {list(split)}. In one group, "
            f"runtime.split = [{sum(saved.split)}] keeps a traced model's blocks"
        )
    require_same("model", saved.identity.model, identity.model)


def _other_split(job: Job, task: Task, saved: Checkpoint) -> tuple[int, ...] | None:
    """Where the counted one will not do. The split decides which gradients are stale."""
    runtime = job.config.runtime
    if runtime.split:
        return None
    if saved.step and _keeps_its_split(job.config, saved):
        return None if saved.split == job.topology.split else saved.split
    if runtime.balance == "measured":
        costs = [cost.total / PLAIN_PASSES for cost in measure_blocks(job, task)]
        return job.balanced(costs).topology.split
    return None


def _keeps_its_split(config: Config, saved: Checkpoint) -> bool:
    runtime, before = config.runtime, saved.settings
    same = (runtime.groups, runtime.balance) == (
        before["runtime.groups"],
        before["runtime.balance"],
    )
    return same and not runtime.split
