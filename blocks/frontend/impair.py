"""The block that turns a simulated channel's output into a rough recording."""

from collections.abc import Iterator

from blocks.packets import Samples
from blocks.runtime.block import Block, Output
from txsim.channel.impairments import Impairments, Radio


class Impair(Block):
    """Samples → Samples. It adds the noise itself, at the sample rate, so its input must have none.

    The input is symbols, or pulses at `oversampling` samples a symbol.
    """

    accepts = (Samples,)
    samples = Output(Samples)

    def __init__(
        self, impairments: Impairments, noise_power: float = 1.0, seed: int = 0, *, oversampling: float = 1.0
    ) -> None:
        self.impairments = impairments
        self.noise_power = noise_power
        self.seed = seed
        self.oversampling = oversampling
        self._radio: Radio | None = None

    def work(self, packet: Samples) -> Iterator[Samples]:
        if self._radio is None:
            antennas = packet.samples.shape[1]
            self._radio = Radio(self.impairments, antennas, self.noise_power, self.seed, self.oversampling)
        for start, samples in self._radio.record(packet.samples):
            yield Samples(start=start, samples=samples, due=packet.due)

    def flush(self) -> Iterator[Samples]:
        if self._radio is not None:
            for start, samples in self._radio.finish():
                yield Samples(start=start, samples=samples)
