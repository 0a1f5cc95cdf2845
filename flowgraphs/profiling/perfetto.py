"""A traced run in the Trace Event Format, which ui.perfetto.dev and chrome://tracing open."""

from typing import Any

from blocks.runtime import Report
from flowgraphs.profiling.measure import VERSION


def trace_events(report: Report) -> dict[str, Any]:
    """A track for each thread or process with a slice for each call, and a graph of slot latency."""
    lanes = {lane: number for number, lane in enumerate(dict.fromkeys(call.lane for call in report.calls), 1)}
    events: list[dict[str, Any]] = [{"ph": "M", "name": "process_name", "pid": 1, "args": {"name": "urasdr"}}]
    events += [
        {"ph": "M", "name": "thread_name", "pid": 1, "tid": number, "args": {"name": lane}}
        for lane, number in lanes.items()
    ]
    events += [
        {
            "ph": "X",
            "name": call.block,
            "pid": 1,
            "tid": lanes[call.lane],
            "ts": round(1e6 * call.start, 2),
            "dur": round(1e6 * call.seconds, 2),
            "args": {"slot": call.ticket} if call.ticket >= 0 else {},
        }
        for call in report.calls
    ]
    events += [
        {
            "ph": "C",
            "name": "latency",
            "pid": 1,
            "ts": round(1e6 * slot.time, 2),
            "args": {"ms": 1e3 * slot.latency},
        }
        for slot in report.arrivals
    ]
    return {"traceEvents": events, "displayTimeUnit": "ms", "otherData": {"version": VERSION}}
