"""The simulation: every node in one process, on in-memory queues."""

import heapq
import itertools
import time
from collections.abc import Callable, Mapping
from functools import partial

from torch import Tensor

from decoupled.config import Config
from decoupled.errors import RunError
from decoupled.pipeline.copies import Copier
from decoupled.pipeline.messages import Message
from decoupled.pipeline.node import WAIT
from decoupled.pipeline.profiler import Profiler
from decoupled.pipeline.topology import COORDINATOR, name_of
from decoupled.tensors import map_tensors
from decoupled.transport.link import MakeNode, incoming, outgoing, place


class VirtualClocks:
    """A clock for each node, which moves only when it is told to or waits for a message.

    `transit(sender, peer, message)` gives the seconds that it occupies the link, and its latency.
    """

    def __init__(self, transit: Callable[[int, int, Message], tuple[float, float]]) -> None:
        self.now: dict[int, float] = {}
        self._transit = transit
        self._link_free: dict[tuple[int, int], float] = {}

    def spend(self, node: int, seconds: float) -> None:
        self.now[node] = self.read(node) + seconds

    def read(self, node: int) -> float:
        return self.now.get(node, 0.0)

    def arrival(self, sender: int, peer: int, message: Message) -> float:
        occupied, latency = self._transit(sender, peer, message)
        start = max(self.read(sender), self._link_free.get((sender, peer), 0.0))
        self._link_free[sender, peer] = start + occupied
        return start + occupied + latency


def simulate(
    makers: Mapping[int, MakeNode], config: Config, clocks: VirtualClocks | None = None
) -> None:
    """Deliver messages in order of arrival, each time running the receiver until it must wait."""
    queue: list[tuple[float, int, int, Callable[[], Message]]] = []
    serial = itertools.count()

    def send(sender: int, peer: int, message: Message) -> None:
        when = clocks.arrival(sender, peer, message) if clocks else 0.0
        if peer == COORDINATOR and copiers[sender].on_gpu:
            arrive = _downloaded(message, copiers[sender])
        else:
            arrive = partial(incoming, *outgoing(message, sender, peer, config), copiers[peer])
        heapq.heappush(queue, (when, next(serial), peer, arrive))
        profilers[sender].sent(type(message).__name__, message.step, name_of(peer), 0)

    def resume(number: int) -> None:
        if WAIT not in programs[number]:  # runs the node up to its next wait, or to its end
            del programs[number]

    profilers = {
        number: Profiler(config, partial(clocks.read, number), partial(clocks.spend, number))
        if clocks
        else Profiler(config, time.time, time.sleep)
        for number in makers
    }
    nodes = {
        number: make(partial(send, number), profilers[number]) for number, make in makers.items()
    }
    copiers = {number: place(node) for number, node in nodes.items()}
    programs = {number: node.run() for number, node in nodes.items()}
    for number in nodes:
        resume(number)
    while programs:
        if not queue:
            raise RunError(f"deadlock: {', '.join(map(name_of, programs))} all wait")
        when, _, number, arrive = heapq.heappop(queue)
        if clocks:
            clocks.spend(number, max(0.0, when - clocks.read(number)))
        nodes[number].deliver(arrive())
        resume(number)


def _downloaded(message: Message, copier: Copier) -> Callable[[], Message]:
    """The coordinator gets CPU tensors, as over any link. The copies start now."""
    tensors: list[Tensor] = []
    map_tensors(tensors.append, message)
    if not tensors:
        return lambda: message
    download = copier.download(tensors)

    def arrive() -> Message:
        copies = iter(download.wait())
        return map_tensors(lambda _: next(copies), message)

    return arrive
