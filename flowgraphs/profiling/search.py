"""The search for the highest rate that a graph sustains."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from blocks.runtime import Flowgraph, Report, RunOptions
from txsim._support.text import counted

_STEP = 1.2
_MOST_TRIALS = 12
_WIDEST_MISS = 20  # if nothing holds this far below the guess, nothing will
_MOST_REDUCED = 0.01  # of the slots
_MOST_GROWTH = 0.01  # seconds of backlog gained in each second


def run_for(graph: Flowgraph, seconds: float, options: RunOptions, frames: int | None = None) -> Report:
    """Run, with a trace, until the time is up, the stream ends or `frames` have been given."""

    def stop_in_time(report: Report) -> None:
        if report.seconds >= seconds:
            graph.stop()

    return graph.run(frames, replace(options, trace=True), stop_in_time)


@dataclass(frozen=True, kw_only=True)
class Trial:
    """One paced run."""

    rate: float  # symbols a second
    fault: str  # why the rate was not sustained, or "" if it was
    p99_ms: float

    @classmethod
    def of(cls, rate: float, report: Report) -> Self:
        """Judge a traced run. It does not pass merely by ending before its queue overflows."""
        return cls(rate=rate, fault=_fault(report), p99_ms=report.latency_ms["p99"])


def highest_rate(
    run_at: Callable[[float], Report], guess: float, precision: float = 0.05
) -> tuple[float | None, list[Trial]]:
    """The highest rate that was tried and sustained, or None, and every trial.

    `run_at` makes one traced run at a rate. The search steps from `guess` until it has a rate that holds and
    one that does not, then bisects. Ctrl-C ends it with what is known.
    """
    trials: list[Trial] = []
    held, failed, rate = 0.0, math.inf, guess
    while len(trials) < _MOST_TRIALS and failed > max(held * (1 + precision), guess / _WIDEST_MISS):
        rate = rounded(rate)
        report = run_at(rate)
        if report.ended == "interrupted":
            break
        trials.append(Trial.of(rate, report))
        held, failed = (held, rate) if trials[-1].fault else (rate, failed)
        if held and failed < math.inf:
            rate = math.sqrt(held * failed)
        else:
            step = min(_STEP ** len(trials), 2)
            rate = held * step if held else failed / step
    return held or None, trials


def rounded(rate: float) -> float:
    """Three figures, which is more than any run can tell apart."""
    return float(f"{rate:.3g}")


def _fault(report: Report) -> str:
    if late := report.dropped.get("overload"):
        return f"{counted(late, 'slot')} dropped"
    if report.counters.get("source_lag_ms"):
        return "the source fell behind"
    if report.reduced_slots > _MOST_REDUCED * report.slots:
        return f"{counted(report.reduced_slots, 'slot')} at reduced effort"
    if not report.arrivals:
        return "no slot arrived"
    # The least latency of a stretch is the backlog that never cleared, so a hiccup does not count.
    fifth = max(1, len(report.arrivals) // 5)
    first, last = (
        min(a.latency for a in part) for part in (report.arrivals[:fifth], report.arrivals[-fifth:])
    )
    return "the backlog grew" if last - first > _MOST_GROWTH * report.seconds else ""
