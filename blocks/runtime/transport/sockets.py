"""ZeroMQ sockets that carry messages, never linger, and never wait longer than a tick."""

import contextlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import zmq

from blocks.runtime.errors import Halted
from blocks.runtime.transport import wire

TICK = 0.1  # seconds between looks at the flags, for a thread with nothing to do
TICK_MS = round(TICK * 1000)
EDGE_DEPTH = 2  # messages at each end of an edge: the high-water mark does not count bytes
CREDITED_DEPTH = 64  # for sockets whose traffic is bounded by credit, and so never reaches it
MAX_FRAME_BYTES = 256 << 20

# Plain integers, since arithmetic on pyzmq's enumerations costs as much as sending.
_MORE, _NOW = int(zmq.SNDMORE), int(zmq.DONTWAIT)


@dataclass
class Flags:
    """How far the end of a run has come. Each is set once, and read by every thread."""

    stop: bool = False  # sources end
    cut: bool = False  # stages no longer wait for those before them
    halt: bool = False  # every stage leaves at once


def open_socket(context: zmq.Context, kind: int, depth: int) -> zmq.Socket:
    socket: zmq.Socket = context.socket(kind)
    socket.linger = 0
    socket.hwm = depth
    socket.sndtimeo = socket.rcvtimeo = TICK_MS
    socket.reconnect_ivl = 20
    socket.maxmsgsize = MAX_FRAME_BYTES
    socket.sndbuf = 4 << 20  # a whole slot in one write, where the system allows
    return socket


def send_frames(socket: zmq.Socket, frames: list[Any], *, wait: bool = True) -> None:
    """Send copies, so that the sender may use its buffers again and the receiver owns what it gets."""
    if any(len(frame) > MAX_FRAME_BYTES for frame in frames):
        raise wire.WireError(f"an array of over {MAX_FRAME_BYTES >> 20} MiB cannot be sent: split the packet")
    flags = 0 if wait else _NOW
    for frame in frames[:-1]:
        socket.send(frame, flags | _MORE)
    socket.send(frames[-1], flags)


def receive_frames(socket: zmq.Socket, *, wait: bool = True) -> list[zmq.Frame]:
    """The next message, or no frames if none comes within a tick (or at once)."""
    try:
        frames = [socket.recv(0 if wait else _NOW, copy=False)]
    except zmq.Again:
        return []
    while frames[-1].more:
        frames.append(socket.recv(copy=False))
    return frames


class Network:
    """Opens the sockets that one process has for one run."""

    def __init__(self, token: bytes) -> None:
        self.context: zmq.Context = zmq.Context()
        self.token = token
        self.flags = Flags()
        self._sockets: list[zmq.Socket] = []

    def socket(self, kind: int, depth: int) -> zmq.Socket:
        # Held until the end: a socket that is closed early forgets what it has yet to send.
        self._sockets.append(open_socket(self.context, kind, depth))
        return self._sockets[-1]

    def close(self) -> None:
        self.context.destroy(linger=0)


class Outbox:
    """The sending end of an edge. It waits while the edge is full, which is the back-pressure."""

    def __init__(self, network: Network, address: str, depth: int = EDGE_DEPTH) -> None:
        self._network = network
        self._socket = network.socket(zmq.PUSH, depth)
        self._socket.connect(address)

    def send(self, message: Any) -> None:
        frames = wire.encode(message, self._network.token)
        while not self._network.flags.halt:
            try:
                return send_frames(self._socket, frames)
            except zmq.Again:
                continue
        raise Halted


class Inbox:
    """The receiving end of all edges into a stage. It reports and skips what is not from this run."""

    def __init__(
        self, network: Network, address: str, refused: Callable[[], None], depth: int = EDGE_DEPTH
    ) -> None:
        self._network = network
        self._refused = refused
        self.socket = network.socket(zmq.PULL, depth)
        self.socket.bind(address)

    def receive(self, *, wait: bool = True) -> Any:
        """The next message, or None."""
        frames = receive_frames(self.socket, wait=wait)
        try:
            return wire.decode(frames, self._network.token) if frames else None
        except wire.ForeignMessage:
            self._refused()
            return None


class Wakeup:
    """Wakes a thread from a poll. Any thread may set it, and so may a signal handler."""

    def __init__(self) -> None:
        self._ends = [os.fdopen(end, mode, 0) for end, mode in zip(os.pipe(), ("rb", "wb"), strict=True)]
        for end in self._ends:
            os.set_blocking(end.fileno(), False)

    def fileno(self) -> int:
        return self._ends[0].fileno()

    def set(self) -> None:
        with contextlib.suppress(ValueError, BrokenPipeError):  # closed: nobody is left to wake
            self._ends[1].write(b"!")

    def clear(self) -> None:
        self._ends[0].read(4096)

    def close(self) -> None:
        for end in self._ends:
            end.close()
