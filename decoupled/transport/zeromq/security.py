"""The run's key. Every ZeroMQ link over tcp is encrypted with it, and admits only its holders."""

import os
from dataclasses import dataclass
from pathlib import Path

import zmq
from zmq.auth.thread import ThreadAuthenticator

from decoupled.checkpoint.files import writing
from decoupled.errors import InputError

Socket = zmq.Socket[bytes]


@dataclass(frozen=True)
class CurveKey:
    """One CURVE key pair, shared by all of a run's processes."""

    public: bytes
    secret: bytes

    @classmethod
    def read(cls, path: Path) -> "CurveKey":
        try:
            with path.open("rb") as file:
                secret = file.read(100).strip()
            return cls(zmq.curve_public(secret), secret)
        except OSError as error:
            raise InputError(f"cannot read the key {path}: {error.strerror}") from None
        except (ValueError, zmq.ZMQError):
            raise InputError(f"{path} is not a run's key, which is 40 characters") from None

    @classmethod
    def read_or_create(cls, path: Path) -> "CurveKey":
        if not path.exists():
            with (
                writing(path),
                os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file,
            ):
                file.write(zmq.curve_keypair()[1] + b"\n")
        return cls.read(path)

    def authenticator(self, context: zmq.Context[Socket]) -> ThreadAuthenticator:
        """CURVE alone would admit any client that knows the public half."""
        authenticator = ThreadAuthenticator(context)
        authenticator.start()
        authenticator.configure_curve_callback("*", self)
        return authenticator

    def callback(self, domain: str, key: bytes) -> bool:
        return key == self.public

    def as_server(self, socket: Socket) -> None:
        socket.curve_secretkey, socket.curve_server = self.secret, True

    def as_client(self, socket: Socket) -> None:
        socket.curve_secretkey = self.secret
        socket.curve_publickey = socket.curve_serverkey = self.public
