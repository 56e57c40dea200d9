"""Refuse sizes that cannot fit, before any of the memory is taken."""

from collections import Counter
from typing import NoReturn

import torch

from decoupled.blocks.signature import Signature
from decoupled.config import Config
from decoupled.config.resolution import with_controller
from decoupled.config.sections.runtime import RuntimeConfig
from decoupled.errors import InputError
from decoupled.launcher.children import can_fork
from decoupled.launcher.devices import gpu_count, spans_machines
from decoupled.launcher.forecast import forecast
from decoupled.launcher.limits import address_space_left, shared_memory_limit
from decoupled.networks.planning import plan_network
from decoupled.pipeline.job import Job, Outline
from decoupled.pipeline.topology import Topology
from decoupled.processes import cores
from decoupled.tasks.supervised import SupervisedTask
from decoupled.tasks.task import Task

# In bytes, and on the low side: what is refused must be sure not to fit.
_FORK, _SPAWN, _SAMPLE = 20 << 20, 150 << 20, 48
_MANY_LAYERS = 100  # from here on a built-in network's split is even, and slow to find
_MOST_CUTS = 2 * 10**9  # groups × layers², which is what finding it takes
Needs = Counter[str]  # bytes, by the settings that would lower them


def check_sizes(config: Config, task: Task) -> None:
    """What can be told before the network is split."""
    runtime, workers = config.runtime, config.task.workers
    if workers > (most := max(64, 4 * cores())):
        raise InputError(f"task.workers = {workers}, but {cores()} cores can use {most} at most")
    if task.evaluates:
        check_samples(task, config.task.eval_samples, "task.eval_samples")
    if ":" in config.model.kind or config.model.layers < max(_MANY_LAYERS, runtime.groups - 2):
        return
    signature = Signature.of(task.example(), task.outputs, task.positions)
    plans, count = plan_network(config.model, signature).plans, runtime.groups
    shares = [plans[len(plans) * g // count : len(plans) * (g + 1) // count] for g in range(count)]
    if runtime.split:
        return
    if count * len(plans) ** 2 > _MOST_CUTS and count < len(plans):
        raise InputError(
            f"balancing model.layers = {config.model.layers} over runtime.groups = {count} would "
            "take minutes; give runtime.split"
        )
    topology, timing = Topology(tuple(map(len, shares))), (task.late_targets, task.chunked)
    outline = Outline(topology, signature, task.loss, *timing, task.batches)
    check_memory(Job(with_controller(config, not task.late_targets), outline), task)


def check_samples(task: Task, samples: int, setting: str) -> None:
    """An evaluation keeps each sample's score. A dataset's has no more samples than items."""
    available = min(shared_memory_limit(), address_space_left())
    if not isinstance(task, SupervisedTask) and _SAMPLE * samples > available:
        _refuse(Counter({f"{setting} = {samples}": _SAMPLE * samples}), available, "an evaluation")


def check_memory(job: Job, task: Task) -> None:
    config, runtime = job.config, job.config.runtime
    needs = [needs_of(job, task, group) for group in job.topology.groups]
    largest, is_spread = max(needs, key=Counter.total), spans_machines(runtime)
    together = largest if is_spread else sum(needs, Needs())
    processes = Needs({f"task.workers = {config.task.workers}": _FORK * config.task.workers})
    if runtime.kind != "sim" and not is_spread:
        each = _FORK if can_fork(runtime.threads) else _SPAWN
        processes[f"runtime.groups = {runtime.groups}"] = each * (runtime.groups + 1)
    if is_spread and runtime.device == "cuda":  # on GPUs that cannot be seen from here
        return
    if gpus := gpu_count(runtime):
        on_gpus = sum(torch.cuda.get_device_properties(k).total_memory for k in range(gpus))
        bounds = [(together, float(on_gpus)), (processes, shared_memory_limit())]
    else:
        one = together if runtime.kind == "sim" else largest
        bounds = [(together + processes, shared_memory_limit()), (one, address_space_left())]
    for needed, available in bounds:
        if needed.total() > available:
            _refuse(needed, available, "this run")


def check_group(needs: Needs, runtime: RuntimeConfig, who: str) -> None:
    """On the machine of a group that the coordinator did not start."""
    if gpus := gpu_count(runtime):
        available = float(
            max(torch.cuda.get_device_properties(k).total_memory for k in range(gpus))
        )
    else:
        available = min(shared_memory_limit(), address_space_left())
    if needs.total() > available:
        _refuse(needs, available, who)


def needs_of(job: Job, task: Task, group: int) -> Needs:
    config, expected = job.config, forecast(job, task, group)
    model, lag, groups = config.model, config.schedule.lag, config.runtime.groups
    is_own = ":" in model.kind
    network = (
        "the model's size"
        if is_own
        else f"model.layers = {model.layers}, model.width = {model.width}"
    )
    samples = f"task.batch = {config.task.batch}"
    if task.length == config.task.episode_cap:
        samples += f", task.episode_cap = {task.length}"
    stashes = f"schedule.lag = {lag}, runtime.groups = {groups}"
    return Needs(
        {
            network: expected.frozen + expected.trained + expected.head,
            f"{samples}, {network}": expected.batch,
            f"{stashes}, {samples}, {network}": expected.in_flight + expected.gaps,
        }
    )


def _refuse(needs: Needs, available: float, what: str) -> NoReturn:
    ((settings, _),) = needs.most_common(1)
    raise InputError(
        f"{what} needs about {needs.total() / 2**30:,.1f} GiB of memory, but there are only "
        f"{available / 2**30:,.1f} GiB; lower {' or '.join(settings.rsplit(', ', 1))}"
    )
