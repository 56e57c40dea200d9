"""Every setting, with its type, default, range and meaning. docs/settings.md is made from this."""

from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar

FORMAT = 1
T = TypeVar("T")


def setting(default: T, meaning: str, **rules: Any) -> T:
    """Rules: `least`, `most` and `above` bound a number; `names` lists what a string may be
    besides `module:function`; `path` marks a path; `free` lets it change when a run resumes."""
    metadata = {"meaning": meaning, **rules}
    if isinstance(default, dict):
        return field(default_factory=dict, metadata=metadata)  # type: ignore[return-value]
    return field(default=default, metadata=metadata)


@dataclass(frozen=True)
class Model:
    kind: str = setting(
        "sparse",
        "The network: feed-forward or recurrent SparseNet, a baseline, or your own factory.",
        names=("sparse", "recurrent", "dense", "gru", "lstm"),
    )
    layers: int = setting(5, "Number of hidden layers.", least=1, most=10_000)
    width: int = setting(200, "Neurons in a layer (W), or units in a baseline's.", least=1)
    neuron_dim: int = setting(10, "Numbers that a neuron puts out (q).", least=1)
    slots: int = setting(5, "Slots in a neuron (M).", least=1)
    parents: int = setting(5, "Neurons that a neuron reads (P).", least=1)
    embedding: int = setting(128, "Width of a recurrent network's embedding.", least=1)
    input_neurons: int = setting(16, "Recurrent neurons that see the embedding.", least=1)
    head_slots: int = setting(6, "Slots for each action in the recurrent head.", least=1)
    detach_head: bool = setting(False, "Pass no gradient from the head down (a control).")


@dataclass(frozen=True)
class Task:
    kind: str = setting(
        "bandit",
        "Images with a reward, images with labels, Gymnasium episodes, or your own factory.",
        names=("bandit", "supervised", "episodes"),
    )
    batch: int = setting(64, "Contexts or episodes in a step.", least=1, most=1_000_000)
    data: Literal["digits", "mnist", "fashion-mnist", "cifar10"] = setting("digits", "The images.")
    data_dir: str = setting(
        "",
        "The folder that holds `MNIST/` or its like; it is only read. Empty: download to a cache.",
        path=True,
        free=True,
    )
    classes: tuple[int, ...] = setting((), "The labels to keep. Empty: all.", least=0, most=9)
    p_flip: float = setting(0.0, "Chance that a training reward is flipped.", least=0, most=1)
    eval_every: int = setting(
        75, "Steps between evaluations; the last step always has one.", least=1, free=True
    )
    eval_samples: int = setting(4000, "Test draws in an evaluation.", least=1, free=True)
    env: str = setting("decoupled/Escape-v0", "A Gymnasium id, or `module:function`.")
    env_kwargs: dict[str, Any] = setting({}, "Keyword arguments for the environment.")
    episode_cap: int = setting(
        2000, "Steps after which an episode is cut, where Gymnasium lists no time limit.", least=1
    )
    workers: int = setting(
        0, "Processes that step the environments. 0: the coordinator does.", least=0, free=True
    )
    step_penalty: Literal["popgym", "paper"] = setting(
        "popgym", "In the two mazes, a step costs 1 / episode length (popgym) or 0.01 (paper)."
    )
    explore_reward: Literal["code", "paper"] = setting(
        "code",
        "In the explore maze, a new square pays 3 times in 4 (paper); or it pays 1 time in 4 and "
        "finishing pays 1 (code, as in the authors' code).",
    )


@dataclass(frozen=True)
class Loss:
    baseline: bool = setting(False, "Subtract the batch's mean reward in the bandit.")
    entropy: float = setting(0.0, "Weight of the entropy bonus.", least=0)
    discount: float = setting(0.95, "Discount of an episode's returns.", least=0, most=1)


@dataclass(frozen=True)
class Optimiser:
    kind: str = setting("Adam", "The name of a class in `torch.optim`, or `module:function`.")
    options: dict[str, Any] = setting({}, "The optimiser's other keyword arguments.")
    lr: float = setting(1e-3, "Learning rate of the hidden layers. 0 freezes them.", least=0)
    head_lr: float | Literal["same"] = setting("same", "Learning rate of the head.", least=0)
    schedule: str = setting(
        "constant",
        "How both rates fall; your own is `function(step, steps) -> factor`.",
        names=("constant", "linear", "cosine"),
    )
    clip: float = setting(
        0.0,
        "Largest gradient norm: the network's at lag 0, else each group's. 0: no clipping.",
        least=0,
    )


@dataclass(frozen=True)
class Mixing:
    controller: str = setting(
        "auto",
        "What sets the hidden layers' λ. none is backpropagation; auto is paper for a built-in "
        "network at lag 0, else calibrated.",
        names=("auto", "none", "fixed", "paper", "calibrated"),
    )
    lambda_init: float = setting(0.9, "λ at the start; 1 is the true gradient.", least=0, most=1)
    momentum: float = setting(0.9, "Momentum of λ's estimate. 1 holds λ still.", least=0, most=1)
    fit: Literal["before", "after"] = setting(
        "after", "Fit the predictors before or after they are used on a batch; before needs lag 0."
    )
    predictor: str = setting(
        "linear", "The predictor of your own modules, at a group's boundary.", names=("linear",)
    )
    predictor_lr: float = setting(1e-3, "Learning rate of the predictors.", least=0)
    wake_at: float = setting(
        0.01,
        "A calibrated predictor sleeps until it explains this share of its gradient. 0: never.",
        least=0,
        most=1,
    )
    rho: float = setting(0.1, "How fast λ rises towards an episode's start.", least=0, most=1)
    padded: bool = setting(False, "Keep running and mixing on the steps after an episode's end.")
    head: Literal["none", "linear", "softmax", "clusters"] = setting(
        "none",
        "The bandit's head predictor. softmax assumes one right action for each context; clusters "
        "also that the classes are clusters of equal size.",
    )
    head_lambda: float | Literal["adaptive"] = setting("adaptive", "The head's λ.", least=0, most=1)


@dataclass(frozen=True)
class Schedule:
    lag: int = setting(0, "Steps that a gradient may take to cross a link.", least=0, most=1000)
    early: bool = setting(True, "Apply synthetic gradients before the true ones arrive.")
    order: Literal["fixed", "eager", "replay"] = setting(
        "fixed", "Apply gradients at their lag, on arrival, or as `schedule.record` says."
    )
    record: str = setting("", "The `order.jsonl` of an eager run, to replay.", path=True, free=True)


@dataclass(frozen=True)
class Runtime:
    kind: Literal["sim", "zmq", "torch"] = setting(
        "sim", "One process, processes over ZeroMQ, or torch.distributed ranks."
    )
    groups: int = setting(1, "Number of groups.", least=1, most=1000)
    split: tuple[int, ...] = setting((), "Blocks in each group. Empty: balance them.", least=1)
    balance: Literal["counted", "measured"] = setting(
        "counted", "Balance the groups by counted costs, or time the blocks and write the split."
    )
    threads: int = setting(1, "Threads in each process.", least=1, most=1024)
    device: Literal["auto", "cpu", "cuda"] = setting("auto", "auto: GPUs where there are some.")
    kernel: Literal["auto", "native", "torch"] = setting("auto", "auto: native on a CPU.")
    dtype: Literal["float32", "float64"] = setting("float32", "Precision of weights and messages.")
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
class Checkpoint:
    every: int = setting(
        1000, "Steps between checkpoints; the last step has one too. 0: only on a signal.", least=0
    )
    keep: int = setting(3, "Checkpoints to keep.", least=1)


@dataclass(frozen=True)
class Recovery:
    max_restarts: int = setting(3, "Automatic restarts from the last checkpoint.", least=0)
    timeout: float = setting(
        15.0, "Seconds with no heartbeat until a peer counts as lost.", least=0.5, most=86_400
    )
    join_timeout: float = setting(
        120.0, "Seconds to wait for other machines at a start or restart.", least=1, most=86_400
    )
    grace: float = setting(
        8.0, "Seconds allowed for a checkpoint after Ctrl-C or SIGTERM.", above=0, most=86_400
    )


@dataclass(frozen=True)
class Log:
    tensorboard: bool = setting(False, "Also write TensorBoard events to the run folder.")
    timeline: bool = setting(False, "Write `timeline.json`, in Chrome's trace format.")


@dataclass(frozen=True)
class Emulate:
    link_ms: float = setting(
        0.0, "Delay on every message between one machine's processes.", least=0
    )
    stall_ms: float = setting(0.0, "Length of the first group's random stalls.", least=0)
    stall_share: float = setting(0.1, "Share of its steps that stall.", least=0, most=1)


@dataclass(frozen=True)
class Config:
    format: int = setting(FORMAT, "Version of this file's format.", least=1, most=FORMAT)
    seed: int = setting(0, "Every random draw follows from it.", least=0, most=2**63 - 1)
    steps: int = setting(1500, "Batches to train on.", least=1, most=10**12, free=True)
    model: Model = Model()
    task: Task = Task()
    loss: Loss = Loss()
    optimiser: Optimiser = Optimiser()
    mixing: Mixing = Mixing()
    schedule: Schedule = Schedule()
    runtime: Runtime = Runtime()
    checkpoint: Checkpoint = Checkpoint()
    recovery: Recovery = Recovery()
    log: Log = Log()
    emulate: Emulate = Emulate()
