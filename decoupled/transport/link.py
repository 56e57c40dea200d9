"""What a transport offers, and the loop that runs a node on one."""

import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

import torch

from decoupled.config import Config
from decoupled.errors import (
    DecoupledError,
    PeerFatalError,
    PeerLostError,
    explain,
    would_repeat,
)
from decoupled.pipeline.copies import Copier
from decoupled.pipeline.group import Group
from decoupled.pipeline.messages import Failure, File, Message
from decoupled.pipeline.node import Node, Send
from decoupled.pipeline.profiler import Profiler
from decoupled.pipeline.topology import COORDINATOR, name_of
from decoupled.transport.codec import Envelope
from decoupled.transport.compression import Encodings, compress, decompress
from decoupled.transport.emulation import SlowLinks

MakeNode = Callable[[Send, Profiler], Node]
_NO_STEP = -1
_LONGEST_CAUSE = 4000  # characters


class Link(Protocol):
    """One node's connections. Between two nodes, messages arrive in the order sent."""

    node: int
    peers: list[int]

    def send(self, peer: int, envelope: Envelope) -> int:
        """Queue a message without blocking. Returns its size."""

    def receive(self, timeout: float | None) -> Envelope | None:
        """Raises `PeerLostError` once a peer has died or gone silent."""

    def close(self, *, clean: bool) -> None:
        """If `clean`, all that was sent is delivered first."""


def drive(make_node: MakeNode, link: Link, config: Config) -> None:
    profiler, slow = Profiler(config), SlowLinks(config.emulate)

    def send(peer: int, message: Message) -> None:
        content = outgoing(message, link.node, peer, config)
        size = link.send(peer, Envelope(link.node, slow.due(peer, content), *content))
        profiler.sent(type(message).__name__, message.step, name_of(peer), size)

    def arrival(*, wait: bool) -> Envelope | None:
        while (left := slow.wait()) != 0:
            if envelope := link.receive(left if wait else 0):
                slow.hold(envelope)
            elif not wait:
                return None
        return slow.release()

    try:
        node = make_node(send, profiler)
        copier = place(node)
        for wait in node.run():
            with profiler.span("wait", node.step):
                envelope = arrival(wait=wait)
            while envelope and (message := envelope.message):
                if isinstance(message, Failure):
                    raise error_of(message)
                node.deliver(incoming(message, envelope.encodings, copier))
                envelope = None if wait else arrival(wait=False)
    except BaseException as error:
        abandon(link, error)
        raise
    link.close(clean=True)


def abandon(link: Link, error: BaseException) -> None:
    """Tell the node's peers why it is about to exit, and close its link."""
    cause, step = explain(error, name_of(link.node))[:_LONGEST_CAUSE], step_of(error)
    cause = cause.encode(errors="backslashreplace").decode()
    failure = Failure(_NO_STEP if step is None else step, cause, would_repeat(error))
    for peer in link.peers:
        with suppress(DecoupledError):
            link.send(peer, Envelope(link.node, 0.0, failure))
    link.close(clean=False)


def error_of(failure: Failure) -> PeerLostError:
    error = (PeerFatalError if failure.fatal else PeerLostError)(failure.cause)
    error.step = None if failure.step == _NO_STEP else failure.step
    return error


def step_of(error: BaseException) -> int | None:
    """The step of the node that first raised an error. A signal or a silent peer has none."""
    if isinstance(error, KeyboardInterrupt | PeerLostError):
        return getattr(error, "step", None)
    owners = (frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__))
    return next((getattr(owner, "step", 0) for owner in owners if isinstance(owner, Node)), 0)


def place(node: Node) -> Copier:
    """Time the node's work, and copy its messages, on its device."""
    node.profiler.device = node.device if isinstance(node, Group) else torch.device("cpu")
    return Copier(node.profiler.device)


def outgoing(message: Message, sender: int, peer: int, config: Config) -> tuple[Message, Encodings]:
    if COORDINATOR in (sender, peer):
        return message, ()
    return compress(message, config.runtime.wire)


def incoming(message: Message, encodings: Encodings, copier: Copier) -> Message:
    """As it was sent, and on the node's device. A checkpoint's files are unpacked on the host."""
    if isinstance(message, File):
        return message
    return decompress(*copier.upload((message, encodings)))
