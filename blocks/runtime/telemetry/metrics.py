"""Serves a running graph's figures to Prometheus."""

import contextlib
import logging
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from blocks.runtime.options import RunOptions
from blocks.runtime.report import Report
from blocks.runtime.transport.addresses import metrics_address
from blocks.runtime.transport.web import Response, serve_http
from txsim._support.errors import InputError

try:
    from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
    from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
    from prometheus_client.registry import Collector
except ImportError as error:
    raise InputError("--metrics needs an extra: pip install 'urasdr[metrics]'") from error


log = logging.getLogger(__name__)


@contextlib.contextmanager
def serve_metrics(
    options: RunOptions, report: Callable[[], Report], refused: Callable[[], None]
) -> Iterator[None]:
    address = metrics_address(options.metrics or "", insecure=options.insecure)

    def answer(path: str, headers: Mapping[str, str]) -> Response:
        return Response(200, {"Content-Type": CONTENT_TYPE_LATEST}, generate_latest(_Figures(report)))

    with serve_http(address, answer, "metrics", refused):
        log.info("metrics are at http://%s/metrics", address.endpoint.removeprefix("tcp://"))
        yield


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
