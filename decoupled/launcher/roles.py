"""What each process of a run does, from its start to its end."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import torch
import torch.distributed as dist

from decoupled.config import Config
from decoupled.config.registry import TRANSPORTS, look_up
from decoupled.config.sections.runtime import RuntimeConfig
from decoupled.launcher.devices import (
    determinism,
    gpu_count,
    gpu_fault,
    prepare_process,
    rank_device,
    release_gpus,
    spans_machines,
)
from decoupled.launcher.forecast import mapped_from
from decoupled.launcher.handover import hand_over, taken_over
from decoupled.launcher.parcel import has_handover
from decoupled.launcher.run import Run, all_groups, group_maker
from decoupled.launcher.signals import Interruption
from decoupled.pipeline.node import Node, Send
from decoupled.pipeline.profiler import Profiler
from decoupled.pipeline.topology import COORDINATOR, name_of
from decoupled.processes import map_large_tensors
from decoupled.splitting.custom import forget_model
from decoupled.transport.distributed.rendezvous import Rendezvous
from decoupled.transport.distributed.transport import TorchTransport
from decoupled.transport.handshake import Welcome
from decoupled.transport.link import MakeNode, drive
from decoupled.transport.memory.simulation import simulate
from decoupled.transport.transport import Transport


def simulation(run: Run, interrupted: Callable[[], bool]) -> None:
    config, threads, groups = run.job.config, torch.get_num_threads(), all_groups(run.job)
    prepare_process(config.runtime.threads)
    try:
        pids = dict.fromkeys([COORDINATOR, *groups], os.getpid())
        with (
            determinism(config.runtime, on_gpu=gpu_count(config.runtime) > 0),
            run.coordinator(pids, interrupted) as coordinator,
        ):
            simulate({COORDINATOR: coordinator, **groups}, config)
    finally:
        torch.set_num_threads(threads)


def check_devices(config: Config) -> None:
    """Refuse groups that cannot be placed on this machine."""
    runtime = config.runtime
    if spans_machines(runtime):
        return
    share = runtime.kind == "sim" or _transport_class(config).shares_gpus
    rank_device(runtime, 0, [""] * runtime.groups, share=share)
    _warn_of_unusable_gpus(runtime)


def processes(run: Run, private: str | Path) -> dict[str, Callable[[], object]]:
    """The processes to start for one attempt, by name. The coordinator comes first."""
    config = run.job.config
    transport = _transport_class(config).for_run(config, run.folder.path, Path(private))
    functions: dict[int, Callable[[], object]] = {COORDINATOR: partial(coordinator, run, transport)}
    if not transport.remote:
        functions |= {index: partial(group, index, transport) for index in run.job.topology.groups}
    return {name_of(node): function for node, function in functions.items()}


def coordinator(run: Run, transport: Transport) -> None:
    with Interruption(run.job.config.recovery.grace, impatient=False).installed() as interrupted:
        _coordinate(run, transport, interrupted)


def group(index: int, transport: Transport) -> Path:
    """Returns the run folder, where the transport names it."""
    with _last_words(transport):
        welcome = transport.join(index)
        _serve(index, transport, welcome)
    return Path(welcome.folder)


def _serve(index: int, transport: Transport, welcome: Welcome) -> None:
    job = welcome.job()
    runtime = job.config.runtime
    hosts = [welcome.hellos[other].host for other in job.topology.groups]
    device = rank_device(runtime, index, hosts, share=transport.shares_gpus)
    if spans_machines(runtime):
        _warn_of_unusable_gpus(runtime, f"{name_of(index)} is ")
    prepare_process(runtime.threads, device)
    map_large_tensors(mapped_from(job.config))

    def make(send: Send, profiler: Profiler) -> Node:
        if has_handover(job):
            stack.enter_context(taken_over(job, link))
        node, plans = group_maker(job, index, device)(send, profiler), job.plans(index)
        map_large_tensors(mapped_from(job.config, sum(plan.parameters for plan in plans)))
        is_child = not dist.is_torchelastic_launched()
        forget_model(job.network, is_child=is_child, has_loss=job.has_loss(index))
        return node

    with (
        determinism(runtime, on_gpu=device.type == "cuda"),
        Interruption(job.config.recovery.grace, impatient=False).installed(),
        transport.link(index, welcome, device) as link,
        ExitStack() as stack,
    ):
        drive(_watched(make, transport), link, job.config)


def rank_coordinator(run: Run, rendezvous: Rendezvous, interrupted: Callable[[], bool]) -> None:
    """torchrun's first rank."""
    _coordinate(run, TorchTransport(lambda _: rendezvous, str(run.folder.path)), interrupted)


def rank_group(index: int, rendezvous: Rendezvous) -> Path:
    """Any other of torchrun's ranks. Returns the run folder."""
    return group(index, TorchTransport(lambda _: rendezvous))


def _warn_of_unusable_gpus(runtime: RuntimeConfig, who: str = "") -> None:
    if fault := runtime.device == "auto" and gpu_fault():
        warnings.warn(f"{who}running on the CPU, since {fault}", stacklevel=1)


def _transport_class(config: Config) -> type[Transport]:
    return look_up(TRANSPORTS, config.runtime.kind, "runtime.kind")


def _coordinate(run: Run, transport: Transport, interrupted: Callable[[], bool]) -> None:
    prepare_process(1)
    map_large_tensors(mapped_from(run.job.config))
    welcome = transport.admit(run.job, run.callback.note)
    pids = {node: hello.pid for node, hello in welcome.hellos.items()}
    # A resume under another split or lag first finishes, in this process, what was in flight.
    with (
        determinism(run.job.config.runtime, on_gpu=torch.cuda.device_count() > 0),
        _last_words(transport),
        transport.link(COORDINATOR, welcome, torch.device("cpu")) as link,
        run.coordinator(pids, interrupted) as make,
    ):
        release_gpus()

        def supply_and_make(send: Send, profiler: Profiler) -> Node:
            if run.parcel:
                hand_over(run.parcel, link, run.callback.note, interrupted)
            return make(send, profiler)

        drive(_watched(supply_and_make, transport), link, run.job.config)


def _watched(make: MakeNode, transport: Transport) -> MakeNode:
    def make_and_show(send: Send, profiler: Profiler) -> Node:
        transport.watch(node := make(send, profiler))
        return node

    return make_and_show


@contextmanager
def _last_words(transport: Transport) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        transport.abandon(error)
        raise
