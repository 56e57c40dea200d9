"""ZeroMQ's links over real tcp connections, with every node in a thread of one process."""

import ctypes
import faulthandler
import gc
import os
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial, wraps

import pytest
import torch
import zmq
from msgspec.structs import replace

from decoupled.errors import FatalError, InputError, PeerLostError
from decoupled.launcher.children import Child
from decoupled.pipeline import messages as m
from decoupled.pipeline.job import make_job
from decoupled.pipeline.topology import COORDINATOR
from decoupled.tasks.factory import make_task
from decoupled.transport import handshake
from decoupled.transport.codec import Envelope
from decoupled.transport.zeromq import addresses
from decoupled.transport.zeromq.addresses import Doorway
from decoupled.transport.zeromq.security import CurveKey
from decoupled.transport.zeromq.sockets import Listener, Sockets
from decoupled.transport.zeromq.status import lag_to_cover
from decoupled.transport.zeromq.transport import ZmqTransport
from tests.helpers import CPU, extra, small, wait_for
from tests.network import HOST, Relay, free_ports

KEY, OTHER_KEY = (CurveKey(*zmq.curve_keypair()) for _ in range(2))


def in_a_child(test):
    """A link's sockets last until their process exits."""

    def watched(*arguments, **options):
        gc.freeze()  # an earlier test's garbage may wait for threads that a fork does not have
        faulthandler.dump_traceback_later(200, file=2)  # so that a hang says where it is
        test(*arguments, **options)

    @wraps(test)
    def forked(*arguments, **options):
        job_of(1)  # its imports are then made only once
        child = Child("the test", partial(watched, *arguments, **options), fork=True)
        try:
            wait_for(child.ended, 240)
            assert child.error() is None
        finally:
            child.end()

    return forked


@cache
def job_of(groups, **changes):
    config = small(runtime__groups=groups, **changes)
    return make_job(config, make_task(config))


def transport_to(port, key=KEY, patience=60, **options):
    return ZmqTransport(f"tcp://{HOST}:{port}", key, patience, remote=True, **options)


def link_of(transport):
    with transport.link(COORDINATOR, None, CPU) as link:
        return link


class Network:
    """A coordinator and workers. `uplink` is their way to it, and `between` to each other."""

    def __init__(self, stack, groups, timeout, *, direct=True, **relay):
        self.port, outer, *rest = free_ports(2 + 2 * groups)
        own, announced = rest[:groups], rest[groups:]
        self.uplink = stack.enter_context(Relay({outer: self.port}, **relay))
        self.between = stack.enter_context(Relay(dict(zip(announced, own, strict=True))))
        self.between.is_blocked = not direct
        self.transports = {COORDINATOR: transport_to(self.port)} | {
            g: transport_to(outer, doorway=Doorway(own[g], HOST, announced[g]))
            for g in range(groups)
        }
        with ThreadPoolExecutor(groups) as pool:
            joins = [pool.submit(self.transports[g].join, g) for g in range(groups)]
            self.transports[COORDINATOR].admit(job_of(groups, recovery__timeout=timeout), print)
            assert all(join.result().token for join in joins)
        self.links = {node: link_of(each) for node, each in self.transports.items()}

    def path(self, node, peer):
        return self.links[node]._switchboard.peers[peer].path

    def send(self, node, peer, step, size):
        values = torch.arange(size, dtype=torch.int32) + step
        self.links[node].send(peer, Envelope(node, 0.0, m.Norms(step, values)))

    def expect(self, node, sender, step, size):
        envelope = self.links[node].receive(100)
        assert (envelope.sender, envelope.message.step) == (sender, step)
        assert torch.equal(envelope.message.values, torch.arange(size, dtype=torch.int32) + step)

    def close(self):
        with ThreadPoolExecutor(len(self.links)) as pool:
            list(pool.map(lambda link: link.close(clean=True), self.links.values()))


@contextmanager
def network(groups=2, timeout=8, **options):
    with ExitStack() as stack:
        yield Network(stack, groups, timeout, **options)


@pytest.mark.parametrize("how", ["cut", "silent", "garbled"])
@pytest.mark.parametrize(("sender", "peer"), [(-1, 1), (0, 1), extra(1, -1)])
@in_a_child
def test_messages_arrive_once_and_in_order_across_a_broken_connection(how, sender, peer):
    sizes = [300_000, 0, 1, 70_000]
    with network(direct=False) as net:
        for step, size in enumerate(sizes):
            net.send(sender, peer, step, size)
        wait_for(lambda: net.uplink.carried > 100_000)
        net.uplink.break_off(how)
        assert net.uplink.has_broken.wait(60)
        net.send(sender, peer, len(sizes), 5)
        for step, size in enumerate([*sizes, 5]):
            net.expect(peer, sender, step, size)
        assert net.links[peer].receive(0.05) is None
        net.close()


@in_a_child
def test_neighbours_talk_directly_while_they_can_and_else_through_the_coordinator():
    def share_relayed(step):
        before = net.uplink.carried
        net.send(0, 1, step, 250_000)
        net.expect(1, 0, step, 250_000)
        return (net.uplink.carried - before) / 2e6  # it passes there twice

    with network() as net:
        wait_for(lambda: net.path(0, 1) == "direct")
        assert share_relayed(0) < 0.1
        net.between.is_blocked = True
        net.between.break_off("cut")
        assert net.between.has_broken.wait(60)
        assert share_relayed(1) > 1 and net.path(0, 1) == "relayed"
        net.between.is_blocked = False
        wait_for(lambda: net.path(0, 1) == "direct")
        assert share_relayed(2) < 0.1
        net.close()


@in_a_child
def test_a_failure_overtakes_a_message_that_would_take_minutes():
    with network(1, rate=2e5) as net:
        net.send(0, COORDINATOR, 0, 10_000_000)
        wait_for(lambda: net.uplink.carried > 50_000)
        net.transports[0].abandon(ValueError("my reason"))
        assert net.links[COORDINATOR].receive(60).message.cause.startswith("group0: ValueError: my")
        assert net.uplink.carried < 4e6


@pytest.mark.extra
@in_a_child
def test_a_large_message_on_a_slow_link_is_not_taken_for_silence():
    with network(1, timeout=3, rate=1e5) as net:
        net.send(0, COORDINATOR, 0, 200_000)
        net.expect(COORDINATOR, 0, 0, 200_000)
        assert net.uplink.carried < 1e6  # nothing was sent twice
        net.close()


@in_a_child
def test_a_peer_that_stays_out_of_reach_is_named_at_both_ends():
    with network(1, timeout=1.5) as net:
        net.uplink.is_blocked = True
        net.uplink.break_off("silent")
        for node, words in [(0, "coordinator died, or"), (COORDINATOR, "group0 died, or")]:
            with pytest.raises(PeerLostError, match=words):
                net.links[node].receive(None)


@pytest.mark.extra
@in_a_child
def test_a_path_that_carries_only_small_packets_is_given_up():
    with network(1, timeout=3) as net, pytest.raises(PeerLostError, match="no data has got across"):
        net.uplink.largest = 1400
        net.send(0, COORDINATOR, 0, 100_000)
        net.links[0].receive(100)


@pytest.mark.extra
@in_a_child
def test_a_worker_that_holds_the_interpreter_is_not_taken_for_dead():
    def work():
        (worker := transport_to(port)).join(0)
        link_of(worker).receive(None)
        ctypes.PyDLL(None).sleep(6)
        link_of(worker).send(COORDINATOR, Envelope(0, 0.0, m.Done(1)))
        link_of(worker).close(clean=True)

    (port,) = free_ports(1)
    child, coordinator = Child("worker", work, fork=True), transport_to(port)
    coordinator.admit(job_of(1, recovery__timeout=3), print)
    link_of(coordinator).send(0, Envelope(COORDINATOR, 0.0, m.Begin(0)))
    assert link_of(coordinator).receive(60).message.step == 1
    link_of(coordinator).close(clean=True)
    assert child.ended(wait=True) and child.error() is None


@pytest.mark.filterwarnings("ignore:refused")
@in_a_child
def test_a_wrong_key_version_or_group_is_refused_by_name(monkeypatch):
    hello = handshake.hello
    with network(1) as net:
        for key, group, change, words in [
            (OTHER_KEY, 0, {}, "does not accept this key"),
            (CurveKey(KEY.public, OTHER_KEY.secret), 0, {}, "does not accept this key"),
            (KEY, 3, {}, "there is no group3"),
            (KEY, 0, {"version": "0.0"}, r"group0 on .* runs decoupled 0\.0"),
            (KEY, 0, {"nonce": ""}, "an older release"),
            (KEY, 0, {}, "group0 is taken"),
        ]:
            monkeypatch.setattr(handshake, "hello", lambda g, c=change: replace(hello(g), **c))
            with pytest.raises(InputError, match=words):
                transport_to(net.port, key).join(group)
        net.send(0, COORDINATOR, 0, 3)
        net.expect(COORDINATOR, 0, 0, 3)
        net.close()


@in_a_child
def test_only_holders_of_the_key_reach_a_listener():
    listener = Listener(Sockets(KEY), (HOST, 0), 5)

    def send_with(own):
        with zmq.Context() as context, context.socket(zmq.DEALER) as dealer:
            dealer.linger = 0
            if own:  # it knows the public key, which CURVE alone would let in
                dealer.curve_serverkey = KEY.public
                dealer.curve_secretkey, dealer.curve_publickey = own.secret, own.public
            dealer.connect(f"tcp://{HOST}:{listener.port}")
            with suppress(zmq.Again):  # a dealer that has been turned away may have no queue left
                dealer.send(b"in", zmq.DONTWAIT)
            if own is KEY:
                return wait_for(lambda: list(listener.receive()))[0][1]
            time.sleep(0.3)
            return list(listener.receive())

    assert (send_with(None), send_with(OTHER_KEY), send_with(KEY)) == ([], [], b"in")


@in_a_child
def test_a_tunnel_that_leads_nowhere_is_not_blamed_on_the_key():
    near, far = free_ports(2)
    with Relay({near: far}), pytest.raises(FatalError, match=r"no coordinator .* a tunnel"):
        transport_to(near, patience=2).join(0)


@in_a_child
def test_a_new_process_for_a_dead_workers_group_ends_the_attempt_at_once():
    with network(1, timeout=1000) as net, ThreadPoolExecutor(1) as pool:
        net.send(0, COORDINATOR, 0, 1)
        net.expect(COORDINATOR, 0, 0, 1)
        net.uplink.is_blocked = True
        net.uplink.break_off("cut")
        near, later = free_ports(2)
        with Relay({near: net.port}) as path:
            joined = pool.submit(transport_to(near).join, 0)
            with pytest.raises(PeerLostError, match="group0 died, and is back"):
                net.links[COORDINATOR].receive(60)
            for relay in (path, net.uplink):  # to the coordinator of the next attempt
                relay.port_instead, relay.is_blocked = later, False
            path.break_off("cut")
            transport_to(later).admit(job_of(1), print)
            assert joined.result().token
            with pytest.raises(PeerLostError, match="the coordinator has started again"):
                net.links[0].receive(60)


def test_a_fork_does_not_keep_the_port():
    def coordinator():
        Listener(Sockets(KEY), (HOST, port), 5)
        if not os.fork():  # a loader's worker, which lives on until the test ends
            os.close(done)
            os.write(told, b"!")
            os.read(until_done, 1)
            os._exit(0)

    (port,), (ready, told), (until_done, done) = free_ports(1), os.pipe(), os.pipe()
    child = Child("coordinator", coordinator, fork=True)
    assert child.ended(wait=True) and os.read(ready, 1)
    socket.create_server((HOST, port)).close()
    for end in (ready, told, until_done, done):
        os.close(end)


def test_a_loopback_address_is_dialled_only_from_the_same_loopback(monkeypatch):
    from decoupled.transport.zeromq.transport import _address_of

    def hello(doorway, interface):
        address, loopback = doorway.announcement(interface, 7)
        return replace(handshake.hello(0), address=address, loopback=loopback)

    hellos = [hello(Doorway(), HOST), hello(Doorway(), "10.0.0.2"), hello(Doorway(7, HOST), HOST)]
    assert _address_of(hellos[0]) == (HOST, 7)
    monkeypatch.setattr(addresses, "this_loopback", lambda: "another machine's")
    assert list(map(_address_of, hellos)) == [None, ("10.0.0.2", 7), (HOST, 7)]


def test_a_workers_port_and_announcement():
    assert Doorway.parse(None, "").listens_on("10.0.0.2") == ("10.0.0.2", 0)
    assert Doorway.parse(None, "tcp://a:8").listens_on(HOST) == ("0.0.0.0", 8)
    assert Doorway.parse(7, "a:8").announcement(HOST, 7) == ("tcp://a:8", "")
    assert Doorway.parse(7, "a").announcement(HOST, 7) == ("tcp://a:7", "")
    for port, announce in [(0, ""), (70_000, ""), (7, ":8"), (7, "a:"), (7, "a:b"), (7, "*")]:
        with pytest.raises(InputError, match="it must be"):
            Doorway.parse(port, announce)


def test_the_lag_must_cover_the_slowest_neighbours_and_the_way_round():
    job, near = job_of(2), {(-1, 0): 0.001, (-1, 1): 0.001, (0, 1): 0.001}
    assert lag_to_cover(near, 1e-4, job) == 0
    assert lag_to_cover(near | {(0, 1): 0.2}, 0.05, job) == pytest.approx(4)
    assert lag_to_cover({(-1, 0): 0.3, (-1, 1): 0.3, (0, 1): 0}, 0.05, job) == pytest.approx(3)
