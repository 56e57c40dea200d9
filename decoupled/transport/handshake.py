"""What processes tell each other before a run starts."""

import os
import socket
import uuid
from typing import TypeVar

import msgspec

from decoupled.config import Config
from decoupled.config.keys import KEYS, Settings, build, differences, merge, settings_of
from decoupled.pipeline.job import Job, Outline
from decoupled.version import __version__

T = TypeVar("T")
MAX_BYTES = 1 << 22


class Hello(msgspec.Struct, frozen=True):
    """Who a process is. Fields are only ever added, so any two versions can name each other."""

    version: str
    group: int
    host: str
    pid: int
    address: str = ""  # where its neighbours may dial it
    settings: Settings | None = None  # if it has a config of its own
    restarts: int = 0
    nonce: str = ""  # tells this process from any other that claims its group
    loopback: str = ""  # if set, only processes on this loopback interface can use its address


class Welcome(msgspec.Struct, frozen=True):
    """The coordinator's answer to a `Hello`: a refusal, or the job and who takes part in it."""

    refusal: str = ""
    settings: Settings = {}
    outline: Outline | None = None
    hellos: dict[int, Hello] = {}
    folder: str = ""
    token: int = 0  # marks this attempt's packets

    @classmethod
    def to(cls, job: Job, hellos: dict[int, Hello], folder: str = "") -> "Welcome":
        return cls("", settings_of(job.config), job.outline, hellos, folder)

    def job(self) -> Job:
        assert self.outline is not None
        return Job(build(merge({}, self.settings)), self.outline)


def hello(group: int, config: Config | None = None, restarts: int = 0) -> Hello:
    settings = settings_of(config) if config else None
    host, nonce = socket.gethostname(), uuid.uuid4().hex
    return Hello(__version__, group, host, os.getpid(), "", settings, restarts, nonce)


def refusal(peer: Hello, config: Config) -> str:
    """Why the coordinator refuses a peer, if it does."""
    who = f"group{peer.group} on {peer.host}"
    if peer.version != __version__:
        return f"{who} runs decoupled {peer.version}, but the coordinator runs {__version__}"
    if not peer.nonce:
        return f"{who} runs an older release of decoupled than the coordinator"
    if not 0 <= peer.group < config.runtime.groups:
        return f"there is no {who}: the groups are 0 to {config.runtime.groups - 1}"
    if peer.settings is not None:
        found = differences(peer.settings, settings_of(config))
        if other := [words for key, words in found.items() if not KEYS[key].rules.get("path")]:
            return f"{who} has another config: the coordinator has {'; '.join(other)}"
    return ""


def parse(data: bytes, kind: type[T]) -> T | None:
    try:
        return msgspec.msgpack.decode(data, type=kind)
    except (msgspec.DecodeError, ValueError, RecursionError):
        return None
