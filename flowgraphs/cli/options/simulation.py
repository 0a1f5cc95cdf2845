"""The options of commands that simulate."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from flowgraphs.cli.options.common import Antennas, Ebn0, Frames, Groups, Seed, Users
from flowgraphs.cli.options.reception import Rolloff, SamplesPerSymbol
from txsim._support.errors import InputError

if TYPE_CHECKING:
    from flowgraphs.runs import Scenario
    from txsim import ChannelModel, Impairments
    from txsim.presets import Preset

_USUAL_USERS = 100


def _number(name: str, metavar: str, help: str) -> Any:
    return Option(name, metavar=metavar, help=help, show_default=False)


@dataclass(frozen=True, kw_only=True)
class ChannelOptions:
    """Channel (Rayleigh block fading by default; F is a fraction of the symbol rate)."""

    power_spread_db: Annotated[
        float, _number("--power-spread", "DB", "Users are up to this much stronger than --ebn0.")
    ] = 0.0
    correlation: Annotated[
        float, _number("--correlation", "RHO", "Correlation of the fading at neighbouring antennas.")
    ] = 0.0
    rician_k: Annotated[
        float, _number("--rician-k", "K", "Line-of-sight power over scattered power (not in dB).")
    ] = 0.0
    doppler: Annotated[float, _number("--doppler", "F", "The largest Doppler shift.")] = 0.0
    user_carrier_offset: Annotated[
        float, _number("--user-carrier-offset", "F", "Each user's carrier is off by up to this.")
    ] = 0.0
    user_timing_offset: Annotated[
        float, _number("--user-timing-offset", "SYMBOLS", "Each user is early or late by up to this.")
    ] = 0.0
    jammer_db: Annotated[
        float | None, _number("--jammer", "DB", "Add a tone this far above the noise at each antenna.")
    ] = None
    jammer_frequency: Annotated[
        float, _number("--jammer-frequency", "F", "The tone's frequency; by default DC.")
    ] = 0.0
    vectors: Annotated[
        str | None,
        Option("--channel-vectors", metavar="FILE", help="Draw the fading from rows of a .npy or CSV file."),
    ] = None

    def model(self) -> ChannelModel:
        from txsim import ChannelModel

        return ChannelModel(**asdict(self))


@dataclass(frozen=True, kw_only=True)
class SimulationOptions:
    """Simulation (by default 100 users, at an Eb/N0 that suits the antennas)."""

    users: Users = None
    poisson: Annotated[bool, Option("--poisson", help="--users is the mean of a Poisson number.")] = False
    payloads: Annotated[
        Path | None,
        Option("--payloads", metavar="FILE", help="Send these payloads: one in hex on each line."),
    ] = None
    counters: Annotated[bool, Option("--counters", help="Send counters behind a common header.")] = False
    groups: Groups = None
    antennas: Antennas = None
    ebn0: Ebn0 = None
    seed: Seed = 0
    channel: ChannelOptions = field(default_factory=ChannelOptions)

    @property
    def inputs(self) -> list[Path | str | None]:
        return [self.payloads, self.channel.vectors]

    def scenario(self, preset: Preset) -> Scenario:
        from flowgraphs.runs import Scenario
        from txsim import Channel, Population, allocate_powers

        users = _USUAL_USERS if self.users is None else self.users
        population = Population(users, self.poisson, self._payloads(preset.waveform.payload_bits))
        antennas = self._antennas(preset)
        ebn0_db = _usual_ebn0_db(antennas) if self.ebn0 is None else self.ebn0
        channel = Channel(antennas=antennas, ebn0_db=ebn0_db, model=self.channel.model())
        waveform = preset.waveform
        if self.groups is not None:
            waveform = allocate_powers(waveform, self.groups, users=users, antennas=antennas, ebn0_db=ebn0_db)
        return Scenario(waveform, population, channel, self.seed)

    def _payloads(self, bits: int) -> Any:
        from txsim import read_payloads

        if self.payloads is None:
            return "counters" if self.counters else "random"
        if self.counters:
            raise InputError("--payloads and --counters both choose what is sent: give one of them")
        return read_payloads(self.payloads, bits)

    def _antennas(self, preset: Preset) -> int:
        from txsim.channel.model import read_vectors

        if self.antennas is not None:
            return self.antennas
        return (
            preset.antennas if self.channel.vectors is None else read_vectors(self.channel.vectors).shape[1]
        )


@dataclass(frozen=True, kw_only=True)
class DurationOptions:
    """Length."""

    frames: Frames = None
    forever: Annotated[bool, Option("--forever", help="Go on until Ctrl-C.")] = False

    def resolve(self, scenario: Scenario, usual: int) -> int | None:
        """The number of frames, or None for no end."""
        if not self.forever:
            return self.frames or scenario.population.frames_needed(scenario.seed) or usual
        if self.frames is not None:
            raise InputError("--frames and --forever contradict each other: give one of them")
        return None


def _usual_ebn0_db(antennas: int) -> float:
    """6 dB less the array's gain, which leaves each preset a margin at 100 users."""
    return float(round(6 - 10 * math.log10(min(max(antennas, 1), 64))))


@dataclass(frozen=True, kw_only=True)
class ImpairmentOptions:
    """Faults of a real radio (none by default)."""

    samples_per_symbol: SamplesPerSymbol = None
    rolloff: Rolloff = None
    start: Annotated[
        float,
        _number("--start", "SYMBOLS", "Begin this long before frame 0, and state no frame start."),
    ] = 0.0
    carrier_offset: Annotated[
        float, _number("--carrier-offset", "F", "A common offset, as a fraction of the symbol rate.")
    ] = 0.0
    clock_drift_ppm: Annotated[float, _number("--clock-drift", "PPM", "The sample clock's error.")] = 0.0
    gain_spread_db: Annotated[
        float, _number("--gain-spread", "DB", "The antennas' gains run from minus this to plus this.")
    ] = 0.0
    dc: Annotated[float, _number("--dc", "LEVEL", "DC at each antenna, over the noise's amplitude.")] = 0.0
    dead_antennas: Annotated[int, _number("--dead-antennas", "N", "Antennas that give only zeros.")] = 0
    gaps: Annotated[
        list[str] | None,
        Option("--gap", metavar="FIRST:COUNT", help="Lose these samples, and record it. May be repeated."),
    ] = None
    silent_gaps: Annotated[
        list[str] | None, Option("--silent-gap", metavar="FIRST:COUNT", help="The same, with no record.")
    ] = None

    def impairments(self) -> Impairments:
        from txsim import Impairments

        given = {name: value for name, value in asdict(self).items() if value is not None}
        for name in ("gaps", "silent_gaps"):
            given[name] = tuple(map(_parse_gap, given.get(name, ())))
        return Impairments(**given)


def _parse_gap(text: str) -> tuple[int, int]:
    try:
        first, count = map(int, text.split(":"))
    except ValueError:
        raise InputError(f"a gap is its first sample and its length, as in 5000:300, not {text!r}") from None
    return first, count
