"""The receiving end of ZeroMQ's PUSH and PUB sockets (ZMTP 3.0, RFC 23), on a plain connection.

libzmq cannot bound what a sender makes it hold: it gathers any number of frames into a message, and meets an
oversized frame by hanging up for good. Read here, such a message is passed over and the next one is kept.
The handshake also tells whether the sender is PUSH or PUB, so the user need not.
"""

import socket
import struct
from collections.abc import Generator, Iterator
from typing import TypeAlias, TypeVar

import numpy as np

from blocks.formats.reading.limits import MAX_MESSAGE_BYTES

MAX_FRAMES = 3  # a key, a tag header and the samples
_GREETING = (b"\xff" + bytes(8) + b"\x7f\3\0NULL").ljust(64, b"\0")
_MORE, _LONG, _COMMAND = 1, 2, 4
_LONGEST_COMMAND = 1 << 12
_ANSWERS = {b"PUSH": b"PULL", b"PUB": b"SUB", b"XPUB": b"SUB"}

T = TypeVar("T")
Waiting: TypeAlias = Generator[None, None, T]  # yields whenever the connection has nothing more yet


class ProtocolError(ConnectionError):
    """The peer does not speak ZeroMQ, or has stopped doing so."""


class WrongSocket(ProtocolError):
    """The peer speaks ZeroMQ, but sends no stream that can be read."""


class Connection:
    """Give it a socket with a short timeout. Its methods raise OSError when the connection ends."""

    def __init__(self, stream: socket.socket) -> None:
        self._stream = stream
        self._scratch = memoryview(bytearray(1 << 16))

    def shake_hands(self, subscription: bytes) -> Waiting[str]:
        """Returns the sender's socket type."""
        self._stream.sendall(_GREETING)
        signature = yield from self._take(11)
        if signature[0] != 0xFF or not signature[9] & 1 or signature[10] < 3:
            raise ProtocolError("it does not speak ZeroMQ 4")
        if bytes((yield from self._take(53))[1:21]).rstrip(b"\0") != b"NULL":
            raise WrongSocket("it asks for keys or a password, which GNU Radio's sinks never do")
        flags, size = yield from self._frame_header()
        if not flags & _COMMAND or size > _LONGEST_COMMAND:
            raise ProtocolError("its handshake is malformed")
        kind = _socket_type(bytes((yield from self._take(size))))
        if kind not in _ANSWERS:
            raise WrongSocket(
                f"it is a socket of type {kind.decode('ascii', 'replace')!r:.20}, not PUSH or PUB"
            )
        self._send(
            _COMMAND, b"\5READY\x0bSocket-Type" + struct.pack(">I", len(_ANSWERS[kind])) + _ANSWERS[kind]
        )
        if _ANSWERS[kind] == b"SUB":
            self._send(0, b"\1" + subscription)
        return kind.decode()

    def messages(self) -> Iterator[list[memoryview] | None]:
        """Each message's frames. A message beyond the limits has none."""
        while True:
            yield (yield from self._message())

    def _message(self) -> Waiting[list[memoryview]]:
        frames, count, total, more = [], 0, 0, True
        while more:
            flags, size = yield from self._frame_header()
            if flags & _COMMAND:
                yield from self._obey(size)
                continue
            count, total, more = count + 1, total + size, bool(flags & _MORE)
            if count <= MAX_FRAMES and total <= MAX_MESSAGE_BYTES:
                frames.append((yield from self._take(size)))
            else:
                yield from self._skip(size)
        return frames if len(frames) == count else []

    def _frame_header(self) -> Waiting[tuple[int, int]]:
        flags, size = yield from self._take(2)
        if flags & ~(_MORE | _LONG | _COMMAND):
            raise ProtocolError("it sent a malformed frame")
        if flags & _LONG:
            size = size << 56 | int.from_bytes((yield from self._take(7)))
        return flags, size

    def _obey(self, size: int) -> Waiting[None]:
        if size > _LONGEST_COMMAND:
            raise ProtocolError("it sent an oversized command")
        if (command := bytes((yield from self._take(size)))).startswith(b"\4PING"):
            self._send(_COMMAND, b"\4PONG" + command[7:23])
        yield

    def _take(self, count: int) -> Waiting[memoryview]:
        buffer = np.empty(count, np.uint8).data
        yield from self._fill(buffer)
        return buffer

    def _skip(self, count: int) -> Waiting[None]:
        yield
        for done in range(0, count, len(self._scratch)):
            yield from self._fill(self._scratch[: count - done])
            yield

    def _fill(self, buffer: memoryview) -> Waiting[None]:
        while buffer:
            try:
                if not (count := self._stream.recv_into(buffer)):
                    raise ConnectionResetError("it has closed the connection")
            except TimeoutError as error:
                if error.errno:  # from the system's keep-alive, not our own short wait
                    raise
                count = 0
            if buffer := buffer[count:]:
                yield

    def _send(self, flags: int, body: bytes) -> None:
        header = (
            bytes([flags, len(body)]) if len(body) < 256 else struct.pack(">BQ", flags | _LONG, len(body))
        )
        self._stream.sendall(header + body)


def _socket_type(ready: bytes) -> bytes:
    properties = ready.removeprefix(b"\5READY")
    while properties:
        name, rest = properties[1 : 1 + properties[0]], properties[1 + properties[0] :]
        size = int.from_bytes(rest[:4])
        if name.lower() == b"socket-type":
            return rest[4 : 4 + size]
        properties = rest[4 + size :]
    raise ProtocolError("its handshake is malformed")
