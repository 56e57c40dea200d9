"""Where the groups run, and how slow their links are made."""

from collections import ChainMap
from dataclasses import dataclass
from typing import Literal

from decoupled.config.registry import TRANSPORTS
from decoupled.config.sections.declaration import setting


@dataclass(frozen=True)
class RuntimeConfig:
    kind: str = setting(
        "sim",
        "One process, processes over ZeroMQ, or torch.distributed ranks.",
        names=ChainMap(TRANSPORTS, {"sim": ""}),
        factory=False,
    )
    groups: int = setting(1, "Number of groups.", least=1, most=1000)
    split: tuple[int | str, ...] = setting(
        (),
        "The number of blocks in each group, or the submodules that start each later group. "
        "Empty: balance them.",
        least=1,
    )
    balance: Literal["counted", "measured"] = setting(
        "counted", "Balance the groups by counted costs, or time the blocks and write the split."
    )
    acting: Literal["auto", "copy", "groups"] = setting(
        "auto",
        "Under `ppo`, what plays the rollouts: the coordinator's copy of the policy, or the "
        "groups. auto: a copy, up to five million parameters.",
    )
    threads: int = setting(1, "Threads in each process.", least=1, most=1024)
    device: Literal["auto", "cpu", "cuda"] = setting("auto", "auto: GPUs where there are some.")
    kernel: Literal["auto", "native", "torch", "triton"] = setting(
        "auto", "SparseNet's arithmetic. auto: native on a CPU."
    )
    dtype: Literal["float32", "float64"] = setting("float32", "Precision of weights and messages.")
    precision: Literal["float32", "bf16"] = setting(
        "float32", "bf16 runs your modules and loss under autocast; the weights stay as they are."
    )
    wire: Literal["float32", "bfloat16", "int8", "int4"] = setting(
        "float32", "How activations and gradients go between groups. float32: as they are."
    )
    determinism: Literal["warn", "strict", "off"] = setting(
        "warn",
        "On a GPU, use deterministic kernels and no TF32; where there is no such kernel, warn or "
        "stop (strict). off: leave PyTorch's switches alone.",
    )
    loss_device: Literal["auto", "cpu", "group"] = setting(
        "auto",
        "Where your loss and score get their tensors. auto: on the group's device for PyTorch's "
        "own losses, else on the CPU.",
    )
    address: str = setting(
        "", "Where a ZeroMQ coordinator listens, as `tcp://HOST:PORT`. Empty: private ipc sockets."
    )
    remote: bool = setting(
        False, "Wait for `decoupled worker` commands instead of starting groups."
    )
    key_file: str = setting(
        "",
        "The key of ZeroMQ's tcp links; made if absent. Empty: `run.key` in the run folder.",
        path=True,
    )


@dataclass(frozen=True)
class EmulateConfig:
    link_ms: float = setting(
        0.0, "Delay on every message between one machine's processes.", least=0
    )
    link_mbit: float = setting(
        0.0, "Bandwidth of each of their links, each way, in Mbit/s. 0: no limit.", least=0
    )
    stall_ms: float = setting(0.0, "Length of the first group's random stalls.", least=0)
    stall_share: float = setting(0.1, "Share of its steps that stall.", least=0, most=1)
