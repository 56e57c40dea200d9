"""The transports alone."""

import os
import threading
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from queue import Queue

import msgspec
import pytest
import torch
import torch.distributed as dist
import zmq

from decoupled.checkpoint.folder import RunFolder
from decoupled.errors import InputError, PeerLostError
from decoupled.launcher.children import Child
from decoupled.launcher.run import Run, all_groups
from decoupled.metrics.callbacks import Callback
from decoupled.pipeline import messages as m
from decoupled.pipeline.job import make_job
from decoupled.pipeline.topology import COORDINATOR, Topology
from decoupled.tasks.factory import make_task
from decoupled.transport import handshake
from decoupled.transport.codec import Envelope, MalformedError, encode
from decoupled.transport.distributed.link import RankLink
from decoupled.transport.distributed.rendezvous import Rendezvous
from decoupled.transport.link import drive
from decoupled.transport.zeromq import rendezvous as zmq_rendezvous
from decoupled.transport.zeromq.link import ZmqLink
from decoupled.transport.zeromq.security import CurveKey
from tests.helpers import CPU, bits, free_port, small, wait_for


class NcclLikeWire:
    """Data transfers are unbuffered and matched by order alone, on one channel for each pair.

    It also fails if a rank uses data channels from two threads, or sizes or directions disagree.
    """

    def __init__(self, node, network):
        self.node, self.network, self.thread = node, network, None

    def send_control(self, peer, data):
        self.network["control"][self.node, peer].put(data.clone())

    def receive_control(self, peer, data):
        arrived = self.network["control"][peer, self.node].get()
        assert arrived.shape == data.shape
        data.copy_(arrived)

    def allocate(self, size):
        return torch.empty(size, dtype=torch.uint8)

    def produced(self):
        return None

    def send_data(self, peer, frames, after):
        for frame in frames:
            self.meet(peer, "send", frame)

    def receive_data(self, peer, frames):
        for frame in frames:
            self.meet(peer, "receive", frame)

    def meet(self, peer, direction, frame):
        self.thread = self.thread or threading.current_thread()
        assert self.thread is threading.current_thread()
        barrier, posted = self.network["data"][frozenset((self.node, peer))]
        posted[self.node] = direction, frame
        barrier.wait(20)
        assert posted[peer][0] != direction and posted[peer][1].shape == frame.shape
        if direction == "receive":
            frame.copy_(posted[peer][1])
        barrier.wait(20)


def nccl_like_links(groups):
    nodes = range(-1, groups)
    network = {
        "control": {(a, b): Queue() for a in nodes for b in nodes},
        "data": {frozenset((a, a + 1)): (threading.Barrier(2), {}) for a in range(groups)},
    }
    return {
        n: RankLink(n, Topology((1,) * groups).peers(n), NcclLikeWire(n, network), 60)
        for n in nodes
    }


def zmq_links(groups, folder, timeout=5):
    links = {n: ZmqLink(n, f"ipc://{folder}/{n}", None) for n in range(-1, groups)}
    for node, link in links.items():
        link.connect(
            {peer: links[peer].address for peer in Topology((1,) * groups).peers(node)}, timeout
        )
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


def test_polling_gloo_makes_progress(tmp_path):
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


def test_a_last_gradient_arrives_though_its_sender_exits_at_once(tmp_path):
    def sender():
        link = ZmqLink(1, f"ipc://{tmp_path}/1", None)
        link.connect({0: f"ipc://{tmp_path}/0"}, 10)
        link.send(0, gradient(1, 7, size=4_000_000))
        link.close(clean=True)

    link = ZmqLink(0, f"ipc://{tmp_path}/0", None)
    child = Child("sender", sender, fork=True)
    link.connect({1: f"ipc://{tmp_path}/1"}, 10)
    time.sleep(1)  # the sender has long had nothing left to do
    assert link.receive(10).message.gradients[0].sum() == 7 * 4_000_000
    link.close(clean=True)
    assert child.ended(wait=True) and child.error() is None


def test_a_dead_peer_is_named_and_queued_messages_do_not_block_the_exit(tmp_path):
    links = zmq_links(1, tmp_path, timeout=1000)
    links[0].close(clean=False)
    for step in range(20):
        links[-1].send(0, gradient(-1, step, size=100_000))
    with pytest.raises(PeerLostError, match="group0"):
        links[-1].receive(None)
    links[-1].close(clean=False)  # would hang past the test's time limit if it lingered


@pytest.mark.parametrize("damage", ["junk", "short frame", "no frame", "extra frame"])
def test_a_malformed_message_is_an_error(tmp_path, damage):
    links = zmq_links(1, tmp_path)
    header, frame = encode(gradient(0, 1))[0], bytes(12)
    parts = {"junk": [os.urandom(9)], "short frame": [header, frame[:8]], "no frame": [header]}
    links[0]._outboxes[-1].send_multipart(parts.get(damage, [header, frame, frame]))
    with pytest.raises(MalformedError):
        links[-1].receive(5)
    for link in links.values():
        link.close(clean=False)


def test_only_holders_of_the_key_reach_an_inbox(tmp_path):
    key, other = (CurveKey.read_or_create(tmp_path / name) for name in "ab")
    link = ZmqLink(0, "tcp://127.0.0.1:*", key)
    header, (frame,) = encode(gradient(1, 5))

    def send_with(secret):
        with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
            socket.linger = 0
            if secret:  # it knows the public key, which CURVE alone would let in
                socket.curve_serverkey = key.public
                socket.curve_secretkey, socket.curve_publickey = secret.secret, secret.public
            socket.connect(link.address)
            socket.send_multipart([header, frame.numpy().tobytes()])
            return link.receive(5 if secret is key else 0.5)

    assert send_with(None) is None and send_with(other) is None
    assert send_with(key).message.step == 5
    link.close(clean=False)


def test_the_rendezvous_refuses_a_wrong_key_version_or_group_by_name(tmp_path, monkeypatch):
    config, address = small(runtime__groups=1), f"tcp://127.0.0.1:{free_port()}"
    key, other = (CurveKey.read_or_create(tmp_path / name) for name in "ab")
    links, notes = [zmq_rendezvous.open_link(COORDINATOR, address, key)], []

    def join(group, key):
        links.append(zmq_rendezvous.open_link(group, address, key))
        return zmq_rendezvous.join(links[-1], address, 20)

    with ThreadPoolExecutor(1) as pool:
        admitted = pool.submit(
            zmq_rendezvous.admit,
            links[0],
            address,
            make_job(config, make_task(config)),
            notes.append,
        )
        with pytest.raises(InputError, match="does not accept this key"):
            join(0, other)
        with pytest.raises(InputError, match="there is no group3"):
            join(3, key)
        with (
            monkeypatch.context() as patch,
            pytest.raises(InputError, match=r"group0 on .* runs decoupled 0\.0"),
        ):
            hello = msgspec.structs.replace(handshake.hello(0), version="0.0")
            patch.setattr(handshake, "hello", lambda *_: hello)
            join(0, key)
        assert join(0, key).outline.topology.split == (4,) and set(admitted.result().hellos) == {
            -1,
            0,
        }
    assert len(notes) >= 2
    for link in links:
        link.close(clean=False)


def test_a_rank_with_another_config_is_refused_by_name():
    config = small()
    assert not handshake.refusal(
        handshake.hello(1, config=small(task__data_dir="/elsewhere")), config
    )
    refusal = handshake.refusal(handshake.hello(1, config=small(optimiser__lr=0.5)), config)
    assert "group1" in refusal and "optimiser.lr" in refusal
