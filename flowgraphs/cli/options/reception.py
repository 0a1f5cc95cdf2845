"""What the user says about a recording or a live stream. Each option overrides the metadata."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from flowgraphs.cli.options.common import Antennas, Ebn0, Users
from flowgraphs.cli.options.units import hertz, positive_hertz
from txsim._support.errors import InputError

if TYPE_CHECKING:
    from blocks.formats import Capture, SignalMetadata
    from flowgraphs.runs import Timing
    from txsim import Link, OffsetRange

SamplesPerSymbol = Annotated[
    float | None,
    Option("--samples-per-symbol", metavar="X", help="1, or 2 and more with root-raised-cosine pulses."),
]
Rolloff = Annotated[float | None, Option("--rolloff", metavar="X", help="Of those pulses; by default 0.35.")]
SampleRate = Annotated[
    float | None,
    Option("--sample-rate", metavar="HZ", parser=positive_hertz, help="Samples a second, such as 2.4M."),
]
SymbolRate = Annotated[
    float | None,
    Option(
        "--symbol-rate",
        metavar="HZ",
        parser=positive_hertz,
        help="Symbols a second, such as 100k. With the sample rate, it gives the samples a symbol.",
    ),
]
Tune = Annotated[
    float | None,
    Option(
        "--tune", metavar="HZ", parser=hertz, help="Where the signal lies from the centre, such as -100k."
    ),
]
Frequency = Annotated[
    float | None,
    Option("--frequency", metavar="HZ", parser=positive_hertz, help="The radio's centre, such as 868.1M."),
]
UserCarrierOffset = Annotated[
    float | None,
    Option(
        "--user-carrier-offset",
        metavar="F",
        help="Each user's carrier is off by up to this part of the symbol rate.",
    ),
]
UserTimingOffset = Annotated[
    float | None,
    Option("--user-timing-offset", metavar="SYMBOLS", help="Each user is early or late by up to this."),
]


@dataclass(frozen=True, kw_only=True)
class FormatOptions:
    """Files that do not describe themselves."""

    format: Annotated[
        str | None, Option("--format", metavar="NAME", help="Of raw samples: cf32, ci16, cs8, cu8 and so on.")
    ] = None
    antennas: Antennas = None
    channel_major: Annotated[
        bool, Option("--channel-major", help="A raw file holds one antenna after another.")
    ] = False
    variable: Annotated[
        str | None,
        Option(
            "--variable", metavar="NAME", help="An array in a MATLAB or HDF5 file, or an archive's recording."
        ),
    ] = None
    antenna_axis: Annotated[
        int | None, Option("--antenna-axis", metavar="AXIS", help="The array's axis of antennas, from 0.")
    ] = None
    sample_rate: SampleRate = None
    frequency: Frequency = None

    def open(self, paths: Sequence[Path], usual_antennas: int | None = None) -> Capture:
        from blocks.formats import CaptureOptions, open_capture

        return open_capture(list(paths), CaptureOptions(**asdict(self), usual_antennas=usual_antennas))


@dataclass(frozen=True, kw_only=True)
class OffsetOptions:
    """Users' own offsets: the ranges to search."""

    user_carrier_offset: UserCarrierOffset = None
    user_timing_offset: UserTimingOffset = None

    def resolve(self, stated: SignalMetadata | None = None) -> OffsetRange | None:
        """None if neither range is known. If only one is, the other is zero."""
        from txsim import OffsetRange

        if not (known := _overriding(self, stated)):
            return None
        return OffsetRange(
            carrier=known.get("user_carrier_offset", 0.0), timing=known.get("user_timing_offset", 0.0)
        )


@dataclass(frozen=True, kw_only=True)
class TimingOptions:
    """Timing and tuning."""

    frame_start: Annotated[
        int | None,
        Option(
            "--frame-start", metavar="SAMPLE", min=0, help="Where a frame begins; else it is searched for."
        ),
    ] = None
    blind: Annotated[bool, Option("--blind", help="Search even if the metadata states a frame start.")] = (
        False
    )
    samples_per_symbol: SamplesPerSymbol = None
    rolloff: Rolloff = None
    symbol_rate: SymbolRate = None
    tune: Tune = None

    def of(self, capture: Capture, offsets: OffsetOptions) -> Timing:
        """The timing of a recording."""
        return self.resolve(capture.metadata, offsets, capture.sample_rate, capture.frequency)

    def resolve(
        self,
        stated: SignalMetadata | None = None,
        offsets: OffsetOptions | None = None,
        sample_rate: float | None = None,
        frequency: float | None = None,
    ) -> Timing:
        from flowgraphs.runs import Timing

        known = _overriding(self, stated)
        if known.pop("blind"):
            if self.frame_start is not None:
                raise InputError("--blind searches for what --frame-start states: give one of them")
            known.pop("frame_start", None)
        if self.symbol_rate and sample_rate:
            known["samples_per_symbol"] = self._ratio(sample_rate, self.symbol_rate)
        elif self.symbol_rate and "samples_per_symbol" not in known:
            raise InputError("--symbol-rate needs the sample rate, which is not stated: give --sample-rate")
        timing = Timing(
            **known, user_offsets=(offsets or OffsetOptions()).resolve(stated), radio_frequency=frequency
        )
        if sample_rate:
            timing = replace(timing, symbol_rate=sample_rate / timing.samples_per_symbol)
        _check_tune(timing)
        return timing

    def _ratio(self, sample_rate: float, symbol_rate: float) -> float:
        ratio = sample_rate / symbol_rate
        if math.isclose(ratio, round(ratio), rel_tol=1e-6):  # a radio sets its rate only so finely
            ratio = float(round(ratio))
        rates = f"{sample_rate:,.10g} samples and {symbol_rate:,.10g} symbols a second"
        if self.samples_per_symbol is not None and not math.isclose(
            ratio, self.samples_per_symbol, rel_tol=1e-4
        ):
            raise InputError(f"{rates} give {ratio:g} samples a symbol: leave out --samples-per-symbol")
        if ratio < 1:
            raise InputError(f"{rates} give less than one sample a symbol: correct one of the rates")
        return ratio


@dataclass(frozen=True, kw_only=True)
class LinkOptions:
    """The operating point, for --receiver paper."""

    users: Users = None
    ebn0_db: Ebn0 = None
    noise_power: Annotated[
        float | None,
        Option("--noise-power", metavar="POWER", help="Of one sample at one antenna; full scale is 1."),
    ] = None

    def resolve(self, stated: Link | None = None) -> Link | None:
        """None, unless all three are known."""
        from txsim import Link

        known = _overriding(self, stated)
        link = replace(Link(users=0, ebn0_db=0), **known)  # checks those that are given
        return link if len(known) == len(asdict(self)) else None


def _check_tune(timing: Timing) -> None:
    if not timing.tune:
        return
    if timing.symbol_rate is None:
        raise InputError("--tune is in hertz, so it needs a rate: give --sample-rate")
    if abs(timing.tune) > (edge := timing.symbol_rate * timing.samples_per_symbol / 2):
        raise InputError(
            f"--tune is the signal's distance from the centre, so it must be within ±{edge:,.10g} Hz, "
            f"not {timing.tune:,.10g}"
        )


def _overriding(options: TimingOptions | OffsetOptions | LinkOptions, stated: object) -> dict[str, Any]:
    """Each option that is given, or else the field of its name in `stated`, or else nothing."""
    values = {
        name: getattr(stated, name, None) if given is None else given for name, given in vars(options).items()
    }
    return {name: value for name, value in values.items() if value is not None}
