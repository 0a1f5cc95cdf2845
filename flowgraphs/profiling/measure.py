"""The runs that make up a profile, and the figures drawn from them."""

import math
import platform
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from blocks.runtime import BlockReport, Flowgraph, Report, RunOptions
from blocks.runtime.process.cores import usable_cores
from flowgraphs.profiling.search import Trial, highest_rate, rounded, run_for
from txsim._support.errors import InputError

VERSION = 1
_PACED_LOAD = 0.7  # of the flat-out rate, when no rate is given
_PATIENCE = 50  # times the usual delay in the search, so that a mere hiccup costs no effort


@dataclass(frozen=True, kw_only=True)
class Profile:
    """A flat-out run for the blocks' costs, a paced one for latency, and the search. Rates are symbols/s."""

    title: str
    machine: str
    frame_length: int
    flat_out: Report
    paced: Report | None = None
    paced_rate: float | None = None
    highest_rate: float | None = None
    trials: list[Trial] = field(default_factory=list)

    @property
    def flat_out_rate(self) -> float:
        return self.flat_out.frames_per_s * self.frame_length

    @property
    def bottleneck(self) -> BlockReport:
        """The block that takes the most CPU time."""
        return max(self.flat_out.blocks, key=lambda block: block.cpu_seconds)

    @property
    def runtime_seconds(self) -> float:
        """The CPU time of the flat-out run that was spent outside the blocks."""
        return max(0.0, self.flat_out.cpu_seconds - sum(block.cpu_seconds for block in self.flat_out.blocks))

    def to_dict(self) -> dict[str, Any]:
        """All but the traces, in types that JSON holds."""
        return {
            "version": VERSION,
            "title": self.title,
            "machine": self.machine,
            "bottleneck": self.bottleneck.name,
            "flat_out_rate": self.flat_out_rate,
            "paced_rate": self.paced_rate,
            "highest_rate": self.highest_rate,
            "trials": [asdict(trial) for trial in self.trials],
            "flat_out": self.flat_out.to_dict(),
            "paced": self.paced and self.paced.to_dict(),
        }


def profile_graph(
    build: Callable[[float | None], Flowgraph],
    frame_length: int,
    *,
    title: str = "",
    options: RunOptions | None = None,
    seconds: float = 3.0,
    frames: int | None = None,
    rate: float | None = None,
    search: bool = True,
    announce: Callable[[str], None] = lambda step: None,
) -> Profile:
    """Profile the graphs that `build` makes, paced at the rate that it is given, or flat out for None.

    Each run ends after `seconds`, or sooner after `frames`. Ctrl-C skips the runs that remain.
    """
    settings = options or RunOptions()
    if not 0 < seconds < math.inf:
        raise InputError(f"--seconds must be positive and finite, not {seconds}")

    def run_at(pace: float | None, settings: RunOptions = settings) -> Report:
        announce("flat out" if pace is None else f"at {pace:,.0f} symbols/s")
        if pace is None:
            return run_for(build(None), seconds, settings, frames)
        # It ends by its count of frames, since a stop lets the queued samples go in one burst.
        count = math.ceil(min(seconds * pace / frame_length, frames or math.inf))
        return run_for(build(pace), 1 + 2 * max(seconds, frame_length / pace), settings, count)

    profile = Profile(
        title=title, machine=describe_machine(), frame_length=frame_length, flat_out=run_at(None)
    )
    if profile.flat_out.ended == "interrupted":
        return profile
    if not profile.flat_out.frames:
        raise InputError("no slot reached the receiver, so there is nothing to profile: check the input")
    rate = rate or rounded(_PACED_LOAD * profile.flat_out_rate)
    paced = run_at(rate)
    profile = replace(profile, paced=paced, paced_rate=rate)
    if not search or paced.ended == "interrupted":
        return profile
    patient = replace(settings, max_delay=_PATIENCE * settings.max_delay)
    highest, trials = highest_rate(lambda pace: run_at(pace, patient), 0.9 * profile.flat_out_rate)
    return replace(profile, highest_rate=highest, trials=trials)


def describe_machine() -> str:
    """The processor and the cores that this process may use."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    model = next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), None)
    return f"{usable_cores()} cores of {model or platform.machine()}, Python {platform.python_version()}"
