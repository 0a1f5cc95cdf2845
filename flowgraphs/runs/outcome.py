"""How a run went: as JSON, as a summary, and as warnings."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from blocks import Report
from blocks.framer import GAP
from blocks.frontend import FrontEnd
from rxchain import Receiver
from txsim import Score
from txsim._support.text import counted

REPORT_VERSION = 1

_WARNINGS = {
    "cut_off_slots": "Slots cut off by the end of the stream, with too little left to decode: {:,}.",
    "clipped_samples": "Samples clipped: {:,}. Use --format cf32 to keep them.",
    "unsent_samples": "Samples that no reader took from --feed: {:,}.",
    "unsent_messages": "Messages that no reader took from --publish: {:,}.",
    "mqtt_lost": "Messages that the MQTT broker never acknowledged: {:,}.",
    "mqtt_waiting": "Messages that still waited for the MQTT broker when the run was cut off: {:,}.",
    "overflows": "Overflows of the radio: {:,}. Lower the sample rate, or free the machine's cores and bus.",
    "untimed_overflows": "Overflows of unknown length, since the radio gave no timestamps: {:,}. "
    "The samples were joined across them.",
    "tagged_breaks": "Breaks that the radio marked, but whose length is unknown: {:,}. "
    "Give --sample-rate if the flowgraph decimates.",
    "retunes": "Times that the radio was retuned: {:,}.",
    "refused_messages": "Malformed or oversized messages refused on a socket: {:,}.",
    "worker_restarts": "Workers that died or hung, and were replaced: {:,}.",
}
_NO_SIGNAL = (
    "No signal was found. {} Check the waveform (--preset, --waveform), --symbol-rate or "
    "--samples-per-symbol, --tune, any stated frame start, and for raw samples --format, --antennas and "
    "--channel-major. `urasdr inspect` shows more."
)
_RENUMBERED = "After a jump, frame numbers may differ from the truth's. --blind scores by payload alone."
_NONE_DECODED = "No message was decoded. Raise --ebn0 or --antennas, or lower --users."
_MANY_REFUSED, _MANY_REFUSED_SHARE = 5, 0.05  # words, and their part of the messages decoded


@dataclass(frozen=True)
class Outcome:
    """The runtime's report, with the score where the truth is known."""

    report: Report
    receiver: Receiver[Any]
    score: Score | None
    simulated: bool
    scored_by_frame: bool = False
    source_warnings: Sequence[str] = ()

    @property
    def dropped(self) -> dict[str, int]:
        """Slots by reason, with those of a long gap that the framer only counted."""
        dropped = dict(self.report.dropped)
        if unlisted := self.report.counters.get("unlisted_dropped_slots"):
            dropped[GAP] = dropped.get(GAP, 0) + unlisted
        return dropped

    @property
    def slots(self) -> int:
        return self.report.slots - self.report.dropped_slots + sum(self.dropped.values())

    def to_json(self) -> str:
        values = {"version": REPORT_VERSION} | self.report.to_dict()
        values |= {"slots": self.slots, "dropped_slots": sum(self.dropped.values()), "dropped": self.dropped}
        if score := self.score:
            pupe = score.pupe if score.frames or score.sent else None
            values |= {"sent": score.sent, "missed": score.missed, "false": score.false, "pupe": pupe}
        values |= {
            "receiver": self.receiver.name,
            "list_size": self.receiver.list_size,
            "waveform": self.receiver.waveform.to_fields(),
            "warnings": self.warnings(),
        }
        return json.dumps(values, indent=2)

    def progress(self) -> str:
        report = self.report
        parts = [
            f"frame {report.frames:,}",
            f"{report.decoded:,} messages",
            *([f"PUPE {self.score.pupe:.4f}"] if self.score else []),
            f"{report.frames_per_s:.1f} frames/s",
            *([f"{report.dropped_slots:,} dropped"] if report.dropped_slots else []),
        ]
        return ", ".join(parts)

    def summary(self, heading: str = "") -> list[str]:
        report, symbols_per_s = self.report, self.report.frames_per_s * self.receiver.waveform.frame_length
        ending = "" if report.ended == "finished" else f" ({report.ended})"
        reduced = f", {report.reduced_slots:,} decoded with less effort" if report.reduced_slots else ""
        latency = "p50 {p50:.1f} ms, p99 {p99:.1f} ms, max {max:.1f} ms".format(**report.latency_ms)
        published = report.counters.get("mqtt_acknowledged")
        rows = {
            "stream": heading,
            "decoded": f"{counted(report.decoded, 'message')} in {counted(report.frames, 'frame')}{ending}",
            "errors": str(self.score or ""),
            "refused": f"{counted(report.refused_words, 'word')} that did not fit the signal"
            if report.refused_words
            else "",
            "slots": f"{sum(self.dropped.values()):,} of {self.slots:,} dropped{reduced}",
            "speed": f"{report.frames_per_s:,.1f} frames/s, or {symbols_per_s:,.0f} symbols/s",
            "latency": latency if report.latency_ms["max"] else "",
            "timing": FrontEnd.summary(report.counters),
            "mqtt": "" if published is None else f"{counted(published, 'message')} acknowledged",
        }
        return [f"{name:<8} {text}" for name, text in rows.items() if text]

    def warnings(self) -> list[str]:
        report = self.report
        warnings = [*self.source_warnings, *FrontEnd.warnings(report.counters), *counter_warnings(report)]
        warnings += [f"Slots dropped ({reason}): {count:,}." for reason, count in self.dropped.items()]
        if report.refused_words >= max(_MANY_REFUSED, _MANY_REFUSED_SHARE * report.decoded):
            warnings.append(
                f"Words that passed their CRC but did not fit the signal, and were refused: "
                f"{report.refused_words:,}. {self._cause_of_refusals()}"
            )
        if not report.decoded and report.ended != "closed pipe":
            if not self.simulated and not report.counters.get("frame_start_misses"):
                warnings.append(_NO_SIGNAL.format(FrontEnd.searched(report.counters)))
            if self.simulated and self.score and self.score.sent:
                warnings.append(_NONE_DECODED)
        if self.scored_by_frame and report.counters.get("locks_lost"):
            warnings.append(_RENUMBERED)
        return warnings

    def _cause_of_refusals(self) -> str:
        """The likeliest, from what else the run has shown."""
        counters = self.report.counters
        own_faults = "users' offsets beyond --user-carrier-offset or --user-timing-offset, fast fading"
        if self.simulated:
            return "The likely cause is fast fading, or users' offsets beyond the range that is searched."
        if not self.report.decoded:
            return (
                "Nothing else was decoded, so the likely cause is a wrong carrier (--tune) or waveform "
                f"(--preset), or other people's signals; or else {own_faults}."
            )
        if any(counters.get(name) for name in ("lost_samples", "locks_lost", "overflows")):
            return f"The likely cause is the gaps in the samples; or else {own_faults}."
        return (
            f"The likely cause is {own_faults}, antennas that are late against each other, "
            "or other people's signals. `urasdr inspect` shows more."
        )


def counter_warnings(report: Report) -> list[str]:
    """The counters that a user should hear of, beyond the front end's."""
    return [
        text.format(report.counters[name]) for name, text in _WARNINGS.items() if report.counters.get(name)
    ]
