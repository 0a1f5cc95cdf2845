"""A socket at which workers call. What is malformed, oversized or unauthorised is counted and refused."""

import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import zmq

from blocks.runtime.transport import wire
from blocks.runtime.transport.sockets import Network, receive_frames, send_frames

_DEPTH = 8  # messages from each peer; a worker never has more than two to send
_OUTGOING = 1000  # batches are bounded by credit, but pings pile up behind one on a slow connection
_BENEFIT_OF_DOUBT = 1.0  # seconds
_READS_IN_A_TURN = 64  # so that a flood cannot hold up the stream


class Listener:
    def __init__(self, network: Network, token: bytes, refused: Callable[[], None]) -> None:
        self.socket = network.socket(zmq.ROUTER, _DEPTH)
        self.socket.router_mandatory = True
        self.socket.sndhwm = _OUTGOING
        self.sockets = [self.socket]  # those to poll
        self.refused = refused
        self._token = token
        # ZeroMQ hangs up on an oversized frame or a failed handshake, and only a monitor hears of it.
        self._monitor = network.socket(zmq.PAIR, 0)
        self.socket.monitor(f"inproc://monitor-{id(self)}", zmq.EVENT_DISCONNECTED)
        self._monitor.connect(f"inproc://monitor-{id(self)}")
        self._hang_ups = 0
        self._lapsing: list[float] = []  # when each excuse that may not be needed runs out

    def receive(self, readable: Mapping[Any, int]) -> Iterator[tuple[bytes, Any]]:
        """Each peer and its message, or the error in place of one that cannot be read."""
        for _ in range(_READS_IN_A_TURN if self.socket in readable else 0):
            if not (frames := receive_frames(self.socket, wait=False)):
                return
            try:
                message = wire.decode(frames[1:], self._token)
            except wire.WireError as error:
                message = error
            yield frames[0].bytes, message

    def send(self, peer: bytes, message: Any) -> bool:
        """Whether the peer is still connected."""
        try:
            send_frames(self.socket, [peer, *wire.encode(message, self._token)], wait=False)
        except zmq.Again:
            pass  # it has stopped reading, which the hang timeout deals with
        except zmq.ZMQError as error:
            if error.errno != zmq.EHOSTUNREACH:
                raise
            return False
        return True

    def excuse_hang_up(self) -> None:
        """A worker has gone, so one closed connection is no refusal."""
        self._hang_ups -= 1

    def excuse_any_hang_up(self) -> None:
        """A worker has gone before it was heard from, so it may or may not have connected."""
        self._lapsing.append(time.monotonic() + _BENEFIT_OF_DOUBT)

    def count_hang_ups(self) -> None:
        """Call this every tick. A closed connection has until the next to be excused."""
        while self._hang_ups > 0:
            self._hang_ups -= 1
            if self._lapsing:
                del self._lapsing[0]
            else:
                self.refused()
        self._lapsing = [end for end in self._lapsing if end > time.monotonic()]
        while receive_frames(self._monitor, wait=False):
            self._hang_ups += 1
