"""Addresses, and where a worker listens for its neighbours."""

import ipaddress
import socket
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from decoupled.errors import InputError

Address = tuple[str, int]  # an IPv4 address, and a port
EVERYWHERE = "0.0.0.0"


def resolve(address: str) -> Address:
    host, _, port = address.removeprefix("tcp://").rpartition(":")
    if not (address.startswith("tcp://") and host and _is_port(port)):
        raise InputError(f"{address!r} is not an address; it must be tcp://HOST:PORT")
    try:
        return socket.gethostbyname(EVERYWHERE if host == "*" else host), int(port)
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot find the host of {address}: {error}") from None


def interface_towards(address: Address) -> str:
    """This machine's own address on the way there, or loopback while there is no way."""
    with socket.socket(type=socket.SOCK_DGRAM) as probe, suppress(OSError):
        probe.connect(address)  # sends nothing; it only picks a route
        return probe.getsockname()[0]
    return "127.0.0.1"


def this_loopback() -> str:
    """A name that is the same for exactly those processes that share a loopback interface."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/net').readlink()}"
    except OSError:
        return socket.gethostname()


@dataclass(frozen=True)
class Doorway:
    """Where a worker's neighbours may dial it. By default that is any free port, on the interface
    that leads to the coordinator."""

    port: int = 0
    announced_host: str = ""
    announced_port: int = 0  # a router may forward another port than the one listened on

    @classmethod
    def parse(cls, port: int | None, announce: str) -> "Doorway":
        """From the worker's `--port` and `--announce`."""
        host, colon, outer = announce.removeprefix("tcp://").partition(":")
        if port is not None and not _is_port(str(port)):
            raise InputError(f"--port {port}: it must be from 1 to 65535")
        if announce and (host in ("", "*", EVERYWHERE) or (colon and not _is_port(outer))):
            raise InputError(
                f"--announce {announce!r}: it must be HOST or HOST:PORT, as neighbours reach it"
            )
        return cls(port or int(outer or 0), host, int(outer or 0))

    def listens_on(self, interface: str) -> Address:
        return EVERYWHERE if self.port or self.announced_host else interface, self.port

    def announcement(self, interface: str, port: int) -> tuple[str, str]:
        """The address and, if only some can use it, the loopback that they must share. A worker
        that joins through a tunnel knows of no other address of its own than a loopback one."""
        is_local = not self.announced_host and ipaddress.ip_address(interface).is_loopback
        address = f"tcp://{self.announced_host or interface}:{self.announced_port or port}"
        return address, this_loopback() if is_local else ""


def _is_port(text: str) -> bool:
    return text.isdecimal() and 0 < int(text) < 65536
