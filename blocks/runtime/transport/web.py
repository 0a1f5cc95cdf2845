"""A small HTTP server that answers a bounded number of clients at once, and counts those that it refuses."""

import contextlib
import socket
import threading
from collections.abc import Callable, Iterator, Mapping
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, NamedTuple

from blocks.runtime.transport.addresses import Address
from txsim._support.errors import InputError

_MAX_CLIENTS = 16
_CLIENT_TIMEOUT = 5.0


class Response(NamedTuple):
    status: int
    headers: dict[str, str]
    body: bytes


Answer = Callable[[str, Mapping[str, str]], Response]  # from a GET's path, and its headers in lower case


@contextlib.contextmanager
def serve_http(address: Address, answer: Answer, name: str, refused: Callable[[], None]) -> Iterator[None]:
    """Serve from threads of its own, until the context ends. `name` says what is served, for an error."""
    try:
        server = _Server(address, answer, refused)
    except OSError as error:
        place = address.endpoint.removeprefix("tcp://")
        raise InputError(f"cannot serve {name} on {place}: {error.strerror}; give a free port") from error
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), name=name, daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()


class _Server(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, address: Address, answer: Answer, refused: Callable[[], None]) -> None:
        self.address_family = socket.AF_INET6 if address.is_ipv6 else socket.AF_INET
        self.answer, self.refused = answer, refused
        self._places = threading.Semaphore(_MAX_CLIENTS)
        super().__init__(address, _RequestHandler)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        if not (admitted := self._places.acquire(blocking=False)):
            self.refused()
        return admitted

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            answered = False
            with contextlib.suppress(OSError):
                answered = _RequestHandler(request, client_address, self).answered
            if not answered:
                self.refused()
        finally:
            self._places.release()


class _RequestHandler(BaseHTTPRequestHandler):
    server: _Server
    timeout = _CLIENT_TIMEOUT
    answered = False

    def do_GET(self) -> None:
        response = self.server.answer(self.path, {name.lower(): text for name, text in self.headers.items()})
        self.answered = True
        self.send_response(response.status)
        for name, text in (response.headers | {"Content-Length": str(len(response.body))}).items():
            self.send_header(name, text)
        self.end_headers()
        self.wfile.write(response.body)

    def log_message(self, format: str, *arguments: Any) -> None:
        """Requests are counted, and kept out of the log."""
