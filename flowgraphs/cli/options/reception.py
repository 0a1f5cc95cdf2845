"""What the user says about a recording or a live stream. Each option overrides the metadata."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from flowgraphs.cli.options.common import Antennas, Ebn0, Users
from txsim._support.errors import InputError

if TYPE_CHECKING:
    from blocks.formats import Capture, SignalMetadata
    from flowgraphs.runs import Timing
    from txsim import Link

SamplesPerSymbol = Annotated[
    float | None,
    Option("--samples-per-symbol", metavar="X", help="1, or 2 and more with root-raised-cosine pulses."),
]
Rolloff = Annotated[float | None, Option("--rolloff", metavar="X", help="Of those pulses; by default 0.35.")]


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
    sample_rate: Annotated[
        float | None, Option("--sample-rate", metavar="HZ", help="Samples a second, for labels only.")
    ] = None

    def open(self, paths: Sequence[Path], usual_antennas: int | None = None) -> Capture:
        from blocks.formats import CaptureOptions, open_capture

        return open_capture(list(paths), CaptureOptions(**asdict(self), usual_antennas=usual_antennas))


@dataclass(frozen=True, kw_only=True)
class TimingOptions:
    """Timing."""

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

    def resolve(self, stated: SignalMetadata | None = None) -> Timing:
        from flowgraphs.runs import Timing

        known = _overriding(self, stated)
        if known.pop("blind"):
            if self.frame_start is not None:
                raise InputError("--blind searches for what --frame-start states: give one of them")
            known.pop("frame_start", None)
        return Timing(**known)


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


def _overriding(options: TimingOptions | LinkOptions, stated: object) -> dict[str, Any]:
    """Each option that is given, or else the field of its name in `stated`, or else nothing."""
    values = {
        name: getattr(stated, name, None) if given is None else given for name, given in vars(options).items()
    }
    return {name: value for name, value in values.items() if value is not None}
