"""Serves a running graph's figures to Prometheus."""

import contextlib
import logging
import re
import socket
import threading
from collections.abc import Callable, Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from blocks.runtime.options import RunOptions
from blocks.runtime.report import Report
from blocks.runtime.transport.addresses import Address, metrics_address
from txsim._support.errors import InputError

try:
    from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
    from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
    from prometheus_client.registry import Collector
except ImportError as error:
    raise InputError("--metrics needs an extra: pip install 'urasdr[metrics]'") from error

_MAX_CLIENTS = 16
_CLIENT_TIMEOUT = 5.0

log = logging.getLogger(__name__)


@contextlib.contextmanager
def serve_metrics(
    options: RunOptions, report: Callable[[], Report], refused: Callable[[], None]
) -> Iterator[None]:
    address = metrics_address(options.metrics or "", insecure=options.insecure)
    try:
        server = _Server(address, _Figures(report), refused)
    except OSError as error:
        raise InputError(
            f"cannot serve metrics on {options.metrics}: {error.strerror}; give a free port"
        ) from error
    log.info("metrics are at http://%s/metrics", address.endpoint.removeprefix("tcp://"))
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), name="metrics", daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()


class _Figures(Collector):
    def __init__(self, report: Callable[[], Report]) -> None:
        self._report = report

    def collect(self) -> Iterator[Metric]:
        report = self._report()
        yield CounterMetricFamily("urasdr_frames", "Frames that have left the loop", report.frames)
        yield CounterMetricFamily("urasdr_slots", "Slots decoded or dropped", report.slots)
        yield CounterMetricFamily("urasdr_messages", "Messages decoded", report.decoded)
        yield CounterMetricFamily(
            "urasdr_reduced_slots", "Slots decoded with less effort", report.reduced_slots
        )
        yield CounterMetricFamily(
            "urasdr_refused_words", "Words that did not fit the signal", report.refused_words
        )
        yield GaugeMetricFamily("urasdr_workers", "Workers at work, local and remote", report.workers)
        dropped = {"overload": 0} | report.dropped
        yield _labelled(CounterMetricFamily, "dropped_slots", "Slots not decoded", "reason", dropped)
        latency = {name: milliseconds / 1e3 for name, milliseconds in report.latency_ms.items()}
        yield _labelled(
            GaugeMetricFamily, "latency_seconds", "Slot latency since the start", "statistic", latency
        )
        calls = {block.name: block.calls for block in report.blocks}
        yield _labelled(CounterMetricFamily, "block_calls", "Packets handled", "block", calls)
        seconds = {block.name: block.cpu_seconds for block in report.blocks}
        yield _labelled(CounterMetricFamily, "block_cpu_seconds", "CPU time in each block", "block", seconds)
        # Gauges, since some of the blocks' counters go down as well as up.
        for name, count in report.counters.items():
            yield GaugeMetricFamily(
                "urasdr_" + re.sub(r"\W", "_", name, flags=re.ASCII), "From the report", count
            )


def _labelled(family: Any, name: str, meaning: str, label: str, values: dict[str, Any]) -> Any:
    metric = family(f"urasdr_{name}", meaning, labels=[label])
    for key, value in values.items():
        metric.add_metric([key], value)
    return metric


class _Server(ThreadingHTTPServer):
    """Answers a bounded number of clients at once, and counts those that it turns away."""

    request_queue_size = 128

    def __init__(self, address: Address, figures: _Figures, refused: Callable[[], None]) -> None:
        self.address_family = socket.AF_INET6 if address.is_ipv6 else socket.AF_INET
        self.figures, self.refused = figures, refused
        self._places = threading.Semaphore(_MAX_CLIENTS)
        super().__init__(address, _Handler)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        if not (admitted := self._places.acquire(blocking=False)):
            self.refused()
        return admitted

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            answered = False
            with contextlib.suppress(OSError):
                answered = _Handler(request, client_address, self).answered
            if not answered:
                self.refused()
        finally:
            self._places.release()


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = _CLIENT_TIMEOUT
    answered = False

    def do_GET(self) -> None:
        body = generate_latest(self.server.figures)
        self.answered = True
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", CONTENT_TYPE_LATEST)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *arguments: Any) -> None:
        """Requests are counted, and kept out of the log."""
