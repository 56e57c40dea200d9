"""Which device each group runs on."""

import os

import torch

from decoupled.config.settings import RuntimeConfig
from decoupled.errors import InputError
from decoupled.processes import keep_freed_memory


def spans_machines(runtime: RuntimeConfig) -> bool:
    return (runtime.remote and runtime.kind == "zmq") or (
        os.environ.get("WORLD_SIZE") != os.environ.get("LOCAL_WORLD_SIZE")
    )


def gpu_count(runtime: RuntimeConfig) -> int:
    """The GPUs that the run may use. Counting them does not start CUDA."""
    count = torch.cuda.device_count()
    if runtime.device == "cuda" and not count:
        raise InputError("runtime.device = 'cuda', but PyTorch sees no GPU; set it to auto or cpu")
    wants_cpu = runtime.device == "cpu" or (runtime.device, runtime.kernel) == ("auto", "native")
    return 0 if wants_cpu else count


def device_of(runtime: RuntimeConfig, group: int) -> torch.device:
    """With fewer GPUs than groups, they share."""
    count = gpu_count(runtime)
    return torch.device("cuda", group % count) if count else torch.device("cpu")


def rank_device(
    runtime: RuntimeConfig, group: int, hosts: list[str], *, share: bool = False
) -> torch.device:
    """`hosts` has each group's machine. The coordinator's rank takes no GPU, so a group's GPU is
    its place among its machine's groups, not LOCAL_RANK."""
    count, sharing = gpu_count(runtime), hosts.count(hosts[group])
    if 0 < count < sharing and not share:
        raise InputError(
            f"NCCL needs a GPU for each group, but {sharing} groups would share {count}; use "
            f"{count} groups on this machine, runtime.kind=zmq (which can share), "
            "or runtime.device=cpu"
        )
    return device_of(runtime, hosts[:group].count(hosts[group]))


def prepare_process(threads: int, device: torch.device | None = None) -> None:
    torch.set_num_threads(threads)
    keep_freed_memory()
    if device is not None and device.type == "cuda":
        torch.cuda.set_device(device)


def take_turns_on_gpus(turn: int) -> None:
    """Before CUDA starts: rotate the visible GPUs, so that runs side by side start on their own."""
    if count := torch.cuda.device_count():
        names = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(count)))).split(",")
        os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(names[turn % count :] + names[: turn % count])
