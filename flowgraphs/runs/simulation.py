"""What a simulated stream holds, and the graphs that make and receive it."""

from dataclasses import dataclass
from typing import Any

from blocks import FadingChannel, Flowgraph, Impair, Scorer, SlotFramer, Users, connect_loop
from flowgraphs.runs.graphs import Stream, Transmitter, throttle
from rxchain import Receiver
from txsim import Channel, Impairments, Link, Population, Waveform
from txsim._support.text import counted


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

    def __str__(self) -> str:
        users = "about " * self.population.poisson + counted(self.population.count, "user")
        return f"{users}, {counted(self.channel.antennas, 'antenna')}, Eb/N0 {self.channel.ebn0_db:g} dB"


def recorded(
    scenario: Scenario, impairments: Impairments | None = None, rate: float | None = None
) -> Transmitter:
    """users → channel → radio. `rate` is in symbols a second."""
    waveform, population, channel = scenario.waveform, scenario.population, scenario.channel
    users = Users(
        waveform,
        population.count,
        poisson=population.poisson,
        payloads=population.payloads,
        seed=scenario.seed,
    )
    chain: list[Any] = [
        FadingChannel(
            antennas=channel.antennas,
            ebn0_db=channel.ebn0_db,
            model=channel.model,
            noisy=channel.noisy and not impairments,
            seed=scenario.seed,
        )
    ]
    if impairments:
        chain.append(Impair(impairments, seed=scenario.seed))
    chain += throttle(rate, waveform, impairments.samples_per_symbol if impairments else 1)
    graph = Flowgraph()
    graph.connect(users, *chain)
    return Transmitter(graph=graph, users=users, samples=chain[-1].samples)


def simulated(scenario: Scenario, receiver: Receiver[Any], rate: float | None = None) -> Stream:
    """users → channel → framer → loop → scorer."""
    transmitter, framer, scorer = recorded(scenario, rate=rate), SlotFramer(scenario.waveform), Scorer()
    graph = transmitter.graph
    graph.connect(transmitter.samples, framer)
    messages = connect_loop(graph, framer, receiver)
    graph.connect(messages, scorer)
    graph.connect(transmitter.users, scorer)
    return Stream(graph=graph, receiver=receiver, messages=messages, scorer=scorer, transmitter=transmitter)
