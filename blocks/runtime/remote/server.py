"""The receiver's side of remote workers: who may join, and what they are told and believed."""

import functools
import inspect
import logging
import numbers
import secrets
import time
import types
import typing
from collections.abc import Callable, Iterator, Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import zmq

from blocks.runtime.block import Block
from blocks.runtime.options import RunOptions
from blocks.runtime.slots import SlotOutcome, SlotPosition
from blocks.runtime.telemetry import meter
from blocks.runtime.topology import Routes
from blocks.runtime.transport import messages, registry, wire
from blocks.runtime.transport.addresses import Address, tcp_address
from blocks.runtime.transport.keys import ZAP_ADDRESS, authenticate, read_keys
from blocks.runtime.transport.listener import Listener
from blocks.runtime.transport.messages import BlockSpec, Done, Hello, JoinRefusal, Ready, Welcome, Wiring
from blocks.runtime.transport.sockets import Network
from txsim._support.errors import InputError

MAX_REPLY_BYTES = 8 << 20  # in one frame from a remote worker
CONNECTION_TIMEOUT = 3.0  # seconds of silence after which either side gives a connection up
_WARN_EVERY = 5.0
_NUMBERS: dict[Any, type] = {int: numbers.Integral, float: numbers.Real}

log = logging.getLogger(__name__)


@functools.cache
def release() -> str:
    return version("urasdr")


def tune_connection(socket: zmq.Socket, address: Address) -> None:
    """With pings going out, TCP itself then notices a cut connection, however busy the other side is."""
    socket.ipv6 = address.is_ipv6
    socket.tcp_maxrt = socket.handshake_ivl = round(1000 * CONNECTION_TIMEOUT)
    socket.sndbuf = -1  # TCP sizes its own buffers better


def printable(text: str) -> str:
    """Another machine's words, made safe for a log or a terminal."""
    return "".join(character if character.isprintable() else "?" for character in text[:400])


class WorkerServer(Listener):
    def __init__(
        self,
        network: Network,
        options: RunOptions,
        loop: Mapping[int, Block],
        wiring: Wiring,
        refused: Callable[[], None],
    ) -> None:
        address = tcp_address(options.bind or "", protected=True)
        keys = None if options.keys is None else read_keys(options.keys, "receiver")
        self._welcome = _welcome(loop, wiring)
        self._routes = Routes(loop, wiring)
        self._warned = -_WARN_EVERY
        super().__init__(network, b"", refused)
        self._keys = keys
        if keys:
            self.sockets.append(network.socket(zmq.REP, 0))
            self.sockets[-1].bind(ZAP_ADDRESS)
            keys.protect_server(self.socket)
        self.socket.maxmsgsize = MAX_REPLY_BYTES
        tune_connection(self.socket, address)
        try:
            self.socket.bind(address.endpoint)
        except zmq.ZMQError as error:
            raise InputError(
                f"cannot listen on {address.endpoint}: {zmq.strerror(error.errno or 0)}; "
                "give a free port, and an IP address of this machine"
            ) from error
        if options.local_workers:
            log.info("workers may join at %s", address.endpoint)
        else:
            log.warning("the stream starts when a worker joins at %s", address.endpoint)

    def receive(self, readable: Mapping[Any, int]) -> Iterator[tuple[bytes, Ready | Done]]:
        """Answer callers, and pass on the well-formed messages of workers."""
        if self._keys and self.sockets[-1] in readable:
            authenticate(self.sockets[-1], self._keys)
        for peer, message in super().receive(readable):
            if isinstance(message, wire.VersionMismatch):
                self._decline(peer, str(message))
            elif not _conforms(message, type(message)):
                self.refused()
            elif isinstance(message, Hello) and message.version != release():
                self._decline(
                    peer, f"the receiver runs urasdr {release()}, and the worker {printable(message.version)}"
                )
            elif isinstance(message, Hello):
                self.send(peer, self._welcome)
            elif isinstance(message, JoinRefusal):
                self._warn(f"a worker has declined to join: {printable(message.reason)}")
            elif isinstance(message, Ready) and message.session == self._welcome.session:
                yield peer, Ready(printable(message.name))
            elif isinstance(message, Done) and self._is_sound(message):
                yield peer, message
            else:
                self.refused()

    def _decline(self, peer: bytes, reason: str) -> None:
        self.refused()
        self.send(peer, JoinRefusal(f"{reason}: install the same version on both"))
        self._warn(f"a worker was refused: {reason}")

    def _warn(self, text: str) -> None:
        if time.monotonic() - self._warned >= _WARN_EVERY:
            self._warned = time.monotonic()
            log.warning("%s", text)

    def _is_sound(self, done: Done) -> bool:
        wiring = self._welcome.wiring
        shape = len(wiring.names), len(meter.COLUMNS)
        return all(
            r.table.shape == shape
            and r.table.dtype == float
            and np.isfinite(r.table).all()
            and not r.spans.size
            for r in done.readings
        ) and all(
            len(exit) == 2
            and type(exit[0]) is int
            and exit[0] in wiring.loop
            and self._routes.port(exit[0], type(exit[1]))
            and _conforms(exit[1], type(exit[1]))
            for item in done.items
            for exit in item.exits
        )


def _welcome(loop: Mapping[int, Block], wiring: Wiring) -> Welcome:
    specs = [
        BlockSpec(index, registry.name_of(type(block)), dict(vars(block))) for index, block in loop.items()
    ]
    for spec in specs:
        try:
            wire.encode(spec)
        except wire.WireError as error:
            raise InputError(
                f"{wiring.names[spec.block]} cannot be sent to remote workers: {error}"
            ) from error
    return Welcome(secrets.token_bytes(8), wiring, specs)


def _conforms(value: Any, hint: Any) -> bool:
    """Whether a value from another machine has the types that its annotations promise."""
    origin, arguments = typing.get_origin(hint) or hint, typing.get_args(hint)
    if origin in (types.UnionType, typing.Union):
        return any(_conforms(value, argument) for argument in arguments)
    if hint is Any or not inspect.isclass(origin):  # such as a literal, in a user's own packet
        return True
    expected: Any = _NUMBERS.get(origin, origin)
    if not isinstance(value, expected):
        return False
    if origin is list and arguments:
        return all(_conforms(item, arguments[0]) for item in value)
    if origin is dict and arguments:
        return all(
            _conforms(key, arguments[0]) and _conforms(item, arguments[1]) for key, item in value.items()
        )
    if origin.__module__ == messages.__name__ or issubclass(origin, SlotOutcome | SlotPosition):
        return all(_conforms(getattr(value, name), inner) for name, inner in _hints(origin).items())
    return True


_hints: Callable[[Any], dict[str, Any]] = functools.cache(typing.get_type_hints)
