"""What a run did, and where its time went."""

import html
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple


@dataclass(frozen=True, kw_only=True)
class BlockReport:
    """One block, summed over its replicas."""

    name: str
    calls: int
    seconds: float  # on the clock, so a block's own waiting counts
    cpu_seconds: float
    share: float  # of the CPU time of all blocks
    calls_per_s: float  # what one core could sustain, with nothing else to do
    queue_wait_ms: float  # mean, for each call; 0 for a block that is called directly
    queue_depth: float  # mean packets waiting
    queue_depth_max: int
    in_loop: bool
    feeds: list[str]


class Call(NamedTuple):
    """One call of a block. Times are in seconds since the stream started."""

    lane: str  # the thread or process
    block: str
    start: float
    seconds: float
    ticket: int  # the slot's sequence number, or -1 outside the loop


class Arrival(NamedTuple):
    """One slot's messages reaching the sink."""

    time: float
    latency: float
    frame: int
    slot: int


@dataclass(frozen=True, kw_only=True)
class Report:
    """The figures of a run, from the moment that every block had warmed up."""

    ended: str  # running, finished, stopped, interrupted, closed pipe or failed
    layout: str
    workers: int  # at work, local and remote
    seconds: float
    cpu_seconds: float  # of all processes, the runtime's own work included
    frames: int
    slots: int  # decoded or dropped
    decoded: int  # messages
    dropped_slots: int
    dropped: dict[str, int]  # slots, by reason
    reduced_slots: int  # decoded with less than full effort, or cut short by their time budget
    frames_per_s: float
    latency_ms: dict[str, float]  # p50, p99 and max, over the slots that were not dropped
    rounds: dict[int, int]  # slots, by their number of cancellation rounds
    decodes: dict[int, int]  # slots, by their number of polar decodes
    counters: dict[str, int]
    blocks: list[BlockReport]
    refused_words: int = 0  # passed their CRC, but did not explain the signal from their direction
    calls: list[Call] = field(default_factory=list, repr=False)  # with `trace`, once the run has ended
    arrivals: list[Arrival] = field(default_factory=list, repr=False)  # likewise

    def to_dict(self) -> dict[str, Any]:
        """All but the trace, in types that JSON holds."""
        values = asdict(replace(self, calls=[], arrivals=[]))
        del values["calls"], values["arrivals"]
        for name in ("rounds", "decodes"):
            values[name] = {str(count): slots for count, slots in values[name].items()}
        return values

    def summary(self) -> str:
        """The stream's figures on one line."""
        reasons = ", ".join(f"{count} {reason}" for reason, count in self.dropped.items())
        parts = [
            f"{self.frames} frames in {self.seconds:.2f} s ({self.frames_per_s:.1f}/s)",
            f"{self.decoded} messages",
            f"{self.dropped_slots} of {self.slots} slots dropped" + (f" ({reasons})" if reasons else ""),
            *([f"{self.reduced_slots} at reduced effort"] if self.reduced_slots else []),
            *([f"{self.refused_words} words refused"] if self.refused_words else []),
            "latency p50 {p50:.1f} ms, p99 {p99:.1f} ms, max {max:.1f} ms".format(**self.latency_ms),
            *(f"{name} {count}" for name, count in self.counters.items() if count),
        ]
        return "; ".join(parts)

    def __str__(self) -> str:
        width = max(len(name) for name in ("block", *(block.name for block in self.blocks)))
        rows = [f"{'block':<{width}} {'calls':>9} {'CPU s':>8} {'share':>6} {'wait ms':>8}"]
        rows += [
            f"{b.name:<{width}} {b.calls:>9} {b.cpu_seconds:>8.3f} {b.share:>6.1%} {b.queue_wait_ms:>8.2f}"
            for b in self.blocks
        ]
        return "\n".join([self.summary(), *rows])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """How IPython shows it."""
        printer.text(str(self))

    def _repr_html_(self) -> str:
        """How a notebook shows it."""
        head = "".join(f"<th>{title}</th>" for title in ("block", "calls", "CPU s", "share", "wait ms"))
        rows = "".join(
            f"<tr><th>{html.escape(b.name)}</th><td>{b.calls}</td><td>{b.cpu_seconds:.3f}</td>"
            f"<td>{b.share:.1%}</td><td>{b.queue_wait_ms:.2f}</td></tr>"
            for b in self.blocks
        )
        figures = "<br>".join(map(html.escape, self.summary().split("; ")))
        return f"<p>{figures}</p><table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>"
