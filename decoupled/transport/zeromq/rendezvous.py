"""How workers join over tcp. Each dials the coordinator's one port, and says hello until it is
welcomed or refused."""

import secrets
import socket
import time
import warnings
from collections.abc import Callable
from contextlib import suppress

import msgspec
import zmq
from msgspec.structs import replace

from decoupled.errors import FatalError, InputError
from decoupled.pipeline.job import Job
from decoupled.pipeline.topology import COORDINATOR, name_of
from decoupled.transport import handshake
from decoupled.transport.clock import AwakeClock
from decoupled.transport.handshake import Hello, Welcome
from decoupled.transport.zeromq.addresses import Address, resolve
from decoupled.transport.zeromq.packets import Kind, Label, label_of
from decoupled.transport.zeromq.sockets import Dialler, Listener, Sockets
from decoupled.transport.zeromq.switchboard import Switchboard

_HELLO_INTERVAL = 0.5  # seconds
_SILENCE, _SETUP = 3.0, 15.0  # seconds, for a worker that does not know `recovery.timeout` yet
_STRIKES = 5  # connections that a live coordinator must end unanswered, before the key is blamed
_WAIT = Label(Kind.WAIT, 0, COORDINATOR, COORDINATOR).on()
_DEAD_END = (
    "; something else there accepts connections, such as a tunnel with nothing at its far end"
)


class Reception:
    """The coordinator's side. It answers hellos before the run, and for as long as that goes on."""

    def __init__(self, listener: Listener, job: Job, note: Callable[[str], None]) -> None:
        self._listener, self._job, self._note = listener, job, note
        self._first_heard: dict[str, float] = {}  # by each hello's nonce

    def admit(self, address: str) -> Welcome:
        """Wait for every group, then tell them all the job and each other's addresses."""
        patience, clock = self._job.config.recovery.join_timeout, AwakeClock()
        present: dict[int, tuple[bytes, Hello]] = {}
        while missing := [name_of(g) for g in self._job.topology.groups if g not in present]:
            if clock.tick() > patience:
                raise FatalError(
                    f"{', '.join(missing)} did not join {address} within {patience:g} s "
                    "(recovery.join_timeout)"
                )
            self._listener.socket.poll(100)
            arrivals = list(self._listener.receive())
            # Sending is the way to learn which of those who are waiting have left.
            for group, (identity, _) in list(present.items()) if arrivals else ():
                if not self._listener.send(identity, _WAIT):
                    del present[group]
            for identity, data in arrivals:
                if (hello := self._accepted(identity, data)) and hello.group not in present:
                    present[hello.group] = identity, hello
                    self._listener.send(identity, _WAIT)
                    self._note(f"{name_of(hello.group)} has joined, from {hello.host}")
        hellos = {group: hello for group, (_, hello) in present.items()}
        hellos[COORDINATOR] = handshake.hello(COORDINATOR)
        self._welcome = replace(Welcome.to(self._job, hellos), token=secrets.randbits(63) + 1)
        for identity, _ in present.values():
            self._answer(identity, self._welcome)
        return self._welcome

    def answer_late(self, switchboard: Switchboard, identity: bytes, data: bytes) -> None:
        """A hello in mid-run is from a worker that has missed its welcome, or from a new process.
        That one either takes the place of a process that has died, or is one too many."""
        if not (hello := self._accepted(identity, data)):
            return
        member, peer = self._welcome.hellos[hello.group], switchboard.peers[hello.group]
        since = self._first_heard.setdefault(hello.nonce, switchboard.clock.now)
        if hello.nonce == member.nonce:
            self._answer(identity, self._welcome)
        elif peer.heard_at is not None and not peer.route():
            switchboard.lose(hello.group, f"{name_of(hello.group)} died, and is back")
        elif not peer.is_gone and (peer.heard_at or 0.0) > since + _SILENCE:
            self._answer(identity, Welcome(f"{name_of(hello.group)} is taken by {member.host}"))

    def _accepted(self, identity: bytes, data: bytes) -> Hello | None:
        if label := label_of(data):
            self._listener.send(identity, label.reply(Kind.OVER))
        elif hello := handshake.parse(data, Hello):
            if not (refusal := handshake.refusal(hello, self._job.config)):
                return hello
            warnings.warn(f"refused: {refusal}", stacklevel=1)
            self._answer(identity, Welcome(refusal))
        return None

    def _answer(self, identity: bytes, welcome: Welcome) -> None:
        self._listener.send(identity, msgspec.msgpack.encode(welcome))


def join(
    sockets: Sockets, address: str, hello: Hello, patience: float, note: Callable[[str], None]
) -> tuple[Welcome, float]:
    """The coordinator's welcome, and the seconds that a handshake with it takes. It may be
    starting or restarting, and is given `patience` seconds to show itself."""
    dialler = Dialler(sockets, target := resolve(address), _SILENCE, _SETUP, _HELLO_INTERVAL)
    poller, clock = zmq.Poller(), AwakeClock()
    for source in (dialler.socket, dialler.monitor):
        poller.register(source, zmq.POLLIN)
    answered_at, next_hello, strikes, hint = 0.0, 0.0, 0, ""
    try:
        while clock.tick() < answered_at + patience:
            if time.monotonic() >= next_hello and dialler.send(msgspec.msgpack.encode(hello)):
                next_hello = time.monotonic() + _HELLO_INTERVAL
            poller.poll(100)
            if zmq.EVENT_DISCONNECTED in dialler.events():
                strikes = strikes + 1 if _is_coordinator(target) else 0
                hint = "" if strikes else _DEAD_END
                if strikes == _STRIKES:
                    raise InputError(f"the coordinator at {address} does not accept this key")
            for data in dialler.receive():
                if data != _WAIT:
                    return _welcome_in(data), dialler.handshake_seconds
                if not answered_at:
                    note(f"{name_of(hello.group)}: reached the coordinator at {address}")
                answered_at, strikes, hint = clock.tick(), 0, ""
    finally:
        dialler.close()
    raise FatalError(f"no coordinator answered at {address} within {patience:g} s{hint}")


def _welcome_in(data: bytes) -> Welcome:
    welcome = handshake.parse(data, Welcome) or Welcome("its answer is malformed")
    if welcome.refusal:
        raise InputError(f"the coordinator refused: {welcome.refusal}")
    if not welcome.token:
        raise InputError("the coordinator runs an older release of decoupled than this worker")
    return welcome


def _is_coordinator(address: Address) -> bool:
    """Whether a CURVE server listens there. One with another key just hangs up, as a tunnel that
    leads nowhere does, but first it answers ZMTP 3's greeting with the name of its mechanism."""
    with suppress(OSError), socket.create_connection(address, _SILENCE) as connection:
        connection.sendall(b"\xff" + bytes(8) + b"\x7f\x03")
        with connection.makefile("rb") as reply:
            return reply.read(17)[12:] == b"CURVE"
    return False
