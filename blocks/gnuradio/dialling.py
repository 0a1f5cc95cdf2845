"""Connecting to a sender without ever blocking for long."""

import errno
import os
import select
import socket

from blocks.gnuradio.zmtp import Waiting
from blocks.runtime.transport.addresses import tcp_address
from blocks.runtime.transport.sockets import TICK
from txsim._support.errors import InputError

_CONNECT_TICKS = 50
# A sender whose host loses power closes nothing. These notice it within about ten seconds.
_KEEP_ALIVE = {"TCP_KEEPIDLE": 4, "TCP_KEEPINTVL": 2, "TCP_KEEPCNT": 3}
_LONGEST_PATH = 100  # bytes, for a Unix socket on any system


class Dialler:
    """For an endpoint as GNU Radio spells it: tcp://HOST:PORT or ipc://PATH."""

    def __init__(self, endpoint: str) -> None:
        self.endpoint, self._address = endpoint, None
        if endpoint.startswith("ipc://"):
            if not 0 < len(os.fsencode(endpoint.removeprefix("ipc://"))) <= _LONGEST_PATH:
                raise InputError(f"the path in {endpoint!r:.80} must have 1 to {_LONGEST_PATH} bytes")
            return
        self._address = tcp_address(endpoint, protected=True)  # connecting exposes nothing
        self.endpoint = self._address.endpoint
        if self._address.host in ("0.0.0.0", "::"):
            raise InputError(
                f"{endpoint} is where a sender binds: name its host, as in tcp://127.0.0.1:{self._address.port}"
            )
        try:
            self._resolve()
        except (OSError, UnicodeError):
            raise InputError(f"cannot find the host {self._address.host}: check its name") from None

    def connect(self) -> Waiting[socket.socket]:
        """One attempt, which raises OSError if it fails."""
        family, target = self._resolve()
        stream = socket.socket(family, socket.SOCK_STREAM)
        try:
            stream.setblocking(False)
            code = stream.connect_ex(target)
            for _ in range(_CONNECT_TICKS if code == errno.EINPROGRESS else 0):
                if select.select([], [stream], [], TICK)[1]:
                    code = stream.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
                    break
                yield
            if code:
                raise OSError(code, os.strerror(code))
            if family != socket.AF_UNIX:
                _check_and_keep_alive(stream)
            stream.settimeout(TICK)
        except BaseException:
            stream.close()
            raise
        return stream

    def _resolve(self) -> tuple[int, str | tuple]:
        if self._address is None:
            path = self.endpoint.removeprefix("ipc://")
            return socket.AF_UNIX, "\0" + path[1:] if path.startswith("@") else path
        # IPv4 first, since ZeroMQ binds nothing else unless it is asked to.
        family, *_, target = min(socket.getaddrinfo(*self._address, type=socket.SOCK_STREAM))
        return family, target


def _check_and_keep_alive(stream: socket.socket) -> None:
    if stream.getsockname() == stream.getpeername():  # trying a free local port for long enough ends in this
        raise ConnectionRefusedError
    stream.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in _KEEP_ALIVE.items():
        if hasattr(socket, name):
            stream.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
