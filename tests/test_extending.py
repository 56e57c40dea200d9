"""A new task, loss or transport is one class and one line in the registry."""

import multiprocessing
from contextlib import contextmanager
from queue import Empty

import msgspec
import pytest
import torch

from decoupled.batch import Batch, Nest
from decoupled.checkpoint.folder import RunFolder
from decoupled.config import registry
from decoupled.errors import InputError
from decoupled.launcher.children import can_fork
from decoupled.losses.loss import Loss, LossSpec
from decoupled.losses.reinforce import BanditLoss
from decoupled.pipeline.topology import COORDINATOR
from decoupled.tasks.task import Learn, Outcome, Task
from decoupled.transport import codec, handshake
from decoupled.transport.handshake import Welcome
from decoupled.transport.transport import Transport
from tests.helpers import bits, small, train


class QueueLink:
    def __init__(self, node, peers, inboxes):
        self.node, self.peers, self.inboxes = node, peers, inboxes

    def send(self, peer, envelope):
        header, frames = codec.encode(envelope)
        self.inboxes[peer].put((header, [frame.cpu().numpy() for frame in frames]))
        return len(header) + sum(map(len, frames))

    def receive(self, timeout):
        try:
            header, frames = self.inboxes[self.node].get(timeout=timeout)
        except Empty:
            return None
        return codec.decode(header, lambda size: torch.tensor(frames.pop(0)))

    def close(self, *, clean):
        for peer in self.peers if clean else ():
            self.inboxes[peer].close()
            self.inboxes[peer].join_thread()


class QueueTransport(Transport):
    def __init__(self, groups):
        self.hellos, self.welcomes = multiprocessing.SimpleQueue(), multiprocessing.SimpleQueue()
        self.inboxes = {node: multiprocessing.Queue() for node in range(COORDINATOR, groups)}

    @classmethod
    def for_run(cls, config, folder, private):
        (folder / "queues").touch()
        return cls(config.runtime.groups)

    def admit(self, job, note):
        hellos = [handshake.hello(COORDINATOR), *(self.hellos.get() for _ in job.topology.groups)]
        welcome = Welcome.to(job, {hello.group: hello for hello in hellos})
        for _ in job.topology.groups:
            self.welcomes.put(msgspec.msgpack.encode(welcome))
        return welcome

    def join(self, group):
        self.hellos.put(handshake.hello(group))
        return handshake.parse(self.welcomes.get(), Welcome)

    @contextmanager
    def link(self, node, welcome, device):
        yield QueueLink(node, welcome.outline.topology.peers(node), self.inboxes)


class SquaredError(Loss):
    def forward(self, outputs, targets, mask):
        return {"loss": (outputs[0] - targets).square().mean(), "target": targets.mean()}


class Constant(Task):
    """Whatever the inputs, the answer is 3."""

    outputs = 1

    def __init__(self, config):
        self.loss = LossSpec.of(SquaredError, config.loss.kind, {})

    def play(self, step):
        yield Learn(self.batch(step))
        return Outcome(8)

    def example(self):
        return self.batch(0).inputs

    def trials(self, index, samples, purpose="evaluation"):
        yield self.batch(1000)

    def batch(self, step):
        inputs = torch.rand(8, 6, generator=torch.Generator().manual_seed(step))
        return Batch(Nest((inputs,)), Nest.of(torch.full((8, 1), 3.0)))


class Doubled(BanditLoss):
    def forward(self, outputs, targets, mask):
        metrics = super().forward(outputs, targets, mask)
        return metrics | {"loss": 2 * metrics["loss"]}


@pytest.mark.skipif(not can_fork(1), reason="these queues reach a process only by a fork")
def test_a_new_transport_gives_the_simulations_bits(monkeypatch, tmp_path):
    with pytest.raises(InputError, match="one of sim, zmq, torch"):
        small(runtime__kind="queues")
    monkeypatch.setitem(registry.TRANSPORTS, "queues", f"{__name__}:QueueTransport")
    summary = train(small(runtime__kind="queues", checkpoint__every=5), tmp_path)
    assert (tmp_path / "queues").exists() and summary["restarts"] == 0
    assert summary["weights_sha256"] == bits(small())


def test_a_new_task_is_learnt(monkeypatch, tmp_path):
    monkeypatch.setitem(registry.TASKS, "constant", f"{__name__}:Constant")
    rates = {"optimiser__lr": 0.01, "optimiser__head_lr": "same"}
    summary = train(small(task__kind="constant", mixing__head="none", steps=60, **rates), tmp_path)
    first, *_, last = RunFolder(tmp_path).metrics()
    assert first["target"] == 3 and summary["samples"] == 60 * 8
    assert last["loss"] < first["loss"] / 20 and -first["loss"] / 20 < summary["final_score"] < 0


def test_a_new_loss_is_minimised(monkeypatch):
    """Under SGD, twice the loss is twice the learning rate."""
    monkeypatch.setitem(registry.LOSSES, "doubled", f"{__name__}:Doubled")
    plain = {"optimiser__kind": "sgd", "mixing__controller": "none", "mixing__head": "none"}
    plain["optimiser__head_lr"] = "same"
    doubled = bits(small(loss__kind="doubled", optimiser__lr=0.125, **plain))
    assert doubled == bits(small(optimiser__lr=0.25, **plain))
    assert doubled != bits(small(optimiser__lr=0.125, **plain))
