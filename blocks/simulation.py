"""Simulated users and their channel."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from blocks.packets import Samples
from blocks.runtime.block import Block, Output, Packet, Source
from txsim.channel.model import ChannelModel
from txsim.channel.propagation import Channel
from txsim.channel.stream import ChannelStream
from txsim.pulse import Pulse
from txsim.users import Population, Transmission
from txsim.waveform import Waveform
from txsim.window import OffsetRange


@dataclass(kw_only=True)
class Sent(Packet):
    """One frame's truth. It goes to the channel and to a scorer, and never to a receiver."""

    transmission: Transmission


class Users(Source):
    """Gives what `count` users send in each frame, without end. The settings are those of `Population`.

    With `offsets`, each user's own carrier and timing are drawn here, so that the truth states them.
    """

    sent = Output(Sent)

    def __init__(
        self,
        waveform: Waveform,
        count: int = 100,
        *,
        poisson: bool = False,
        payloads: Literal["random", "counters"] | Sequence[str] = "random",
        seed: int = 0,
        offsets: OffsetRange | None = None,
    ) -> None:
        self.waveform, self.seed, self.offsets = waveform, seed, offsets
        self.population = Population(count, poisson, payloads)
        self.frames = 0  # given so far

    def packets(self, frames: int | None = None) -> Iterator[Sent]:
        for frame in itertools.count() if frames is None else range(frames):
            self.frames += 1
            sent = self.population.transmit(self.waveform, frame, self.seed)
            yield Sent(
                transmission=sent if self.offsets is None else sent.with_offsets(self.offsets, self.seed)
            )


class FadingChannel(Block):
    """Sent → Samples: encodes, fades and sums the users' signals, and adds noise of unit power.

    It gives each frame on its own, at one sample a symbol. With a `pulse` of a whole number of samples a
    symbol, it gives one unbroken stream, in which early and late users spill from frame to frame.
    """

    accepts = (Sent,)
    samples = Output(Samples)

    def __init__(
        self,
        *,
        antennas: int = 50,
        ebn0_db: float,
        model: ChannelModel | None = None,
        noisy: bool = True,
        seed: int = 0,
        pulse: Pulse | None = None,
    ) -> None:
        self.channel = Channel(antennas=antennas, ebn0_db=ebn0_db, model=model or ChannelModel(), noisy=noisy)
        self.seed = seed
        self._stream = pulse and ChannelStream(self.channel, pulse.samples_per_symbol, pulse.rolloff, seed)

    def warm_up(self) -> None:
        self.channel.receive(Population(2).transmit(Waveform(slots=1)))

    def work(self, packet: Sent) -> Samples:
        sent = packet.transmission
        if self._stream:
            start, samples = self._stream.receive(sent)
        else:
            start, samples = sent.frame * sent.waveform.frame_length, self.channel.receive(sent, self.seed)
        return Samples(start=start, samples=samples)

    def flush(self) -> Iterator[Samples]:
        if self._stream:
            start, samples = self._stream.finish()
            yield Samples(start=start, samples=samples)
