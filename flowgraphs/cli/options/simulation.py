"""The options of commands that simulate."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import BadParameter, Option

from flowgraphs.cli.options.common import Antennas, Ebn0, Frames, Groups, Seed, Users
from flowgraphs.cli.options.reception import (
    Frequency,
    Rolloff,
    SampleRate,
    SamplesPerSymbol,
    SymbolRate,
    Tune,
    UserCarrierOffset,
    UserTimingOffset,
)
from flowgraphs.cli.options.units import hertz
from txsim._support.errors import InputError

if TYPE_CHECKING:
    from flowgraphs.runs import Scenario, Timing
    from txsim import ChannelModel, Fading, Impairments, Interferer
    from txsim.presets import Preset

CONTAINERS = (".sigmf", ".npy", ".mat", ".h5", ".wav")  # formats that are read, but not written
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
    delay_spread: Annotated[
        float, _number("--delay-spread", "SYMBOLS", "Several paths, with this RMS spread of their delays.")
    ] = 0.0
    user_carrier_offset: UserCarrierOffset = None
    user_timing_offset: UserTimingOffset = None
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
    paired_columns: Annotated[
        bool, Option("--paired-columns", help="That file's columns are real and imaginary parts in turn.")
    ] = False
    paths_file: Annotated[
        str | None,
        Option("--channel-paths", metavar="FILE.npz", help="Draw the paths from Sionna's `a` and `tau`."),
    ] = None
    power_control: Annotated[
        bool, Option("--power-control", help="Scale each user's paths from that file to the same power.")
    ] = False
    symbol_rate: SymbolRate = None
    fading_class: Annotated[
        str | None, Option("--channel", metavar="MODULE:CLASS", help="A fading model of your own.")
    ] = None

    def model(self) -> ChannelModel:
        from txsim import ChannelModel

        given = {each.name: getattr(self, each.name, None) for each in fields(ChannelModel)}
        given["fading"] = self._fading()
        return ChannelModel(**{name: value for name, value in given.items() if value is not None})

    def _fading(self) -> Fading | None:
        from txsim import Fading, SionnaPaths
        from txsim._support.user_classes import describe_failure, load_class
        from txsim.pulse import USUAL_SYMBOL_RATE

        if self.paths_file is not None:
            if self.fading_class is not None:
                raise InputError("--channel and --channel-paths both choose the fading: give one of them")
            return SionnaPaths(self.paths_file, self.symbol_rate or USUAL_SYMBOL_RATE, self.power_control)
        if self.power_control:
            raise InputError("--power-control scales the paths of a file: give --channel-paths too")
        if self.fading_class is None:
            return None
        kind = load_class(self.fading_class, Fading)
        try:
            return kind()
        except Exception as error:
            raise InputError(
                f"{self.fading_class} must work with no arguments, so give each of its fields a default. "
                f"It failed with {describe_failure(error, kind.__module__)}"
            ) from error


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
        return [self.payloads, self.channel.vectors, self.channel.paths_file]

    def scenario(self, preset: Preset) -> Scenario:
        from flowgraphs.runs import Scenario
        from txsim import Channel, Population, allocate_powers

        users = _USUAL_USERS if self.users is None else self.users
        population = Population(users, self.poisson, self._payloads(preset.waveform.payload_bits))
        model = self.channel.model()
        antennas = (model.antennas or preset.antennas) if self.antennas is None else self.antennas
        ebn0_db = _usual_ebn0_db(antennas) if self.ebn0 is None else self.ebn0
        channel = Channel(antennas=antennas, ebn0_db=ebn0_db, model=model)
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


@dataclass(frozen=True, kw_only=True)
class DurationOptions:
    """Length."""

    frames: Frames = None
    forever: Annotated[bool, Option("--forever", help="Go on until Ctrl-C.")] = False

    def resolve(self, scenario: Scenario, usual: int) -> int | None:
        """The number of frames, or None for no end."""
        return self.or_usual(scenario.population.frames_needed(scenario.seed) or usual)

    def or_usual(self, usual: int) -> int | None:
        """The same, with no scenario."""
        if not self.forever:
            return self.frames or usual
        if self.frames is not None:
            raise InputError("--frames and --forever contradict each other: give one of them")
        return None


def _usual_ebn0_db(antennas: int) -> float:
    """6 dB less the array's gain, which leaves each preset a margin at 100 users."""
    return float(round(6 - 10 * math.log10(min(max(antennas, 1), 64))))


@dataclass(frozen=True, kw_only=True)
class SamplingOptions:
    """Sampling and tuning."""

    samples_per_symbol: SamplesPerSymbol = None
    rolloff: Rolloff = None
    symbol_rate: SymbolRate = None
    sample_rate: SampleRate = None
    tune: Tune = None
    frequency: Frequency = None

    def timing(self, usual_ratio: float = 1, usual_symbol_rate: float | None = None) -> Timing:
        """With both rates known. Any two of them and their ratio give the third."""
        from flowgraphs.runs import Timing
        from txsim.pulse import DEFAULT_ROLLOFF, USUAL_SYMBOL_RATE, Pulse

        symbol_rate, ratio = self.symbol_rate, self.samples_per_symbol
        if self.sample_rate and ratio and not symbol_rate:
            symbol_rate = self.sample_rate / ratio
        symbol_rate = symbol_rate or usual_symbol_rate or USUAL_SYMBOL_RATE
        if self.sample_rate:
            if ratio is not None and not math.isclose(ratio * symbol_rate, self.sample_rate, rel_tol=1e-4):
                raise InputError("--sample-rate and --symbol-rate fix --samples-per-symbol: leave that out")
            ratio = self.sample_rate / symbol_rate
        rolloff = DEFAULT_ROLLOFF if self.rolloff is None else self.rolloff
        pulse = Pulse(usual_ratio if ratio is None else ratio, rolloff)
        needed = 2 * abs(self.tune or 0) + (1 + rolloff) * symbol_rate
        if self.tune and needed > pulse.samples_per_symbol * symbol_rate:
            raise InputError(f"--tune {self.tune:.10g} needs a --sample-rate of {needed:,.0f} or more")
        return Timing(**vars(pulse), symbol_rate=symbol_rate, tune=self.tune, radio_frequency=self.frequency)


@dataclass(frozen=True, kw_only=True)
class ImpairmentOptions(SamplingOptions):
    """The radio, and its faults (none by default)."""

    start: Annotated[
        float,
        _number("--start", "SYMBOLS", "Begin this long before frame 0, and state no frame start."),
    ] = 0.0
    carrier_offset: Annotated[
        float, _number("--carrier-offset", "F", "A common offset, as a fraction of the symbol rate.")
    ] = 0.0
    carrier_ppm: Annotated[
        float, _number("--carrier-ppm", "PPM", "The same, in parts per million of --frequency.")
    ] = 0.0
    carrier_drift: Annotated[
        float, _number("--carrier-drift", "HZ", "That offset grows by this much in each second.")
    ] = 0.0
    linewidth: Annotated[float, _number("--phase-noise", "HZ", "The oscillator's linewidth.")] = 0.0
    inverted: Annotated[bool, Option("--swap-iq", help="Exchange I and Q, which inverts the band.")] = False
    clock_drift_ppm: Annotated[float, _number("--clock-drift", "PPM", "The sample clock's error.")] = 0.0
    gain_spread_db: Annotated[
        float, _number("--gain-spread", "DB", "The antennas' gains run from minus this to plus this.")
    ] = 0.0
    gain_steps: Annotated[
        list[str] | None,
        Option("--gain-step", metavar="SAMPLE:DB", help="The gain changes there. May be repeated."),
    ] = None
    dc: Annotated[float, _number("--dc", "LEVEL", "DC at each antenna, over the noise's amplitude.")] = 0.0
    dc_settling: Annotated[
        float, _number("--dc-settling", "SECONDS", "That DC decays, with this time constant.")
    ] = 0.0
    antenna_delays: Annotated[
        str | None,
        Option("--antenna-delays", metavar="SYMBOLS,...", help="How late each antenna is, as in 0,0,1.5."),
    ] = None
    dead_antennas: Annotated[int, _number("--dead-antennas", "N", "Antennas that give only zeros.")] = 0
    gaps: Annotated[
        list[str] | None,
        Option("--gap", metavar="FIRST:COUNT", help="Lose these samples, and record it. May be repeated."),
    ] = None
    silent_gaps: Annotated[
        list[str] | None, Option("--silent-gap", metavar="FIRST:COUNT", help="The same, with no record.")
    ] = None
    neighbours: Annotated[
        list[str] | None,
        Option(
            "--neighbour", metavar="DB:HZ", help="A carrier this strong, this far from ours. May be repeated."
        ),
    ] = None
    bursts: Annotated[
        list[str] | None,
        Option(
            "--bursts",
            metavar="KIND:DB[:HZ[:DUTY]]",
            help="Foreign bursts of fsk, ook or chirp, by default on our carrier and half of the time.",
        ),
    ] = None

    def impairments(self, timing: Timing | None = None) -> Impairments:
        """With hertz and seconds turned into the symbol rate's terms."""
        from txsim import Impairments

        timing = timing or self.timing()
        assert timing.symbol_rate is not None
        rate, delays = timing.symbol_rate, self.antenna_delays.split(",") if self.antenna_delays else []
        if self.carrier_ppm and timing.radio_frequency is None:
            raise InputError("--carrier-ppm is a part of the radio's frequency: give --frequency too")
        offset_hz = (timing.tune or 0) + 1e-6 * self.carrier_ppm * (timing.radio_frequency or 0)
        gap = "a gap is its first sample and its length, as in 5000:300"
        step = "a gain step is a sample and a number of dB, as in 5000:-6"
        return Impairments(
            samples_per_symbol=timing.samples_per_symbol,
            rolloff=timing.rolloff,
            start=self.start,
            carrier_offset=self.carrier_offset + offset_hz / rate,
            carrier_drift=self.carrier_drift / rate**2,
            linewidth=self.linewidth / rate,
            inverted=self.inverted,
            clock_drift_ppm=self.clock_drift_ppm,
            gain_spread_db=self.gain_spread_db,
            gain_steps=tuple(_parts(text, step, int, float) for text in self.gain_steps or ()),
            dc=self.dc,
            dc_settling=self.dc_settling * rate,
            antenna_delays=tuple(_parts(text, "an antenna's delay is a number", float)[0] for text in delays),
            dead_antennas=self.dead_antennas,
            gaps=tuple(_parts(text, gap, int, int) for text in self.gaps or ()),
            silent_gaps=tuple(_parts(text, gap, int, int) for text in self.silent_gaps or ()),
            interferers=tuple(self._interferers(rate)),
        )

    def _interferers(self, symbol_rate: float) -> Iterator[Interferer]:
        from txsim import Interferer

        for text in self.neighbours or ():
            level, place = _parts(text, "a neighbour is its dB and its hertz, as in 60:100k", float, hertz)
            yield Interferer(power_db=level, frequency=place / symbol_rate)
        for text in self.bursts or ():
            form = "bursts are their kind and their dB, as in fsk:20, or with hertz and duty, fsk:20:10k:0.3"
            filled = ":".join([text, *["0", str(Interferer.duty)][max(text.count(":") - 1, 0) :]])
            kind, level, place, duty = _parts(filled, form, str.lower, float, hertz, float, shown=text)
            yield Interferer(kind=kind, power_db=level, frequency=place / symbol_rate, duty=duty)


def _parts(text: str, form: str, *kinds: Callable[[str], Any], shown: str | None = None) -> Any:
    """The values between an option's colons."""
    try:
        return tuple(kind(part) for kind, part in zip(kinds, text.split(":"), strict=True))
    except (ValueError, BadParameter):
        raise InputError(f"{form}, not {shown or text!r:.60}") from None
