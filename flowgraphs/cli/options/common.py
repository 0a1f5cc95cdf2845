"""Single options, and the choice of waveform and receiver."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from txsim._support.errors import InputError

if TYPE_CHECKING:
    from rxchain import Receiver
    from txsim.presets import Preset
    from txsim.waveform import Link, Waveform


def _positive_rate(rate: float | None) -> float | None:
    if rate is not None and not 1e-3 <= rate <= 1e12:
        raise InputError(f"--rate must be a positive number of symbols a second, such as 100000, not {rate}")
    return rate


Users = Annotated[int | None, Option("--users", metavar="K", help="Active users in each frame.")]
Antennas = Annotated[
    int | None, Option("--antennas", metavar="M", help="Receive antennas; by default the preset's.")
]
Ebn0 = Annotated[float | None, Option("--ebn0", metavar="DB", help="Energy per bit over noise density.")]
Groups = Annotated[
    int | None, Option("--groups", metavar="G", help="Groups of users, with the paper's power allocation.")
]
Frames = Annotated[int | None, Option("--frames", metavar="N", min=1, help="Stop after this many frames.")]
Seed = Annotated[int, Option("--seed", metavar="N", min=0, help="The same seed gives the same stream.")]
Rate = Annotated[
    float | None,
    Option(
        "--rate",
        metavar="HZ",
        callback=_positive_rate,
        help="Pace the stream like a radio, in symbols a second. Without it, run flat out and drop nothing.",
    ),
]
Loop = Annotated[bool, Option("--loop", help="Replay the capture over and over, until --frames or Ctrl-C.")]
Workers = Annotated[
    int | None,
    Option("--workers", metavar="N", help="Worker processes on this machine; by default by its cores."),
]
Scheduler = Annotated[
    str | None, Option("--scheduler", metavar="ADDRESS", help="Do the decoding on this Dask cluster.")
]
Truth = Annotated[
    Path | None, Option("--truth", metavar="FILE", help="Score the messages against those in this file.")
]
Insecure = Annotated[bool, Option("--insecure", help="Allow sockets beyond loopback with no keys.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Show no progress or summary, only warnings.")]
ReportFile = Annotated[Path | None, Option("--report", metavar="FILE.json", help="Save the run's figures.")]


@dataclass(frozen=True, kw_only=True)
class WaveformOptions:
    """Waveform."""

    preset: Annotated[
        str | None,
        Option(
            "--preset",
            metavar="NAME",
            help="long (the default), long-scrambled, long-wopbe, long-msug, long-tuned, short, short-wopbe, "
            "single or single-dense.",
        ),
    ] = None
    waveform_file: Annotated[
        Path | None, Option("--waveform", metavar="FILE.toml", help="Fields that replace the preset's.")
    ] = None

    def resolve(self, stated: Waveform | None = None) -> Preset:
        """The preset, with the file's fields. A capture's `stated` waveform holds if neither is given."""
        from txsim import PRESETS, read_waveform

        if (preset := PRESETS.get("long" if self.preset is None else self.preset)) is None:
            raise InputError(f"unknown preset {self.preset!r}: choose {', '.join(PRESETS)}")
        if self.waveform_file is not None:
            return replace(preset, waveform=read_waveform(self.waveform_file, base=preset.waveform))
        return preset if self.preset or stated is None else replace(preset, waveform=stated)


@dataclass(frozen=True, kw_only=True)
class ReceiverOptions:
    """Receiver."""

    receiver: Annotated[
        str,
        Option(
            "--receiver",
            metavar="NAME",
            help="joint, which is blind; paper, which must be told the powers; or your own, as module:Class.",
        ),
    ] = "joint"
    list_size: Annotated[
        int | None,
        Option("--list-size", metavar="L", help="The decoder's widest list; the default is the receiver's."),
    ] = None

    def build(self, waveform: Waveform, link: Link | None) -> Receiver[Any]:
        """Only a receiver that asks for the `link` is told of it."""
        from rxchain.receivers import make_receiver

        return make_receiver(self.receiver, waveform, link, self.list_size)
