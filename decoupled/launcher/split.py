"""How a config's network is cut into groups, for people."""

import textwrap
from collections import defaultdict
from contextlib import closing

import torch

from decoupled.blocks.stash import Stash
from decoupled.config import Config
from decoupled.launcher.forecast import forecast
from decoupled.pipeline.job import Job, make_job
from decoupled.splitting.custom import source_of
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
    titles = ("memory", "frozen", "trained", "a batch", "in flight", "local head", "gaps")
    memory = [f"{'group':5}" + "".join(f"{title:>12}" for title in titles)]
    for group, each in enumerate(forecasts):
        memory.append(f"{group:5}" + "".join(f"{_in_units(n):>12}" for n in (each.total, *each)))
    rule = f"{job.config.mixing.controller} at lag {config.schedule.lag}"
    notes = [
        "Cost is a share of the counted work, with any local head and repeated pass.",
        f"Traffic is to the next group, for inputs {shapes};",
        "at most as much comes back with each gradient.",
        f"Memory is the group's at its busiest, under {rule}. The trained weights count",
        "with their gradients and their optimiser's state. The allocator leaves the gaps.",
    ]
    return "\n".join([*lines, "", *memory, "", *members, *describe_travellers(job), "", *notes])


def describe_travellers(job: Job) -> list[str]:
    """A line for each weight that crosses a link with every batch."""
    if (source := source_of(job.network)) is None:
        return []
    senders = defaultdict(list)
    for group in job.topology.groups[:-1]:
        for name in source.cutting.steps[job.topology.blocks(group)[-1]].travellers:
            senders[name].append(group)
    return [
        f"{name} is needed in groups {groups[0]} to {groups[-1] + 1}, so it travels with each "
        "batch, and any gradient of it comes back"
        for name, groups in senders.items()
    ]


def _in_units(size: int) -> str:
    for unit, scale in (("GiB", 2**30), ("MiB", 2**20), ("KiB", 2**10)):
        if size >= scale:
            return f"{size / scale:.1f} {unit}"
    return f"{size} B"
