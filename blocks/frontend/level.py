"""The block that evens out the antennas."""

import logging
from collections.abc import Iterable, Iterator

import numpy as np

from blocks.packets import Samples
from blocks.runtime.block import Block, Output
from rxchain.sync import Leveller
from rxchain.sync.conditioning.equalisation import Levels
from txsim._support.arrays import Complexes
from txsim.pulse import Pulse
from txsim.waveform import Waveform

logger = logging.getLogger("blocks.frontend")


class LevelAntennas(Block):
    """Samples → Samples: removes DC, levels each antenna's noise, and puts zeros for dead antennas and NaNs.

    The noise power's geometric mean over the antennas is kept, and a clean stream passes untouched.
    """

    accepts = (Samples,)
    samples = Output(Samples)

    def __init__(self, waveform: Waveform, pulse: Pulse) -> None:
        self.waveform = waveform
        self.pulse = pulse
        self._leveller: Leveller | None = None
        self._levels: Levels | None = None
        self._dead: set[int] = set()

    def warm_up(self) -> None:
        Levels(np.ones(1, np.complex64), np.ones(1, np.float32)).apply(np.ones((1, 1), np.complex64))

    def work(self, packet: Samples) -> Iterator[Samples]:
        if self._leveller is None:
            self._leveller = Leveller(self.pulse, self.waveform.slot_length, packet.samples.shape[1])
        return self._packets(self._leveller, self._leveller.level(packet.start, packet.samples), packet.due)

    def flush(self) -> Iterator[Samples]:
        if self._leveller is not None:
            yield from self._packets(self._leveller, self._leveller.finish(), 0.0)

    def counters(self) -> dict[str, int]:
        invalid = self._leveller.invalid_samples if self._leveller else 0
        return {"dead_antennas": len(self._dead), "invalid_samples": invalid}

    def _packets(
        self, leveller: Leveller, runs: Iterable[tuple[int, Complexes]], due: float
    ) -> Iterator[Samples]:
        for start, samples in runs:
            if leveller.levels is not self._levels:
                self._levels = leveller.levels
                for antenna in sorted(set(np.flatnonzero(self._levels.dead).tolist()) - self._dead):
                    logger.info("Antenna %d (counting from 0) is dead at sample %d", antenna, start)
                    self._dead.add(antenna)
            yield Samples(start=start, samples=samples, due=due)
