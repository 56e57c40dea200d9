"""The GPU path: on simulated CUDA tensors everywhere, and on real GPUs where there are some."""

import os
import warnings
from operator import attrgetter
from types import SimpleNamespace

import pytest
import torch
import torch.distributed as dist
from torch import nn

import decoupled
from decoupled.checkpoint.folder import RunFolder
from decoupled.config import changed, load_config
from decoupled.config.settings import RuntimeConfig
from decoupled.errors import InputError
from decoupled.launcher import devices, roles
from decoupled.launcher.children import Child, can_fork
from decoupled.launcher.devices import device_of, rank_device
from decoupled.pipeline import messages as m
from decoupled.pipeline.copies import Copier
from decoupled.pipeline.profiler import Profiler
from decoupled.studies import runner
from decoupled.transport.codec import Envelope
from decoupled.transport.distributed.rendezvous import Rendezvous
from tests.cuda import simulated_gpus
from tests.helpers import CPU, extra, small, train, wait_for
from tests.toys import blobs, conv_net

GPU = torch.device("cuda", 0)
EXACT = {"runtime__kernel": "torch", "runtime__dtype": "float64", "recovery__max_restarts": 0}
PAUSES = {"steps": 4, "checkpoint__every": 2, "task__eval_every": 2}
SHORT_EPISODES = {"name": "escape", "task__env_kwargs": {"episode_length": 5}}


def needs_gpus(count):
    found = torch.cuda.device_count()
    return pytest.mark.skipif(found < count, reason=f"needs {count} GPUs, and there are {found}")


@pytest.fixture
def two_gpus():
    with simulated_gpus(2) as gpus:
        yield gpus


def on_gpus(config, kind="sim", **changes):
    return changed(config, {"runtime.device": "cuda", "runtime.kind": kind, **changes})


def assert_same_run(found, expected):
    """Autograd picks its formulas by device, so the last bits may differ."""
    torch.testing.assert_close(found.weights(), expected.weights(), rtol=1e-6, atol=1e-8)
    for line, other in zip(found.metrics(), expected.metrics(), strict=True):
        assert line.keys() == other.keys()
        for key in line.keys() - {"seconds"}:
            assert line[key] == pytest.approx(other[key], abs=2e-6), key


def test_the_simulation_raises_where_cuda_would_or_might_go_wrong(two_gpus):
    x, side = torch.ones(3, device=GPU), torch.cuda.Stream(GPU)
    for other in (torch.ones(3), x.to("cuda:1")):
        with pytest.raises(RuntimeError, match="same device"):
            x + other
    with pytest.raises(TypeError, match="numpy"):
        x.numpy()
    with torch.cuda.stream(side):
        with pytest.raises(RuntimeError, match="may reuse"):
            x.sum()
        x.record_stream(side)
        with pytest.raises(RuntimeError, match="nothing orders"):
            x.sum()
    pinned = torch.empty(3, pin_memory=True).copy_(x, non_blocking=True)
    with pytest.raises(RuntimeError, match="nothing orders"):
        pinned.tolist()
    assert not two_gpus.syncs
    assert (x.sum().item(), x[x > 0].shape, pinned.tolist()) == (3, (3,), [1, 1, 1])
    assert len(two_gpus.syncs) == 2


def test_groups_get_their_own_gpus_and_share_when_there_are_too_few(two_gpus):
    assert [str(device_of(RuntimeConfig(), g)) for g in range(3)] == ["cuda:0", "cuda:1", "cuda:0"]
    assert (
        device_of(RuntimeConfig(device="cpu"), 1).type
        == device_of(RuntimeConfig(kernel="native"), 1).type
        == "cpu"
    )


def test_a_ranks_gpu_is_its_place_among_its_machines_groups(two_gpus):
    assert [rank_device(RuntimeConfig(), g, ["a", "b", "b"]).index for g in range(3)] == [0, 0, 1]
    with pytest.raises(InputError, match=r"NCCL needs a GPU for each group.*runtime\.kind=zmq"):
        rank_device(RuntimeConfig(), 0, ["a"] * 3)


def test_processes_are_not_forked_where_there_are_gpus(two_gpus):
    assert not can_fork(1)


def test_asking_for_a_gpu_that_is_not_there(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    with pytest.raises(InputError, match="sees no GPU"):
        train(small(runtime__device="cuda"))


@pytest.mark.parametrize(
    ("device", "groups", "jobs"), [("auto", 1, 4), ("auto", 2, 2), ("auto", 5, 1), ("cpu", 1, 64)]
)
def test_a_study_gives_each_run_its_own_gpus(monkeypatch, device, groups, jobs):
    monkeypatch.setattr(runner, "cores", lambda: 64)
    entry = SimpleNamespace(config=small(runtime__device=device, runtime__groups=groups))
    with simulated_gpus(4):
        assert runner._jobs_that_fit({"run": entry}) == jobs


def test_a_gpu_that_is_too_old_is_named_and_not_used():
    with simulated_gpus(1, capability=(7, 0)):
        with pytest.warns(UserWarning, match=r"on the CPU.*compute capability 7\.0"):
            roles.check_devices(small(runtime__device="auto"))
        assert device_of(RuntimeConfig(), 0) == CPU
        with pytest.raises(InputError, match=r"compute capability 7\.0"):
            train(small(runtime__device="cuda"))
    for capability in [(8, 9), (12, 0)]:  # by sm_80's machine code, and by compute_90's PTX
        with simulated_gpus(1, capability=capability):
            assert device_of(RuntimeConfig(), 0) == GPU


def test_a_driver_that_is_too_old_is_named_and_not_used(monkeypatch):
    def is_available():
        warnings.warn("The NVIDIA driver on your system is too old", stacklevel=1)
        return False

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "is_available", is_available)
    assert device_of(RuntimeConfig(), 0) == CPU
    with pytest.raises(InputError, match="driver on your system is too old"):
        device_of(RuntimeConfig(device="cuda"), 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "changes"),
    [
        ("torch", {"mixing__head": "clusters", "mixing__wake_at": 0.001, "runtime__wire": "int8"}),
        ("torch", {"schedule__lag": 0, "mixing__controller": "paper", "optimiser__clip": 1}),
        ("torch", SHORT_EPISODES),
        ("torch", SHORT_EPISODES | {"optimiser__kind": "Shampoo"}),
        ("zmq", SHORT_EPISODES | {"model__kind": "lstm", "loss__kind": "ppo", "loss__epochs": 1}),
        ("sim", {"schedule__lag": 0, "mixing__controller": "paper", "mixing__fit": "before"}),
    ],
    ids=str,
)
def test_a_run_on_gpus_is_stopped_resumed_and_ends_as_on_the_cpu(tmp_path, kind, changes):
    config = small(**EXACT | PAUSES | changes)
    train(config, tmp_path / "cpu")
    with simulated_gpus(3 if kind == "torch" else 2):
        train(on_gpus(config, kind, steps=2), tmp_path / "gpu")
        assert train(on_gpus(config, kind), tmp_path / "gpu", resume=True)["resumed_from_step"] == 2
    assert_same_run(RunFolder(tmp_path / "gpu"), RunFolder(tmp_path / "cpu"))


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["refreshed", extra("corrected")])
def test_late_gradients_over_nccl_end_as_on_the_cpu(tmp_path, rule):
    sizes = {"model.layers": 3, "model.width": 8, "task.batch": 2, "task.eval_samples": 4}
    sizes |= {"runtime.groups": 3, "schedule.lag": 1, "optimiser.schedule": "constant"}
    sizes |= {"mixing.controller": rule}
    sizes |= {key.replace("__", "."): value for key, value in (EXACT | PAUSES).items()}
    config = load_config("text", sizes | {"runtime.kind": "sim", "runtime.device": "cpu"})
    train(config, tmp_path / "cpu")
    with simulated_gpus(3):
        train(on_gpus(config, "torch", steps=2), tmp_path / "gpu")
        train(on_gpus(config, "torch"), tmp_path / "gpu", resume=True)
    assert_same_run(RunFolder(tmp_path / "gpu"), RunFolder(tmp_path / "cpu"))


class Tied(nn.Module):
    """Only a trace can cut it, and then its table and its mask cross the cuts."""

    def __init__(self):
        super().__init__()
        self.embed, self.table = nn.Linear(6, 4), nn.Parameter(torch.randn(3, 4))
        self.layers = nn.ModuleList(nn.Sequential(nn.Linear(4, 4), nn.Tanh()) for _ in range(2))

    def forward(self, images):
        x = self.embed(images[:, 0]) + self.table[0]
        mask = torch.full((6, 6), -torch.inf, device=x.device, dtype=x.dtype).triu(1)
        for layer in self.layers:
            x = x + (layer(x) @ x.mT + mask).softmax(2) @ x
        return x[:, -1] @ self.table.T


@pytest.mark.slow
@pytest.mark.parametrize(("make", "holds_a_cpu_tensor"), [extra(conv_net, True), (Tied, False)])
def test_a_users_model_and_loss_train_over_nccl(tmp_path, make, holds_a_cpu_tensor):
    weight = torch.tensor([1.0, 2.0, 0.5], dtype=torch.float64)

    def loss(output, target):
        return (output.log_softmax(1) * -weight).gather(1, target[:, None]).mean()

    task = decoupled.Supervised(
        blobs().data, loss if holds_a_cpu_tensor else nn.functional.cross_entropy, test=blobs().data
    )
    model, settings = make().double(), {"runtime.groups": 3, "schedule.lag": 1}
    settings["runtime.wire"] = "float32" if holds_a_cpu_tensor else "int8"
    settings |= {key.replace("__", "."): value for key, value in (EXACT | PAUSES).items()}

    def run(name, own, **options):
        folder = tmp_path / name
        decoupled.train(model, task, settings | own, run_dir=folder, progress=False, **options)
        return RunFolder(folder)

    expected, nccl = run("cpu", {"runtime.device": "cpu"}), {"runtime.kind": "torch"}
    with simulated_gpus(3):
        run("gpu", nccl | {"runtime.device": "cuda", "steps": 2})
        assert_same_run(run("gpu", nccl | {"runtime.device": "cuda"}, resume=True), expected)


def test_a_message_with_cpu_tensors_crosses_an_nccl_link(tmp_path):
    config = small(runtime__groups=2)

    def rank(node):
        device = CPU if node < 0 else torch.device("cuda", node)
        with Rendezvous(dist.FileStore(str(tmp_path / "store")), node, config).link(device) as link:
            if node >= 0:
                mixed = torch.tensor([node, 7]), None, torch.full((3,), node, device=device)
                link.send(1 - node, Envelope(node, 0.0, m.Synthetic(0, mixed)))
                first, _, last = link.receive(60).message.gradients
                assert (first.tolist(), last.tolist()) == ([1 - node, 7], [1 - node] * 3)
                assert first.device == last.device == device
            link.close(clean=True)

    with simulated_gpus(2):
        children = [Child(str(n), lambda n=n: rank(n), fork=True) for n in range(-1, 2)]
    wait_for(lambda: all(child.ended() for child in children))
    assert [child.error() for child in children] == [None] * 3


def test_copies_keep_strides_and_drain_no_stream(two_gpus):
    copier, x = Copier(GPU), torch.arange(6.0).view(2, 3).T
    doubled = 2 * copier.upload(x)
    (back,) = copier.download([doubled]).wait()
    assert torch.equal(back, 2 * x) and back.stride() == x.stride()
    assert (len(two_gpus.syncs), len(two_gpus.waits)) == (0, 1)


def test_the_busy_meter_takes_the_gpus_time_and_does_not_wait_for_it(two_gpus):
    profiler, x = Profiler(small()), torch.ones(2, device=GPU)
    profiler.device = GPU
    for name, launches in [("forward", 3), ("wait", 5), ("update", 4)]:
        with profiler.span(name, 0):
            for _ in range(launches):
                x += 1
    assert not two_gpus.syncs + two_gpus.waits
    assert profiler.usage()["busy_seconds"] == pytest.approx(0.007)


@pytest.mark.parametrize(
    ("determinism", "expected"),
    [
        ("warn", (True, True, False, False, ":4096:8")),
        ("strict", (True, False, False, False, ":4096:8")),
        ("off", (False, False, True, True, None)),
    ],
)
def test_gpus_are_asked_for_the_same_bits(two_gpus, monkeypatch, request, determinism, expected):
    def switches():
        return (
            torch.are_deterministic_algorithms_enabled(),
            torch.is_deterministic_algorithms_warn_only_enabled(),
            torch.backends.cuda.matmul.allow_tf32,
            torch.backends.cudnn.allow_tf32,
            os.environ.get("CUBLAS_WORKSPACE_CONFIG"),
        )

    monkeypatch.delenv("CUBLAS_WORKSPACE_CONFIG", raising=False)
    request.addfinalizer(lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", False))
    torch.backends.cuda.matmul.allow_tf32 = True
    config, seen = small(steps=1, runtime__determinism=determinism, **EXACT), []
    train(on_gpus(config), observers=[lambda row: seen.append(switches())])
    assert seen == [expected] and switches()[:4] == (False, False, True, True)


@pytest.mark.parametrize("owner", ["", ".cudnn", ".cudnn.conv", ".cudnn.rnn", ".cuda.matmul"])
def test_tf32_is_off_by_whichever_switch_it_was_on(owner):
    def precisions():
        owners = attrgetter("cuda.matmul", "cudnn.conv", "cudnn.rnn")(torch.backends)
        return [each.fp32_precision for each in owners]

    def check():
        attrgetter(f"backends{owner}")(torch).fp32_precision = "tf32"
        before = precisions()
        with devices.determinism(RuntimeConfig(), on_gpu=True):
            assert precisions() == ["ieee"] * 3
            assert not (torch.backends.cuda.matmul.allow_tf32 or torch.backends.cudnn.allow_tf32)
        assert precisions() == before and "tf32" in before

    child = Child("with its own switches", check, fork=True)
    assert child.ended(wait=True) and child.error() is None


@pytest.mark.gpu
@pytest.mark.parametrize("name", ["digits", "escape"])
@pytest.mark.parametrize(
    "kind", [pytest.param("zmq", marks=needs_gpus(1)), pytest.param("torch", marks=needs_gpus(2))]
)
def test_real_gpus_match_the_simulation_and_the_cpu(name, kind):
    changes = {"runtime__groups": 2, "runtime__dtype": "float64"}
    simulated = train(small(name, runtime__device="cuda", **changes))
    spread = train(small(name, runtime__device="cuda", runtime__kind=kind, **changes))
    assert spread["weights_sha256"] == simulated["weights_sha256"]
    assert spread["mean_score"] == pytest.approx(train(small(name, **changes))["mean_score"])
