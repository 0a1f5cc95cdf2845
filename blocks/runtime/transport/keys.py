"""CURVE keys for a receiver and its workers. Each side's file has its secret, and the other's public key."""

import contextlib
import os
import struct
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import zmq
from zmq.utils import z85

from txsim._support.errors import InputError
from txsim._support.text import read_text

VERSION = 1
# ZeroMQ asks a REP socket at this address whether a client's key is allowed. With none, any key would do.
ZAP_ADDRESS = "inproc://zeromq.zap.01"
_ROLES = ("receiver", "worker")
_LARGEST_FILE = 1 << 16


@dataclass(frozen=True, repr=False)
class Keys:
    secret: bytes
    peer: bytes

    def protect_server(self, socket: zmq.Socket) -> None:
        socket.curve_secretkey, socket.curve_server = self.secret, True
        socket.zap_domain = b"urasdr"

    def protect_client(self, socket: zmq.Socket) -> None:
        socket.curve_secretkey, socket.curve_publickey = self.secret, zmq.curve_public(self.secret)
        socket.curve_serverkey = self.peer


def authenticate(socket: zmq.Socket, keys: Keys) -> None:
    """Answer one request of the ZeroMQ Authentication Protocol (RFC 27)."""
    protocol, request, _domain, _address, _identity, mechanism, *credentials = socket.recv_multipart()
    allowed = mechanism == b"CURVE" and credentials == [z85.decode(keys.peer)]
    socket.send_multipart([protocol, request, b"200" if allowed else b"400", b"", b"", b""])


def generate_keys(folder: Path) -> tuple[Path, Path]:
    """Write `receiver.key` and `worker.key`, for their owner's eyes only, and return their paths."""
    receiver, worker = (Path(folder) / f"{role}.key" for role in _ROLES)
    for path in (receiver, worker):
        if os.path.lexists(path):
            raise InputError(f"{path} exists, and keys are never overwritten: choose another folder")
    pairs = [zmq.curve_keypair() for _ in _ROLES]
    try:
        receiver.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        for path, (_, secret), (peer, _) in zip((receiver, worker), pairs, reversed(pairs), strict=True):
            with open(path, "x", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
                file.write(f"# A urasdr key. Keep it secret.\nversion = {VERSION}\nrole = '{path.stem}'\n")
                file.write(f"secret_key = '{secret.decode()}'\npeer_public_key = '{peer.decode()}'\n")
    except OSError as error:
        raise InputError(f"cannot write keys in {folder}: {error.strerror}") from error
    return receiver, worker


def read_keys(path: Path, role: str) -> Keys:
    """Read the file of one side, "receiver" or "worker". A folder stands for that side's file in it."""
    path = Path(path) / f"{role}.key" if Path(path).is_dir() else Path(path)
    try:
        values = tomllib.loads(read_text(path, _LARGEST_FILE))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise _not_a_key(path) from error
    if type(version := values.get("version")) is int and version > VERSION:
        raise InputError(
            f"{path} is a key file of version {version}, and this reads {VERSION}: upgrade urasdr"
        )
    if version != VERSION or values.get("role") not in _ROLES:
        raise _not_a_key(path)
    if values["role"] != role:
        raise InputError(f"{path} is the {values['role']}'s key: give {role}.key here")
    return Keys(_key(values.get("secret_key"), path), _key(values.get("peer_public_key"), path))


def _key(text: Any, path: Path) -> bytes:
    with contextlib.suppress(KeyError, ValueError, struct.error):
        if isinstance(text, str) and len(z85.decode(text.encode())) == 32:
            return text.encode()
    raise _not_a_key(path)


def _not_a_key(path: Path) -> InputError:
    return InputError(f"{path} is not a urasdr key file, or is damaged: make a pair with urasdr keygen")
