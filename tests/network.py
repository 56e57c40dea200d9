"""Networks to test on: a relay on the loopback address, and machines in network namespaces."""

import asyncio
import os
import socket
import subprocess
import threading
import time
from contextlib import suppress

HOST = "127.0.0.1"


class Relay:
    """The path to some ports of this machine, as an ssh tunnel would be: `forwards` maps each port
    on which it listens to another. It has a delay and a rate each way, and can be broken."""

    def __init__(self, forwards, *, delay=0.0, rate=None):
        self.delay, self.rate = delay, rate  # seconds, and bytes a second
        self.carried = 0  # bytes
        self.largest = None  # a connection goes silent at any read of more bytes than this
        self.port_instead = None  # new connections go there
        self.is_blocked = False  # new connections are closed at once
        self.has_broken = threading.Event()
        self._servers = {socket.create_server((HOST, a)): b for a, b in forwards.items()}
        self._fault, self._connections, self._tasks = None, [], []
        self._loop, self._end = asyncio.new_event_loop(), asyncio.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *error):
        self._loop.call_soon_threadsafe(self._end.set)
        self._thread.join()

    def break_off(self, how):
        """Half way through the next bytes to pass, every open connection is "cut", goes "silent",
        or is "garbled"."""
        self.has_broken.clear()
        self._fault = how

    def _run(self):
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._serve())

    async def _serve(self):
        servers = [
            await asyncio.start_server(lambda *near, to=port: self._open(near, to), sock=server)
            for server, port in self._servers.items()
        ]
        await self._end.wait()
        for server in servers:
            server.close()

    async def _open(self, near, port):
        connection = _Connection(near[1])
        self._tasks.append(asyncio.current_task())  # the loop alone would not keep it alive
        with suppress(OSError, asyncio.CancelledError):
            if not self.is_blocked:
                far = await asyncio.open_connection(HOST, self.port_instead or port)
                connection.writers.append(far[1])
                self._connections.append(connection)
                ways = (near[0], far[1]), (far[0], near[1])
                await asyncio.gather(*(self._carry(*way, connection) for way in ways))
        connection.cut()

    async def _carry(self, reader, writer, connection):
        queue = asyncio.Queue(256)
        delivery = asyncio.create_task(self._deliver(queue, writer, connection))
        with suppress(OSError):
            while data := await reader.read(1 << 14):
                connection.is_silent |= len(data) > (self.largest or len(data))
                await queue.put((time.monotonic() + self.delay, data))
                await asyncio.sleep(len(data) / self.rate if self.rate else 0)
        await queue.put((time.monotonic() + self.delay, b""))
        await delivery

    async def _deliver(self, queue, writer, connection):
        data = None
        while data != b"":
            due, data = await queue.get()
            await asyncio.sleep(max(0, due - time.monotonic()))
            if connection.is_silent or writer.is_closing():
                continue
            if not data:
                connection.cut()
            elif how := self._fault:
                writer.write(data[: len(data) // 2])
                self._break_all(how)
            else:
                self.carried += len(data)
                writer.write(data)
                with suppress(OSError):
                    await writer.drain()

    def _break_all(self, how):
        for connection in self._connections:
            if how == "cut":
                connection.cut()
            elif how == "garbled":
                for writer in connection.writers:
                    writer.write(b"" if writer.is_closing() else bytes(100))
            connection.is_silent |= how == "silent"
        self._fault, self._connections = None, []
        self.has_broken.set()


class _Connection:
    def __init__(self, writer):
        self.writers, self.is_silent = [writer], False

    def cut(self):
        for writer in self.writers:
            writer.close()


class Machines:
    """Network namespaces on a bridge in one more, cut off from everything else. Machine k has the
    address 10.77.0.(k + 1)."""

    def __init__(self, count=3):
        self.names = [f"decoupled{os.getpid()}-{k}" for k in range(count + 1)]

    def ip(self, number, words):
        subprocess.run(["ip", "-n", self.names[number], *words.split()], check=True)

    def wire(self):
        for name in self.names:
            subprocess.run(["ip", "netns", "add", name], check=True, capture_output=True)
        self.ip(-1, "link add bridge0 up type bridge")
        for k, name in enumerate(self.names[:-1]):
            self.ip(-1, f"link add port{k} type veth peer name eth0 netns {name}")
            self.ip(-1, f"link set port{k} master bridge0 up")
            self.ip(k, f"addr add 10.77.0.{k + 1}/24 dev eth0")
            self.ip(k, "link set eth0 up")
            self.ip(k, "link set lo up")

    def remove(self):
        for name in self.names:
            subprocess.run(["ip", "netns", "delete", name], capture_output=True)

    def on(self, number, words):
        return ["ip", "netns", "exec", self.names[number], "env", "GLOO_SOCKET_IFNAME=eth0", *words]

    def cut(self, number, seconds):
        self.ip(-1, f"link set port{number} nomaster")
        time.sleep(seconds)
        self.ip(-1, f"link set port{number} master bridge0")


def free_ports(count):
    """Different ones, and below those that the system hands to outgoing connections."""
    found, port = [], 10_000 + int.from_bytes(os.urandom(2)) % 20_000
    while len(found) < count:
        port += 1
        with suppress(OSError), socket.create_server((HOST, port)):
            found.append(port)
    return found
