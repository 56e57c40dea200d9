"""Which device each group runs on."""

import gc
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
import torch.utils.deterministic

from decoupled.config.sections.runtime import RuntimeConfig
from decoupled.errors import InputError
from decoupled.processes import keep_freed_memory


def spans_machines(runtime: RuntimeConfig) -> bool:
    return (runtime.remote and runtime.kind == "zmq") or (
        os.environ.get("WORLD_SIZE") != os.environ.get("LOCAL_WORLD_SIZE")
    )


def gpu_count(runtime: RuntimeConfig) -> int:
    """The GPUs that the run may use. Counting them takes none of their memory."""
    if runtime.device == "cpu" or (runtime.device, runtime.kernel) == ("auto", "native"):
        return 0
    count = torch.cuda.device_count()
    fault = gpu_fault() if count else "PyTorch sees no GPU"
    if fault and runtime.device == "cuda":
        raise InputError(f"runtime.device = 'cuda', but {fault}; set it to auto or cpu")
    return 0 if fault else count


def gpu_fault() -> str:
    """Why the visible GPUs cannot be used, if there are some and they cannot."""
    if not (count := torch.cuda.device_count()):
        return ""
    with warnings.catch_warnings(record=True, action="always") as caught:
        if not torch.cuda.is_available():
            said = " ".join(str(caught[0].message).split()) if caught else "is the driver too old?"
            return f"PyTorch's CUDA {torch.version.cuda} cannot start ({said})"
        try:
            capabilities = [torch.cuda.get_device_capability(index) for index in range(count)]
        except (RuntimeError, torch.cuda.DeferredCudaCallError) as error:
            return f"CUDA cannot start ({str(error).splitlines()[0]})"
    built = re.findall(r"(sm|compute)_(\d+)(\d)", " ".join(torch.cuda.get_arch_list()))
    for index, (major, minor) in enumerate(capabilities):
        # Machine code runs on later GPUs of its own generation, and PTX on any later one.
        fits = (
            (int(x), int(y)) <= (major, minor) and (kind == "compute" or int(x) == major)
            for kind, x, y in built
        )
        if built and not any(fits):
            return (
                f"this PyTorch has no code for GPU {index} ({torch.cuda.get_device_name(index)}, "
                f"compute capability {major}.{minor}), which CUDA_VISIBLE_DEVICES can hide"
            )
    return ""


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


@contextmanager
def determinism(runtime: RuntimeConfig, *, on_gpu: bool) -> Iterator[None]:
    """Ask CUDA for the same bits each time. Afterwards the caller's own switches are back."""
    with ExitStack() as stack:
        if on_gpu and runtime.determinism != "off":
            os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
            stack.callback(
                torch.use_deterministic_algorithms,
                torch.are_deterministic_algorithms_enabled(),
                warn_only=torch.is_deterministic_algorithms_warn_only_enabled(),
            )
            torch.use_deterministic_algorithms(True, warn_only=runtime.determinism == "warn")
            _turn_off_tf32(stack)
            _switch(stack, torch.backends.cudnn, "benchmark", False)
            # Filling new memory changes no result, and costs a launch for each tensor.
            _switch(stack, torch.utils.deterministic, "fill_uninitialized_memory", False)
        yield


def _turn_off_tf32(stack: ExitStack) -> None:
    """PyTorch has older switches, `allow_tf32`, and newer ones, `fp32_precision`, which decide.
    Both are set, since it refuses to read an older one that disagrees with a newer one."""
    backends: Any = torch.backends
    newer = backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn
    for owner in newer:  # these are put back last, since the older switches overwrite them
        stack.callback(setattr, owner, "fp32_precision", owner.fp32_precision)
    for owner in (backends.cuda.matmul, backends.cudnn):
        _switch(stack, owner, "allow_tf32", False)
    for owner in newer:
        owner.fp32_precision = "ieee"


def _switch(stack: ExitStack, owner: object, name: str, value: object) -> None:
    with suppress(RuntimeError):  # it cannot be read, so there is nothing to put back
        stack.callback(setattr, owner, name, getattr(owner, name))
    setattr(owner, name, value)


def release_gpus() -> None:
    """After passing work on GPUs that other processes will train on."""
    if torch.cuda.is_initialized():
        gc.collect()
        torch.cuda.empty_cache()


def take_turns_on_gpus(turn: int) -> None:
    """Before CUDA starts: rotate the visible GPUs, so that runs side by side start on their own."""
    if count := torch.cuda.device_count():
        names = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(count)))).split(",")
        os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(names[turn % count :] + names[: turn % count])
