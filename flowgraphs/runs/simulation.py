"""What a simulated stream holds, and the graphs that make and receive it."""

from dataclasses import dataclass
from typing import Any

from blocks import FadingChannel, Flowgraph, Impair, Scorer, SlotFramer, Users, connect_loop
from blocks.frontend import ProjectAntennas
from blocks.transmit import Modulator
from flowgraphs.runs.graphs import Stream, Transmitter, throttle
from flowgraphs.runs.settings import Timing, range_warnings
from rxchain import Receiver
from txsim import Channel, Impairments, Link, Population, Waveform
from txsim._support.text import counted
from txsim.device import Device
from txsim.pulse import Pulse
from txsim.simulation import radio_oversampling

_FRAMES_FOR_PEAK = 64


@dataclass(frozen=True)
class Scenario:
    """All that decides a simulated stream."""

    waveform: Waveform
    population: Population
    channel: Channel
    seed: int = 0

    def __post_init__(self) -> None:
        self.channel.check_size(self.waveform, self.population.count)

    @property
    def link(self) -> Link:
        """The operating point, as the paper's receiver is told it."""
        return Link(users=self.population.count, ebn0_db=self.channel.ebn0_db)

    @property
    def warnings(self) -> list[str]:
        return range_warnings(self.channel.offsets)

    def __str__(self) -> str:
        users = "about " * self.population.poisson + counted(self.population.count, "user")
        return f"{users}, {counted(self.channel.antennas, 'antenna')}, Eb/N0 {self.channel.ebn0_db:g} dB"


def recorded(
    scenario: Scenario, impairments: Impairments | None = None, rate: float | None = None
) -> Transmitter:
    """users → channel → radio. `rate` is in symbols a second."""
    if not impairments:
        return _transmitter(_users(scenario), [_fading_channel(scenario, Pulse())], rate, 1)
    oversampling = radio_oversampling(scenario.channel, impairments)
    chain = [
        _fading_channel(scenario, Pulse(oversampling, impairments.rolloff), noisy=False),
        Impair(impairments, seed=scenario.seed, oversampling=oversampling),
    ]
    return _transmitter(_users(scenario), chain, rate, impairments.samples_per_symbol)


def simulated(
    scenario: Scenario, receiver: Receiver[Any], rate: float | None = None, *, oversampled: bool = True
) -> Stream:
    """users → channel → framer → loop → scorer. Only users with offsets are ever `oversampled`."""
    channel, scorer = scenario.channel, Scorer()
    pulse = Pulse(channel.oversampling() if oversampled else 1)
    transmitter = _transmitter(
        _users(scenario), [_fading_channel(scenario, pulse)], rate, pulse.samples_per_symbol
    )
    graph = transmitter.graph
    framer = SlotFramer(scenario.waveform, pulse=pulse, user_offsets=channel.offsets)
    projector = ProjectAntennas(receiver)
    graph.connect(transmitter.samples, framer, projector)
    messages = connect_loop(graph, projector, receiver)
    graph.connect(messages, scorer)
    graph.connect(transmitter.users, scorer)
    return Stream(graph=graph, receiver=receiver, messages=messages, scorer=scorer, transmitter=transmitter)


def transmitted(users: Users, timing: Timing, frames: int | None, rate: float | None = None) -> Transmitter:
    """users → modulator, at the gain that suits the first of these frames."""
    carrier = timing.tune / timing.symbol_rate if timing.tune and timing.symbol_rate else 0.0
    device = Device(Pulse(timing.samples_per_symbol, timing.rolloff), carrier)
    measured = range(min(frames or _FRAMES_FOR_PEAK, _FRAMES_FOR_PEAK))
    device.calibrate(users.population.transmit(users.waveform, frame, users.seed) for frame in measured)
    return _transmitter(users, [Modulator(device)], rate, timing.samples_per_symbol)


def _fading_channel(scenario: Scenario, pulse: Pulse, noisy: bool = True) -> FadingChannel:
    channel = scenario.channel
    return FadingChannel(
        antennas=channel.antennas,
        ebn0_db=channel.ebn0_db,
        model=channel.model,
        noisy=channel.noisy and noisy,
        seed=scenario.seed,
        pulse=pulse if channel.offsets else None,
    )


def _users(scenario: Scenario) -> Users:
    population = scenario.population
    return Users(
        scenario.waveform,
        population.count,
        poisson=population.poisson,
        payloads=population.payloads,
        seed=scenario.seed,
        offsets=scenario.channel.model.user_offsets,
    )


def _transmitter(
    users: Users, chain: list[Any], rate: float | None, samples_per_symbol: float
) -> Transmitter:
    graph, chain = Flowgraph(), [*chain, *throttle(rate, users.waveform, samples_per_symbol)]
    graph.connect(users, *chain)
    return Transmitter(graph=graph, users=users, samples=chain[-1].samples)
