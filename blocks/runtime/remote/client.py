"""A remote worker's connection to its receiver."""

import contextlib
import os
import platform
import secrets
from typing import Any

import zmq
from zmq.utils.monitor import parse_monitor_message

from blocks.runtime.process.control import ControlChannel
from blocks.runtime.remote.server import CONNECTION_TIMEOUT, tune_connection
from blocks.runtime.transport import wire
from blocks.runtime.transport.addresses import Address
from blocks.runtime.transport.keys import Keys
from blocks.runtime.transport.sockets import CREDITED_DEPTH, TICK, open_socket, receive_frames, send_frames
from txsim._support.errors import InputError

_FAILED_HANDSHAKES = 3  # in a row: one may be a receiver that is just closing
_HANDSHAKE_EVENTS = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


class WorkerClient:
    """Each new connection has a new identity, so nothing stale is ever answered."""

    def __init__(self, control: ControlChannel, address: Address, keys: Keys | None) -> None:
        self.name = f"{platform.node()}:{os.getpid()}"
        self._control, self._address, self._keys = control, address, keys
        self._sockets: list[zmq.Socket] = []
        self._failed_handshakes = 0

    def reconnect(self) -> None:
        if self._sockets:
            self._sockets[0].disable_monitor()
        for stale in self._sockets:
            stale.close()
        socket = open_socket(self._control.network.context, zmq.DEALER, CREDITED_DEPTH)
        socket.reconnect_ivl = 200
        tune_connection(socket, self._address)
        if self._keys:
            self._keys.protect_client(socket)
        monitor = socket.get_monitor_socket(_HANDSHAKE_EVENTS, f"inproc://{secrets.token_hex(8)}")
        self._sockets = [socket, monitor]
        try:
            socket.connect(self._address.endpoint)
        except zmq.ZMQError as error:
            raise InputError(
                f"cannot connect to {self._address.endpoint}: give the receiver's host and port"
            ) from error

    def send(self, message: Any) -> None:
        with contextlib.suppress(zmq.Again):  # the connection is gone, as the silence will show
            send_frames(self._sockets[0], wire.encode(message))

    def receive(self) -> Any:
        """The next message, or None if the receiver stays silent."""
        for _ in range(round(CONNECTION_TIMEOUT / TICK)):
            if frames := receive_frames(self._sockets[0]):
                try:
                    return wire.decode(frames)
                except wire.UnknownClass:
                    raise
                except wire.WireError as error:
                    raise InputError(
                        f"cannot work with {self._address.endpoint}: {error}; install the same urasdr on both"
                    ) from error
            self._control.leave_if_orphaned()
            self._check_handshakes()
        return None

    def _check_handshakes(self) -> None:
        while frames := receive_frames(self._sockets[1], wait=False):
            event = parse_monitor_message([frame.bytes for frame in frames])["event"]
            self._failed_handshakes = (
                0 if event == zmq.EVENT_HANDSHAKE_SUCCEEDED else self._failed_handshakes + 1
            )
            if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH or self._failed_handshakes >= _FAILED_HANDSHAKES:
                raise InputError(
                    f"the handshake with {self._address.endpoint} failed: give --keys on both sides, "
                    "with the two files of one urasdr keygen, or on neither"
                )
