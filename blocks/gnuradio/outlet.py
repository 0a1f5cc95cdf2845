"""A bound socket that only sends."""

import threading
from pathlib import Path

import zmq
from zmq.utils.monitor import parse_monitor_message

from blocks.runtime.transport.addresses import tcp_address
from blocks.runtime.transport.keys import ZAP_ADDRESS, authenticate, read_keys
from blocks.runtime.transport.sockets import TICK_MS, open_socket, receive_frames
from txsim._support.errors import InputError

_LONGEST_INCOMING = 1024  # bytes: enough for a handshake, which is all that a peer has to say
_DELIVERY_MS = 10_000  # for the last messages of a stream that ended by itself
_STRAYS_IN_A_TURN = 1000
_FAILED_HANDSHAKES = (
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
)


class Outlet:
    """PUSH waits for its reader. PUB never waits, so a slow or late reader misses messages."""

    def __init__(self, endpoint: str, kind: str, depth: int, keys: Path | None, insecure: bool) -> None:
        if kind not in ("push", "pub"):
            raise InputError(f"the socket must be push or pub, not {kind!r}")
        address = tcp_address(endpoint, protected=insecure or keys is not None)
        self._keys = None if keys is None else read_keys(keys, "receiver")
        self._context = zmq.Context()
        # XPUB is PUB that shows what peers send, so that it can be counted.
        self._socket = open_socket(self._context, zmq.PUSH if kind == "push" else zmq.XPUB, depth)
        self._socket.maxmsgsize, self._socket.ipv6 = _LONGEST_INCOMING, address.is_ipv6
        self._hears = kind == "pub"
        self._monitor = self._socket.get_monitor_socket(_FAILED_HANDSHAKES | zmq.EVENT_DISCONNECTED)
        self._zap = open_socket(self._context, zmq.REP, depth)
        if self._keys:
            self._zap.bind(ZAP_ADDRESS)
            self._keys.protect_server(self._socket)
        try:
            self._socket.bind(address.endpoint)
        except zmq.ZMQError as error:
            self._context.destroy(linger=0)
            raise InputError(
                f"cannot bind {address.endpoint} ({zmq.strerror(error.errno or 0)}): choose another"
            ) from None
        self._strays = self._failed_handshakes = self._hang_ups = 0
        self._interrupted, self._closing = False, threading.Event()
        self._watcher = threading.Thread(target=self._watch_readers, name="outlet", daemon=True)
        self._watcher.start()

    def send(self, frame: bytes | memoryview) -> bool:
        """False if the graph was stopped while this waited for a reader."""
        self._count_strays()
        while True:
            try:
                self._socket.send(frame, zmq.DONTWAIT if self._interrupted else 0)
                return True
            except zmq.Again:
                if self._interrupted:
                    return False

    def interrupt(self) -> None:
        self._interrupted = True

    def counters(self) -> dict[str, int]:
        """ZeroMQ hangs up on an oversized frame, which looks like any other hang-up."""
        return {"refused_messages": self._strays + self._failed_handshakes, "reader_hang_ups": self._hang_ups}

    def close(self) -> None:
        if self._closing.is_set():
            return
        self._count_strays()
        self._socket.disable_monitor()
        self._closing.set()
        self._watcher.join()
        self._monitor.close(linger=0)
        self._zap.close()
        self._socket.close(linger=TICK_MS if self._interrupted else _DELIVERY_MS)
        self._context.term()

    def _count_strays(self) -> None:
        for _ in range(_STRAYS_IN_A_TURN if self._hears else 0):
            if not (frames := receive_frames(self._socket, wait=False)):
                return
            self._strays += frames[0].bytes[:1] not in (
                b"\0",
                b"\1",
            )  # those two end and begin a subscription

    def _watch_readers(self) -> None:
        """Readers come and go while the block has nothing to send."""
        poller = zmq.Poller()
        for socket in (self._monitor, self._zap):
            poller.register(socket, zmq.POLLIN)
        while not self._closing.is_set():
            ready = dict(poller.poll(TICK_MS))
            if self._keys and self._zap in ready:
                authenticate(self._zap, self._keys)
            if self._monitor in ready:
                hung_up = (
                    parse_monitor_message(self._monitor.recv_multipart())["event"] == zmq.EVENT_DISCONNECTED
                )
                self._hang_ups += hung_up
                self._failed_handshakes += not hung_up
