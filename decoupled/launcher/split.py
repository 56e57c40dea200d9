"""How a config's network is cut into groups, for people."""

import textwrap
from contextlib import closing

import torch

from decoupled.blocks.stash import Stash
from decoupled.config import Config
from decoupled.launcher.forecast import forecast
from decoupled.pipeline.job import make_job
from decoupled.tasks.factory import make_task


def describe_split(config: Config) -> str:
    """Each group's parameters, counted cost, traffic and memory, and then its blocks."""
    with closing(make_task(config)) as task:
        job, tensors = make_job(config, task), task.example().tensors
        forecasts = [forecast(job, task, group) for group in job.topology.groups]
    shapes = " and ".join(str(list(x.shape)) for x in tensors)
    work = job.workload().of(job.topology.split)
    lines = [f"{'group':5} {'blocks':>7} {'parameters':>14} {'cost':>6} {'sends':>11}"]
    members = []
    for group in job.topology.groups:
        plans, sent = job.plans(group), "-"
        if group < job.topology.last:
            blocks = job.build(group, torch.device("cpu"))
            tensors = Stash(blocks, 0, training=False).forward(tensors)
            sent = _in_units(sum(x.nbytes for x in tensors))
        count, share = sum(plan.parameters for plan in plans), work[group] / (sum(work) or 1)
        lines.append(f"{group:5} {len(plans):7} {count:14,} {share:6.0%} {sent:>11}")
        names = " ".join(plan.name.removeprefix("block.") for plan in plans)
        members.append(textwrap.fill(f"group {group}: {names}", 100, subsequent_indent="  "))
    titles = ("memory", "frozen", "trained", "a batch", "in flight", "local head")
    memory = [f"{'group':5}" + "".join(f"{title:>12}" for title in titles)]
    for group, each in enumerate(forecasts):
        memory.append(f"{group:5}" + "".join(f"{_in_units(n):>12}" for n in (each.total, *each)))
    rule = f"{job.config.mixing.controller} at lag {config.schedule.lag}"
    notes = [
        "Cost is a share of the counted work, with any local head and repeated pass.",
        f"Traffic is to the next group, for inputs {shapes};",
        "at most as much comes back with each gradient.",
        f"Memory is that of the group's tensors at its busiest, under {rule}. The trained",
        "weights count with their gradients and their optimiser's state.",
    ]
    return "\n".join([*lines, "", *memory, "", *members, "", *notes])


def _in_units(size: int) -> str:
    for unit, scale in (("GiB", 2**30), ("MiB", 2**20), ("KiB", 2**10)):
        if size >= scale:
            return f"{size / scale:.1f} {unit}"
    return f"{size} B"
