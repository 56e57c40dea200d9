"""What each process of a run does, from its start to its end, in each runtime."""

import os
from collections.abc import Callable
from pathlib import Path

import torch
import torch.distributed as dist

from decoupled.config.keys import build, merge
from decoupled.launcher.devices import device_of, prepare_process, rank_device
from decoupled.launcher.run import Run, all_groups, group_maker
from decoupled.launcher.signals import Interruption
from decoupled.pipeline.job import Job
from decoupled.pipeline.topology import COORDINATOR
from decoupled.transport.distributed.rendezvous import Rendezvous
from decoupled.transport.link import drive
from decoupled.transport.memory.simulation import simulate
from decoupled.transport.zeromq import rendezvous as zmq_rendezvous
from decoupled.transport.zeromq.security import CurveKey


def simulation(run: Run, interrupted: Callable[[], bool]) -> None:
    config, threads, groups = run.job.config, torch.get_num_threads(), all_groups(run.job)
    prepare_process(config.runtime.threads)
    try:
        pids = dict.fromkeys([COORDINATOR, *groups], os.getpid())
        with run.coordinator(pids, interrupted) as coordinator:
            simulate({COORDINATOR: coordinator, **groups}, config)
    finally:
        torch.set_num_threads(threads)


def zmq_coordinator(run: Run, address: str, key: CurveKey | None) -> None:
    config = run.job.config
    prepare_process(1)
    with Interruption(config.recovery.grace, impatient=False).installed() as interrupted:
        link = zmq_rendezvous.open_link(COORDINATOR, address, key)
        hellos = zmq_rendezvous.admit(link, address, run.job, run.callback.note)
        with run.coordinator({n: hello.pid for n, hello in hellos.items()}, interrupted) as make:
            drive(make, link, config)


def zmq_group(group: int, address: str, key: CurveKey | None, patience: float) -> None:
    """The config comes from the coordinator, so a group cannot have another."""
    link = zmq_rendezvous.open_link(group, address, key)
    welcome = zmq_rendezvous.join(link, address, patience)
    assert welcome.outline is not None
    config = build(merge({}, welcome.settings))
    peers = [welcome.hellos[peer] for peer in welcome.outline.topology.peers(group)]
    link.connect(
        {p.group: zmq_rendezvous.address_of(p, address) for p in peers}, config.recovery.timeout
    )
    host = welcome.hellos[group].host
    before = sum(welcome.hellos[other].host == host for other in range(group))
    device = device_of(config.runtime, before)
    link.pinned = device.type == "cuda"
    prepare_process(config.runtime.threads, device)
    with Interruption(config.recovery.grace, impatient=False).installed():
        drive(group_maker(Job(config, welcome.outline), group, device), link, config)


def rank_coordinator(run: Run, rendezvous: Rendezvous, interrupted: Callable[[], bool]) -> None:
    prepare_process(1)
    rendezvous.admit(run.job, str(run.folder.path))
    pids = {node: hello.pid for node, hello in rendezvous.hellos.items()}
    with rendezvous.link(torch.device("cpu")) as link, run.coordinator(pids, interrupted) as make:
        drive(make, link, run.job.config)


def rank_group(group: int, rendezvous: Rendezvous) -> Path:
    """Returns the run folder."""
    welcome = rendezvous.join()
    config = build(merge({}, welcome.settings))
    assert welcome.outline is not None
    hosts = [rendezvous.hellos[other].host for other in range(config.runtime.groups)]
    device = rank_device(config.runtime, group, hosts)
    prepare_process(config.runtime.threads, device)
    with rendezvous.link(device) as link:
        drive(group_maker(Job(config, welcome.outline), group, device), link, config)
    return Path(welcome.folder)


def own_rank(run: Run, node: int, store_file: str) -> None:
    """A rank that the command itself started."""
    config = run.job.config
    with Interruption(config.recovery.grace, impatient=False).installed() as interrupted:
        rendezvous = Rendezvous(dist.FileStore(store_file), node, config)
        if node == COORDINATOR:
            rank_coordinator(run, rendezvous, interrupted)
        else:
            rank_group(node, rendezvous)
