"""The GPU path: on fake CUDA tensors everywhere, and on real GPUs where there are some."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from decoupled.batch import Batch, Nest, Packing
from decoupled.config.settings import RuntimeConfig
from decoupled.errors import InputError
from decoupled.launcher.children import can_fork
from decoupled.launcher.devices import device_of, rank_device
from decoupled.launcher.run import all_groups
from decoupled.pipeline import messages as m
from decoupled.pipeline import readback
from decoupled.pipeline.job import make_job
from decoupled.pipeline.profiler import Profiler
from decoupled.pipeline.topology import COORDINATOR
from decoupled.tasks.factory import make_task
from decoupled.transport import codec
from tests.helpers import small, train


def needs_gpus(count):
    found = torch.cuda.device_count()
    return pytest.mark.skipif(found < count, reason=f"needs {count} GPUs, and there are {found}")


@pytest.fixture(autouse=True)
def autograd_started():
    """Autograd counts devices once. If it saw a fake one, no later test could fork."""
    torch.ones((), requires_grad=True).backward()


@pytest.fixture
def two_gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)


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
    "changes",
    [
        {"mixing__head": "clusters"},
        {
            "schedule__lag": 0,
            "mixing__controller": "paper",
            "mixing__fit": "before",
            "optimiser__clip": 1,
        },
        {"name": "escape"},
        {"name": "escape", "schedule__lag": 0, "mixing__controller": "paper"},
    ],
    ids=str,
)
def test_steps_on_fake_gpus_mix_no_devices_and_read_back_once(monkeypatch, changes):
    """A fake tensor raises on a device mismatch, and on any read of its values."""
    config, reads, sent, steps = small(runtime__device="auto", **changes), [], [], 6
    task = make_task(config)
    job, inputs = make_job(config, task), task.example().tensors[0].shape[1:]
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(
        readback, "read_back", lambda values: reads.append(values) or [0.5] * len(values)
    )
    with FakeTensorMode(allow_non_fake_inputs=True):
        groups = [
            make(lambda *out: sent.append(out), Profiler(config))
            for make in all_groups(job).values()
        ]
        programs = [group.run() for group in groups]
        sent += [(g, m.Begin(0)) for g in range(3)]
        for step in range(steps):
            first = Batch(Nest((torch.zeros(4, *inputs),)))
            sent.append((0, m.Activation(step, first, not task.chunked)))
            if task.chunked:
                packing = Packing((2,), (torch.tensor([0, 3]),))
                second = Batch(Nest((torch.zeros(2, *inputs),)), packing=packing)
                sent.append((0, m.Activation(step, second, True)))
        while sent:
            peer, message = sent.pop(0)
            _, frames = codec.encode(codec.Envelope(0, 0.0, message))
            if isinstance(message, m.Synthetic) and message.gradients:
                assert frames[0].device == torch.device("cuda", (peer + 1) % 2)
            if isinstance(message, m.Output) and len(message.tensors[0]) == (
                2 if task.chunked else 4
            ):
                targets = {"action": torch.zeros(4).long(), "reward": torch.zeros(4)}
                if task.chunked:
                    targets = {"action": torch.zeros(6, 1).long(), "advantage": torch.zeros(6)}
                sent.append((2, m.Targets(message.step, Nest.of(targets))))
            if peer != COORDINATOR:
                groups[peer].deliver(message)
                next(programs[peer])
    assert [group.step for group in groups] == [steps] * 3
    assert 0 < len(reads) <= 3 * steps
    for number, group in enumerate(groups):
        devices = {v.device for block in group.blocks for v in block.weights.values.values()}
        assert devices == {torch.device("cuda", number % 2)}


def test_frames_leave_a_gpu_through_pinned_memory(monkeypatch):
    asked = []
    monkeypatch.setattr(
        codec,
        "host_buffer",
        lambda size, pinned: asked.append(pinned) or torch.empty(size, dtype=torch.uint8),
    )
    with FakeTensorMode():
        assert codec.to_host(torch.empty(8, dtype=torch.uint8, device="cuda:0")).is_cpu
    assert asked == [True]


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
