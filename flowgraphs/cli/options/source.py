"""The options of commands that take either a capture or a simulation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from flowgraphs.cli.options.common import ReceiverOptions, WaveformOptions
from flowgraphs.cli.options.reception import FormatOptions, LinkOptions, OffsetOptions, TimingOptions
from flowgraphs.cli.options.simulation import SimulationOptions
from txsim._support.errors import InputError

if TYPE_CHECKING:
    from blocks.formats import Capture
    from flowgraphs.runs import Scenario, Timing
    from rxchain import Receiver


@dataclass(frozen=True, kw_only=True)
class SourceOptions:
    """Captures."""

    signal: WaveformOptions
    simulation: SimulationOptions
    receiving: ReceiverOptions
    form: FormatOptions
    timing: TimingOptions
    offsets: OffsetOptions
    noise_power: Annotated[
        float | None, Option("--noise-power", metavar="POWER", help="Of a capture, for --receiver paper.")
    ] = None

    @property
    def inputs(self) -> list[Path | str | None]:
        return [self.signal.waveform_file, *self.simulation.inputs]

    def simulate(self) -> tuple[Scenario, Receiver[Any]]:
        if (self.form, self.timing, self.noise_power) != (
            FormatOptions(antennas=self.form.antennas),
            TimingOptions(symbol_rate=self.timing.symbol_rate),
            None,
        ):
            raise InputError(
                "format, timing and --noise-power describe a capture: name one, or leave them out"
            )
        scenario = self.simulation.scenario(self.signal.resolve())
        return scenario, self.receiving.build(scenario.waveform, scenario.link)

    def open(self, paths: Sequence[Path]) -> tuple[Capture, Receiver[Any], Timing]:
        given, plain = self.simulation, SimulationOptions()
        channel = replace(plain.channel, **asdict(self.offsets), symbol_rate=self.timing.symbol_rate)
        if given != replace(
            plain, users=given.users, antennas=given.antennas, ebn0=given.ebn0, channel=channel
        ):
            raise InputError("a capture is replayed as it is: leave out the options of a simulation")
        capture = self.form.open(paths, usual_antennas=self.signal.resolve().antennas)
        waveform = self.signal.resolve(capture.metadata.waveform).waveform
        link = LinkOptions(users=given.users, ebn0_db=given.ebn0, noise_power=self.noise_power)
        receiver = self.receiving.build(waveform, link.resolve(capture.metadata.link))
        return capture, receiver, self.timing.of(capture, self.offsets)
