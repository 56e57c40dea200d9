"""What a transport offers, and the loop that runs a node on one."""

import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from decoupled.config import Config
from decoupled.errors import (
    DecoupledError,
    PeerFatalError,
    PeerLostError,
    explain,
    would_repeat,
)
from decoupled.pipeline.messages import Failure, Message
from decoupled.pipeline.node import Node, Send
from decoupled.pipeline.profiler import Profiler
from decoupled.pipeline.topology import name_of
from decoupled.transport.codec import Envelope

MakeNode = Callable[[Send, Profiler], Node]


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
    profiler, delay = Profiler(config), config.emulate.link_ms / 1000
    held: deque[Envelope] = deque()

    def send(peer: int, message: Message) -> None:
        size = link.send(peer, Envelope(link.node, time.time(), message))
        profiler.sent(type(message).__name__, message.step, name_of(peer), size)

    def arrival(*, wait: bool) -> Message | None:
        while True:
            left = held[0].sent_at + delay - time.time() if held else None
            if left is not None and (left <= 0 or not delay):
                return held.popleft().message
            if envelope := link.receive(left if wait else 0):
                held.append(envelope)
            elif not wait:
                return None

    try:
        node = make_node(send, profiler)
        for wait in node.run():
            with profiler.span("wait", node.step):
                message = arrival(wait=wait)
            while message is not None:
                if isinstance(message, Failure):
                    raise (PeerFatalError if message.fatal else PeerLostError)(message.cause)
                node.deliver(message)
                message = None if wait else arrival(wait=False)
    except BaseException as error:
        failure = Failure(0, explain(error, name_of(link.node)), would_repeat(error))
        for peer in link.peers:
            with suppress(DecoupledError):
                link.send(peer, Envelope(link.node, 0.0, failure))
        link.close(clean=False)
        raise
    link.close(clean=True)
