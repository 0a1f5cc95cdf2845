"""The block for DC removal and gain equalisation."""

import logging
from collections.abc import Iterable, Iterator

import numpy as np

from blocks.packets import Samples
from blocks.runtime.block import Block, Output
from rxchain.sync import conditioning
from rxchain.sync.conditioning import Leveller
from rxchain.sync.conditioning.survey import Correction
from txsim._support.arrays import Complexes
from txsim._support.compiled import load_linked
from txsim.pulse import Pulse
from txsim.waveform import Waveform

logger = logging.getLogger("blocks.frontend")


class LevelAntennas(Block):
    """Samples → Samples: removes DC, equalises the antennas' noise, and puts zeros for dead ones and NaNs.

    The noise power's geometric mean over the antennas is kept, and a clean stream passes untouched.
    Unless it is `live`, it lags by five slots, so that a step of gain is undone from where it came.
    """

    accepts = (Samples,)
    samples = Output(Samples)

    def __init__(self, waveform: Waveform, pulse: Pulse, live: bool = True) -> None:
        self.waveform = waveform
        self.pulse = pulse
        self.live = live
        self._leveller: Leveller | None = None
        self._levels: Correction | None = None
        self._dead: set[int] = set()

    def warm_up(self) -> None:
        Correction(np.ones(1, np.complex64), np.ones(1, np.float32)).apply(np.ones((1, 1), np.complex64))
        load_linked(conditioning.__name__)

    def work(self, packet: Samples) -> Iterator[Samples]:
        if self._leveller is None:
            self._leveller = Leveller(
                self.pulse, self.waveform.slot_length, packet.samples.shape[1], self.live
            )
        return self._packets(self._leveller, self._leveller.level(packet.start, packet.samples), packet.due)

    def flush(self) -> Iterator[Samples]:
        if self._leveller is not None:
            yield from self._packets(self._leveller, self._leveller.finish(), 0.0)

    def counters(self) -> dict[str, int]:
        invalid, steps = (self._leveller.invalid_samples, self._leveller.steps) if self._leveller else (0, 0)
        return {"dead_antennas": len(self._dead), "invalid_samples": invalid, "gain_steps": steps}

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
