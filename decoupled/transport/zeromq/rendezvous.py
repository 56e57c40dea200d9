"""How ZeroMQ groups find the coordinator, and through it each other."""

import socket as sockets
import time
import warnings
from collections.abc import Callable

import msgspec
import zmq
from zmq.utils.monitor import recv_monitor_message

from decoupled.errors import FatalError, InputError
from decoupled.pipeline.job import Job
from decoupled.pipeline.topology import COORDINATOR, name_of
from decoupled.transport import handshake
from decoupled.transport.handshake import Hello, Welcome
from decoupled.transport.zeromq.link import ZmqLink
from decoupled.transport.zeromq.security import CurveKey

_HELLO_INTERVAL = 0.5  # seconds
_REFUSED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL


def open_link(node: int, endpoint: str, key: CurveKey | None) -> ZmqLink:
    """A node's inbox: beside an ipc rendezvous, or on the interface that leads to a tcp one."""
    if endpoint.startswith("ipc://"):
        return ZmqLink(node, f"{endpoint}-{name_of(node)}", key)
    host, port = resolve(endpoint)
    if node != COORDINATOR:
        with sockets.socket(type=sockets.SOCK_DGRAM) as probe:
            probe.connect((host, port))  # sends nothing; it only picks a route
            host = probe.getsockname()[0]
    return ZmqLink(node, f"tcp://{host}:*", key)


def resolve(address: str) -> tuple[str, int]:
    host, _, port = address.removeprefix("tcp://").rpartition(":")
    if not (address.startswith("tcp://") and host and port.isdecimal() and 0 < int(port) < 65536):
        raise InputError(f"{address!r} is not an address; it must be tcp://HOST:PORT")
    try:
        return sockets.gethostbyname("0.0.0.0" if host == "*" else host), int(port)
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot find the host of {address}: {error}") from None


def admit(link: ZmqLink, endpoint: str, job: Job, note: Callable[[str], None]) -> Welcome:
    """Wait for every group, then tell them all the config and each other's addresses."""
    config, groups = job.config, job.topology.groups
    socket = link.listen(zmq.ROUTER, _endpoint(endpoint), handshake.MAX_BYTES)
    clients: dict[bytes, tuple[float, Hello]] = {}
    present: dict[int, bytes] = {}
    deadline = time.monotonic() + config.recovery.join_timeout
    while missing := [name_of(group) for group in groups if group not in present]:
        if time.monotonic() > deadline:
            waited = config.recovery.join_timeout
            raise FatalError(f"{', '.join(missing)} did not join {endpoint} within {waited:g} s")
        if socket.poll(100):
            identity, *parts = socket.recv_multipart()
            if (peer := handshake.parse(parts[0], Hello)) and (
                no := handshake.refusal(peer, config)
            ):
                warnings.warn(f"refused: {no}", stacklevel=1)
                socket.send_multipart([identity, msgspec.msgpack.encode(Welcome(no))])
            elif peer:
                clients[identity] = time.monotonic(), peer
        recent = time.monotonic() - 4 * _HELLO_INTERVAL  # a silent client has left
        present = {h.group: who for who, (at, h) in reversed(clients.items()) if at > recent}
    hellos = {group: clients[who][1] for group, who in present.items()}
    hellos[COORDINATOR] = handshake.hello(COORDINATOR, link.address)
    for who, (_, peer) in clients.items():
        welcome = Welcome.to(job, hellos)
        if present[peer.group] != who:
            welcome = Welcome(f"group{peer.group} is taken by {hellos[peer.group].host}")
        socket.send_multipart([who, msgspec.msgpack.encode(welcome)])
    return Welcome.to(job, hellos)


def join(link: ZmqLink, endpoint: str, patience: float) -> Welcome:
    """Send hellos until the coordinator answers. It may be starting, or restarting."""
    socket = link.client(zmq.DEALER, handshake.MAX_BYTES)
    socket.reconnect_ivl = 10 if endpoint.startswith("ipc://") else 200
    socket.heartbeat_ivl, socket.heartbeat_timeout = 1000, 5000
    watched = _REFUSED | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    deadline, failures = time.monotonic() + patience, 0
    with socket, socket.get_monitor_socket(watched) as monitor:
        socket.linger = 0
        socket.connect(_endpoint(endpoint))
        while time.monotonic() < deadline and failures < 8:
            socket.send(msgspec.msgpack.encode(handshake.hello(link.node, link.address)))
            if socket.poll(int(1000 * _HELLO_INTERVAL)):
                welcome = handshake.parse(socket.recv(), Welcome) or Welcome(
                    "its answer is malformed"
                )
                if welcome.refusal:
                    raise InputError(f"the coordinator refused: {welcome.refusal}")
                return welcome
            while monitor.poll(0):
                failures += 8 if recv_monitor_message(monitor)["event"] & _REFUSED else 1
    if failures >= 8:
        raise InputError(f"the coordinator at {endpoint} does not accept this key")
    raise FatalError(f"no coordinator answered at {endpoint} within {patience:g} s")


def address_of(peer: Hello, endpoint: str) -> str:
    """The coordinator may listen on every interface; it is reached where the rendezvous was."""
    if peer.group == COORDINATOR and endpoint.startswith("tcp://"):
        return f"tcp://{resolve(endpoint)[0]}:{peer.address.rpartition(':')[2]}"
    return peer.address


def _endpoint(endpoint: str) -> str:
    return endpoint if endpoint.startswith("ipc://") else "tcp://{}:{}".format(*resolve(endpoint))
