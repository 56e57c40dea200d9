"""The transports alone."""

import os
import signal
import tempfile
import threading
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from queue import Queue

import pytest
import torch
import torch.distributed as dist

from decoupled.checkpoint.folder import RunFolder
from decoupled.errors import PeerLostError, RunError
from decoupled.launcher import roles
from decoupled.launcher.children import Child
from decoupled.launcher.run import Run, all_groups
from decoupled.metrics.callbacks import Callback
from decoupled.pipeline import messages as m
from decoupled.pipeline.job import make_job
from decoupled.pipeline.topology import COORDINATOR, Topology
from decoupled.tasks.factory import make_task
from decoupled.transport import handshake
from decoupled.transport.codec import Envelope, MalformedError, decode, encode
from decoupled.transport.distributed import control
from decoupled.transport.distributed.link import RankLink
from decoupled.transport.distributed.rendezvous import Rendezvous
from decoupled.transport.link import drive
from decoupled.transport.zeromq.local import IpcLink
from tests.helpers import CPU, bits, free_port, reached, small, wait_for


class QueueGloo:
    def __init__(self, node, queues):
        self.node, self.queues = node, queues

    def send(self, peer, data):
        self.queues[self.node, peer].put(data.clone())
        return bool

    def receive(self, peer, room):
        arrived = self.queues[peer, self.node].get()
        room[: len(arrived)] = arrived


class StrictNccl:
    """Transfers are unbuffered and matched by order alone, on one channel for each pair.

    It also fails if a rank uses it from two threads, or if sizes or directions disagree.
    """

    def __init__(self, node, pairs):
        self.node, self.pairs, self.thread, self.calls = node, pairs, None, []

    def allocate(self, size):
        return torch.empty(size, dtype=torch.uint8)

    def mark(self):
        return bool

    def send(self, peer, frames):
        for frame in frames:
            self.meet(peer, "send", frame)

    def receive(self, peer, frames):
        for frame in frames:
            self.meet(peer, "receive", frame)

    def meet(self, peer, direction, frame):
        self.thread = self.thread or threading.current_thread()
        assert self.thread is threading.current_thread()
        self.calls.append((direction, peer))
        barrier, posted = self.pairs[min(self.node, peer)]
        posted[self.node] = direction, frame
        barrier.wait(20)
        assert posted[peer][0] != direction and posted[peer][1].shape == frame.shape
        if direction == "receive":
            frame.copy_(posted[peer][1])
        barrier.wait(20)


def nccl_like_links(groups, kind=StrictNccl, timeout=60):
    nodes, peers = range(-1, groups), Topology((1,) * groups).peers
    queues = {(a, b): Queue() for a in nodes for b in nodes}
    pairs = [(threading.Barrier(2), {}) for _ in range(groups)]
    return {
        n: RankLink(n, peers(n), CPU, QueueGloo(n, queues), kind(n, pairs), timeout) for n in nodes
    }


def zmq_links(groups, folder):
    links = {n: IpcLink(n, folder) for n in range(-1, groups)}
    for node, link in links.items():
        link.connect(Topology((1,) * groups).peers(node), CPU)
    return links


def gradient(sender, step, size=3):
    return Envelope(sender, 0.0, m.TrueGradient(step, (torch.full((size,), float(step)), None)))


def exchange(link):
    """Send to every peer at once, before receiving anything."""
    peers, seen = list(link.peers), defaultdict(list)
    for step in range(30):
        for peer in peers:
            link.send(peer, gradient(link.node, step, size=step * 3000))
    for _ in range(30 * len(peers)):
        while (envelope := link.receive(0)) is None:  # polling must make progress
            time.sleep(0.001)
        assert (envelope.message.gradients[0] == envelope.message.step).all()
        seen[envelope.sender].append(envelope.message.step)
    link.close(clean=True)
    assert seen == {peer: list(range(30)) for peer in peers}


@pytest.mark.parametrize("transport", ["nccl-like", "zmq"])
def test_both_ends_of_every_link_may_send_at_once(tmp_path, transport):
    links = nccl_like_links(4) if transport == "nccl-like" else zmq_links(4, tmp_path)
    with ThreadPoolExecutor(len(links)) as pool:
        assert len(list(pool.map(exchange, links.values()))) == 5


def test_polling_gloo_makes_progress(tmp_path, monkeypatch):
    """The first messages fit in a packet, and the last need several."""
    monkeypatch.setattr(control, "PACKET_BYTES", 100_000)

    def rank(node):
        with Rendezvous(dist.FileStore(str(tmp_path / "store")), node, small()).link(CPU) as link:
            exchange(link)

    children = [Child(str(node), partial(rank, node), fork=True) for node in range(-1, 3)]
    wait_for(lambda: all(child.ended() for child in children))
    assert [child.error() for child in children] == [None] * 4


@pytest.mark.parametrize(
    "changes", [{"schedule__lag": 2}, {"name": "escape", "schedule__lag": 0}], ids=str
)
def test_training_under_nccls_rules(tmp_path, changes):
    config = small(checkpoint__every=4, **changes)
    task = make_task(config)
    run, links = (
        Run(make_job(config, task), task, RunFolder(tmp_path), Callback()),
        nccl_like_links(3),
    )
    with run.coordinator({}, lambda: False) as coordinator, ThreadPoolExecutor(4) as pool:
        makers = {COORDINATOR: coordinator, **all_groups(run.job)}
        list(pool.map(lambda node: drive(makers[node], links[node], config), links))
    assert run.folder.summary()["weights_sha256"] == bits(config)


def test_links_connect_both_ways_and_half_of_them_at_a_time():
    links = nccl_like_links(5)
    for link in links.values():
        link.warm_up(60)
    calls = [links[group]._transfers._nccl.calls for group in range(5)]
    assert calls[2] == [("send", 3), ("receive", 3), ("receive", 1), ("send", 1)]
    assert [own[0][1] for own in calls] == [1, 0, 3, 2, 3]
    with ThreadPoolExecutor(len(links)) as pool:
        list(pool.map(lambda link: link.close(clean=True), links.values()))


@pytest.mark.parametrize("size", [1, 12], ids=["connecting", "later"])
def test_a_stuck_transfer_is_named(size):
    class Stuck(StrictNccl):
        def meet(self, peer, direction, frame):
            threading.Event().wait(60 * (len(frame) == size))
            super().meet(peer, direction, frame)

    link = nccl_like_links(2, Stuck, timeout=1)[0]
    with pytest.raises(RunError, match="transfer with group1 has been stuck for 1 s"):
        link.warm_up(1)
        link.send(1, gradient(0, 0))
        link.receive(None)


def test_nccls_own_account_of_an_error_is_kept():
    class Failing(StrictNccl):
        def meet(self, peer, direction, frame):
            raise dist.DistBackendError(
                "NCCL error in: NCCLUtils.cpp:77, unhandled system error\nLast error:\n"
                "No space left in /dev/shm\nException raised from create at:\nframe #0: c10::Error"
            )

    with pytest.raises(PeerLostError, match=r"system error Last error: No space left in /dev/shm$"):
        nccl_like_links(2, Failing)[0].warm_up(60)


@pytest.mark.parametrize("error", [torch.OutOfMemoryError, MemoryError])
def test_running_out_of_memory_is_not_a_malformed_message(error):
    def allocate(size):
        raise error("out of memory")

    with pytest.raises(RunError, match=r"^could not get 12 bytes .*: out of memory"):
        decode(encode(gradient(0, 1))[0], allocate)


def test_an_earlier_attempts_nccl_alarm_is_cleared():
    store, config = dist.HashStore(), small(runtime__groups=1)
    store.set("exception_dump", "1")
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda n: Rendezvous(dist.PrefixStore("agent", store), n, config), (-1, 0)))
    assert not store.check(["exception_dump"])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["zmq", "torch"])
def test_a_suspended_job_goes_on(tmp_path, kind):
    """One process stops first, so that a heartbeat is unanswered when the others do."""
    slow = {"emulate__stall_ms": 50, "emulate__stall_share": 1, "steps": 20}
    address = f"tcp://127.0.0.1:{free_port()}" * (kind == "zmq")  # ipc links have no heartbeats
    config = small(runtime__kind=kind, runtime__address=address, recovery__timeout=2, **slow)
    run = Run(make_job(config, task := make_task(config)), task, RunFolder(tmp_path), Callback())
    with tempfile.TemporaryDirectory() as private:
        children = [Child(*role, fork=True) for role in roles.processes(run, private).items()]
        try:
            reached(tmp_path, 2)
            for some, number, seconds in [
                (children[2:3], signal.SIGSTOP, 0.6),
                (children, signal.SIGSTOP, 2.5),
                (children[:2], signal.SIGCONT, 0.2),
                (children, signal.SIGCONT, 0),
            ]:
                for child in some:
                    child.signal(number)
                time.sleep(seconds)
            wait_for(lambda: all(child.ended() for child in children))
            assert [child.error() for child in children] == [None] * 4
        finally:
            for child in children:
                child.end()
    assert run.folder.summary()["weights_sha256"] == bits(small(steps=20))


def test_a_last_gradient_arrives_though_its_sender_exits_at_once(tmp_path):
    def sender():
        link = IpcLink(1, tmp_path)
        link.connect([0], CPU)
        link.send(0, gradient(1, 7, size=4_000_000))
        link.close(clean=True)

    link = IpcLink(0, tmp_path)
    child = Child("sender", sender, fork=True)
    link.connect([1], CPU)
    time.sleep(1)  # the sender has long had nothing left to do
    assert link.receive(10).message.gradients[0].sum() == 7 * 4_000_000
    link.close(clean=True)
    assert child.ended(wait=True) and child.error() is None


def test_messages_queued_for_a_dead_peer_do_not_block_the_exit(tmp_path):
    links = zmq_links(1, tmp_path)
    links[0].close(clean=False)
    for step in range(20):
        links[-1].send(0, gradient(-1, step, size=100_000))
    links[-1].close(clean=False)  # would hang past the test's time limit if it lingered
    assert links[-1].inbox.closed


@pytest.mark.parametrize("damage", ["junk", "short frame", "no frame", "extra frame"])
def test_a_malformed_message_is_an_error(tmp_path, damage):
    links = zmq_links(1, tmp_path)
    header, frame = encode(gradient(0, 1))[0], bytes(12)
    parts = {"junk": [os.urandom(9)], "short frame": [header, frame[:8]], "no frame": [header]}
    links[0].outbox(-1).send_multipart(parts.get(damage, [header, frame, frame]))
    with pytest.raises(MalformedError):
        links[-1].receive(5)
    for link in links.values():
        link.close(clean=False)


def test_a_rank_with_another_config_is_refused_by_name():
    config = small()
    assert not handshake.refusal(
        handshake.hello(1, config=small(task__data_dir="/elsewhere")), config
    )
    refusal = handshake.refusal(handshake.hello(1, config=small(optimiser__lr=0.5)), config)
    assert "group1" in refusal and "optimiser.lr" in refusal
