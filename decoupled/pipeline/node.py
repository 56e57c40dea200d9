"""What a group and the coordinator share: an inbox sorted by kind, and a way to wait on it."""

from abc import ABC, abstractmethod
from collections import defaultdict, deque
from collections.abc import Callable, Generator
from typing import Any, TypeVar

from decoupled.errors import RunError
from decoupled.pipeline.messages import Message
from decoupled.pipeline.profiler import Profiler

T = TypeVar("T")
M = TypeVar("M", bound=Message)
Send = Callable[[int, Message], None]  # never blocks
# A node yields WAIT when it needs another message, and LOOK to be given those that have arrived.
Waiting = Generator[bool, None, T]
WAIT, LOOK = True, False


class Node(ABC):
    def __init__(self, send: Send, profiler: Profiler) -> None:
        self.send, self.profiler = send, profiler
        self.step = 0
        self.inbox: dict[type, deque[Any]] = defaultdict(deque)

    @abstractmethod
    def run(self) -> Waiting[None]: ...

    def deliver(self, message: Message) -> None:
        self.inbox[type(message)].append(message)

    def meanwhile(self) -> None:
        """Work that need not wait for what the node is waiting for."""

    def until(self, condition: Callable[[], object]) -> Waiting[None]:
        while not condition():
            self.meanwhile()
            if not condition():
                yield WAIT

    def expect(self, kind: type[M], step: int | None = None) -> Waiting[M]:
        """The next message of a kind."""
        yield from self.until(lambda: self.inbox[kind])
        message = self.inbox[kind].popleft()
        if step is not None and message.step != step:
            raise RunError(f"expected {kind.__name__} for step {step}, but got {message.step}")
        return message
