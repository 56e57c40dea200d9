"""Refuse a network that cannot fit, before any of it is allocated."""

from pathlib import Path

import psutil
import torch

from decoupled.config import Config
from decoupled.errors import InputError
from decoupled.launcher.devices import spans_machines
from decoupled.pipeline.job import Job
from decoupled.tasks.task import Task


def check_memory(job: Job, task: Task) -> None:
    config, groups = job.config, [job.plans(group) for group in job.topology.groups]
    copies = 4 if config.mixing.controller == "none" else 7  # with Adam's moments and a gradient
    needs = []
    for number, plans in enumerate(groups):
        stashed = config.schedule.lag * (len(groups) - number)
        weights = sum(plan.parameters for plan in plans) * (copies + stashed)
        samples = config.task.batch * task.length * (stashed + 1)
        needs.append(weights + sum(plan.activations for plan in plans) * samples)
    size = getattr(torch, config.runtime.dtype).itemsize
    needed, available = (
        (max if spans_machines(config.runtime) else sum)(needs) * size,
        _capacity(config),
    )
    if needed > available:
        raise InputError(
            f"this network needs about {needed / 2**30:,.1f} GiB of memory, but there are only "
            f"{available / 2**30:,.1f} GiB; lower model.width, model.layers, task.batch, "
            "task.episode_cap or schedule.lag"
        )


def _capacity(config: Config) -> int:
    """All GPUs' memory, or else the machine's or its container's."""
    if config.runtime.device != "cpu" and (gpus := torch.cuda.device_count()):
        return sum(torch.cuda.get_device_properties(k).total_memory for k in range(gpus))
    limit, total = Path("/sys/fs/cgroup/memory.max"), psutil.virtual_memory().total
    text = limit.read_text().strip() if limit.exists() else ""
    return min(total, int(text)) if text.isdigit() else total
