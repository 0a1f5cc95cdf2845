"""A survey in words, and as JSON."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from flowgraphs.inspection.meters import AntennaLevel
from flowgraphs.inspection.survey import Survey, tuning_of
from txsim._support.text import counted

VERSION = 1
_GAPS_LISTED, _FILES_LISTED = 10, 4


def to_dict(survey: Survey) -> dict[str, Any]:
    """The survey as `urasdr inspect --json` prints it."""
    capture, timing = survey.capture, None
    if survey.metric is not None:
        start, carrier, score = survey.metric.peak
        timing = {"slot_start": survey.metric_start + start, "carrier_offset": carrier, "score": score}
        timing["threshold"] = float(survey.metric.threshold)
        if signal := survey.signal:
            timing |= {"slot_start": signal.start, "carrier_offset": signal.carrier}
            timing |= {"inverted": signal.inverted, "messages": signal.messages}
            if survey.timing.symbol_rate:
                timing["carrier_offset_hz"] = signal.carrier * survey.timing.symbol_rate
    return {
        "version": VERSION,
        "kind": capture.kind,
        "files": list(map(str, capture.files)),
        "format": capture.sample_format,
        "antennas": capture.antennas,
        "samples": _length(survey),
        "sample_rate": capture.sample_rate,
        "frequency": capture.frequency,
        "time": capture.clock.iso(0),
        "gaps": [gap._asdict() for gap in capture.gaps],
        "metadata": capture.metadata.to_sigmf(),
        "levels": [asdict(level) for level in survey.levels],
        "signal_found": survey.signal_found,
        "timing": timing,
        "warnings": survey.warnings,
    }


def describe(survey: Survey) -> Iterator[str]:
    """Lines for a terminal."""
    for name, text in _facts(survey):
        yield f"{name:<10}{text}"
    yield ""
    yield "antenna  level dB  peak dB    DC dB    clipped    invalid"
    for antenna, level in enumerate(survey.levels):
        yield f"{antenna:>7} {_row(level)}"


def _facts(survey: Survey) -> Iterator[tuple[str, str]]:
    capture, length = survey.capture, _length(survey)
    yield "Capture", capture.kind
    yield "Files", _some(list(map(str, capture.files)), _FILES_LISTED)
    yield "Antennas", str(capture.antennas)
    rate = capture.sample_rate
    duration = f", {length / rate:,.3f} s at {rate:,.10g} a second" if rate else ", at an unstated rate"
    yield "Samples", f"{length:,} of {capture.sample_format}{duration}"
    if survey.length < length:
        yield "Measured", f"{survey.length:,} samples from sample {survey.start:,}"
    if time := capture.clock.iso(0):
        yield "Time", time
    if capture.frequency:
        yield "Carrier", f"{capture.frequency / 1e6:,.10g} MHz"
    gaps = [
        f"{gap.lost:,} samples{_seconds(survey, gap.lost)} lost before sample {gap.sample:,}"
        + ", by its times" * (gap.sample in capture.estimated_gaps)
        for gap in capture.gaps
    ]
    yield "Gaps", _some(gaps, _GAPS_LISTED) or "none recorded"
    yield "Waveform", _waveform(survey)
    if capture.metadata.frame_start is not None:
        yield "Frames", f"stated to begin at sample {capture.metadata.frame_start:,}"
    yield "Signal", _signal(survey)


def _length(survey: Survey) -> int:
    return survey.capture.length or survey.start + survey.length


def _waveform(survey: Survey) -> str:
    waveform, ratio = survey.waveform, survey.timing.samples_per_symbol
    origin = "as in the metadata" if waveform == survey.capture.metadata.waveform else "assumed"
    return (
        f"{waveform.repeats * waveform.slots} slots of {waveform.slot_length:,} symbols a frame ({origin}), "
        f"{ratio:g} sample{'s' * (ratio != 1)} a symbol"
        + (f", {rate:,.10g} symbols a second" if (rate := survey.timing.symbol_rate) else "")
    )


def _signal(survey: Survey) -> str:
    if survey.metric is None:
        return "not searched for, as that takes two slots with no gap"
    score, threshold = survey.metric.peak[2], survey.metric.threshold
    scores = f"score {score:.1f}, threshold {threshold:.1f}"
    if signal := survey.signal:
        return (
            f"pilots fit a slot at sample {signal.start:,.0f}{_seconds(survey, signal.start)}, "
            f"with the carrier off by {carrier_in_words(survey, signal.carrier)}"
            + ", and I and Q exchanged" * signal.inverted
            + f" ({scores}; {counted(signal.messages, 'message')} decoded as proof)"
        )
    if score > threshold:
        seen = f"something like pilots in the first slots ({scores}), but no message: other traffic, perhaps"
    else:
        seen = f"no pilots in the first slots ({scores})"
    if survey.foreign is not None:
        seen += f"; a signal at least as wide as ours is off by {carrier_in_words(survey, survey.foreign)}"
    return (
        f"{seen}. Check --preset or --waveform, --symbol-rate or --samples-per-symbol, --format and "
        "--antennas, or look later with --start"
    )


def carrier_in_words(survey: Survey, carrier: float) -> str:
    """An offset from the capture's centre, which is given in parts of the symbol rate."""
    if not survey.timing.symbol_rate:
        return f"{carrier:+.2%} of the symbol rate"
    hertz = carrier * survey.timing.symbol_rate
    error = tuning_of(survey.timing).error(hertz)
    return f"{hertz:+,.0f} Hz" + ("" if error is None else f" ({1e6 * error:+.1f} ppm)")


def _seconds(survey: Survey, samples: float) -> str:
    if not (rate := survey.capture.sample_rate):
        return ""
    return f" ({f'{samples / rate:,.6f}'.rstrip('0').rstrip('.')} s)"


def _row(level: AntennaLevel) -> str:
    levels = "".join(
        f"{'-' if value is None else f'{value:.1f}':>9}"
        for value in (level.level_db, level.peak_db, level.dc_db)
    )
    notes = "  dead" * level.dead + "  clips: lower the gain" * bool(level.clipped)
    return f"{levels}{level.clipped:>11,}{level.invalid:>11,}{notes}"


def _some(items: list[str], most: int) -> str:
    return "; ".join(items[:most]) + (f"; and {len(items) - most:,} more" if len(items) > most else "")
