"""`runtime.kind = "zmq"`."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import torch
from msgspec.structs import replace

from decoupled.config import Config
from decoupled.config.settings import RecoveryConfig
from decoupled.errors import InputError
from decoupled.notices import copied
from decoupled.pipeline.copies import Copier
from decoupled.pipeline.job import Job
from decoupled.pipeline.node import Node
from decoupled.pipeline.topology import COORDINATOR, name_of
from decoupled.transport import handshake
from decoupled.transport.handshake import Hello, Welcome
from decoupled.transport.link import abandon
from decoupled.transport.transport import Transport
from decoupled.transport.zeromq import addresses, rendezvous
from decoupled.transport.zeromq.addresses import Address, Doorway, resolve
from decoupled.transport.zeromq.link import TcpLink
from decoupled.transport.zeromq.local import IpcTransport
from decoupled.transport.zeromq.security import CurveKey
from decoupled.transport.zeromq.sockets import Dialler, Listener, Sockets, silence_allowed
from decoupled.transport.zeromq.status import Commentary
from decoupled.transport.zeromq.switchboard import Switchboard

# Seconds between attempts to dial, at most. A neighbour may well be out of reach for good.
_COORDINATOR_PAUSE, _NEIGHBOUR_PAUSE = 0.4, 30.0


def key_file(config: Config, folder: Path) -> Path:
    return Path(config.runtime.key_file or folder / "run.key")


def _quiet(text: str) -> None:
    """For a group on the launcher's machine, where the coordinator does the talking."""


class ZmqTransport(Transport):
    """Links over tcp. A group gets its config from the coordinator, so it cannot have another."""

    def __init__(
        self,
        address: str,
        key: CurveKey,
        patience: float,
        *,
        remote: bool = False,
        doorway: Doorway | None = None,
        note: Callable[[str], None] = _quiet,
    ) -> None:
        self._address, self._key, self._patience, self.remote = address, key, patience, remote
        self._doorway, self._note = doorway or Doorway(), note
        self._link: TcpLink | None = None

    @classmethod
    def for_run(cls, config: Config, folder: Path, private: Path) -> Transport:
        runtime, patience = config.runtime, config.recovery.join_timeout
        if not runtime.address:
            return IpcTransport(private, patience)
        key = CurveKey.read_or_create(key_file(config, folder))
        return cls(runtime.address, key, patience, remote=runtime.remote)

    def admit(self, job: Job, note: Callable[[str], None]) -> Welcome:
        timeout, peers = job.config.recovery.timeout, job.topology.peers(COORDINATOR)
        sockets = Sockets(self._key)
        listener = Listener(sockets, resolve(self._address), silence_allowed(timeout))
        reception = rendezvous.Reception(listener, job, note if self.remote else _quiet)
        welcome = reception.admit(self._address)
        switchboard = Switchboard(COORDINATOR, peers, welcome.token, listener, {}, timeout)
        switchboard.on_hello = partial(reception.answer_late, switchboard)
        self._link = TcpLink(switchboard, Commentary(job, switchboard, note))
        return welcome

    def join(self, group: int) -> Welcome:
        coordinator, doorway, note = resolve(self._address), self._doorway, self._note
        interface = addresses.interface_towards(coordinator)
        sockets = Sockets(self._key)
        usual = silence_allowed(RecoveryConfig().timeout)  # the run's own is not known yet
        listener = Listener(sockets, doorway.listens_on(interface), usual)
        address, loopback = doorway.announcement(interface, listener.port)
        hello = replace(handshake.hello(group), address=address, loopback=loopback)
        welcome, setup = rendezvous.join(sockets, self._address, hello, self._patience, note)
        job = welcome.job()
        timeout, peers = job.config.recovery.timeout, job.topology.peers(group)
        silence = silence_allowed(timeout)
        dial = partial(Dialler, sockets, silence=silence, setup=silence + 2 * setup)
        diallers = {COORDINATOR: dial(coordinator, longest_pause=_COORDINATOR_PAUSE)}
        for peer in peers[1:]:
            if target := _address_of(welcome.hellos[peer]):
                diallers[peer] = dial(target, setup=timeout, longest_pause=_NEIGHBOUR_PAUSE)
        switchboard = Switchboard(group, peers, welcome.token, listener, diallers, timeout)
        self._link = TcpLink(switchboard, Commentary(job, switchboard, note))
        blocks = len(job.topology.blocks(group)), len(job.topology.blocks())
        note(
            f"{name_of(group)}: joined the run on {welcome.hellos[COORDINATOR].host}, "
            "with {} of its {} blocks".format(*blocks)
        )
        return welcome

    @contextmanager
    def link(self, node: int, welcome: Welcome, device: torch.device) -> Iterator[TcpLink]:
        assert self._link
        self._link.copier = Copier(device)
        with ExitStack() as stack:
            if self.remote and node != COORDINATOR:
                stack.enter_context(copied(self._link.tell_coordinator))
            yield self._link

    def watch(self, node: Node) -> None:
        assert self._link
        self._link.commentary.node = node

    def abandon(self, error: BaseException) -> None:
        if self._link and not self._link.is_closed:
            abandon(self._link, error)


def _address_of(neighbour: Hello) -> Address | None:
    if neighbour.loopback not in ("", addresses.this_loopback()):
        return None
    try:
        return resolve(neighbour.address)
    except InputError as error:
        warnings.warn(f"{name_of(neighbour.group)} cannot be dialled: {error}", stacklevel=1)
        return None
