"""The ways in which a simulated channel may depart from the paper's Rayleigh block fading."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from txsim._support.arrays import Complexes
from txsim._support.errors import InputError
from txsim.channel.measured import HeldArrays, SionnaPaths, hold_vectors, read_vectors
from txsim.channel.paths import Fading
from txsim.window import OffsetRange

MAX_ANTENNAS = 1024

_RANGES = {
    "power_spread_db": (0, 100),
    "correlation": (0, 1),
    "rician_k": (0, 1e9),
    "doppler": (0, 0.01),
    "delay_spread": (0, 16),
    "user_carrier_offset": (0, 0.5),
    "user_timing_offset": (0, 4096),
    "jammer_db": (-100, 100),
    "jammer_frequency": (-0.5, 0.5),
}


@dataclass(frozen=True, kw_only=True)
class ChannelModel:
    """The defaults give the paper's channel. Frequencies are fractions of the symbol rate."""

    power_spread_db: float = 0.0  # each user is stronger than Eb/N0 says by up to this, uniformly in dB
    correlation: float = 0.0  # ρ: the fading at antennas i and j is correlated by ρ^|i − j|
    rician_k: float = 0.0  # the power of a line of sight over that of the scattered paths
    doppler: float = 0.0  # the largest Doppler shift in Clarke's model, so that fading moves within a slot
    user_carrier_offset: float = 0.0  # each user's carrier is off by up to ± this
    user_timing_offset: float = 0.0  # each user is early or late by up to this many symbols
    jammer_db: float | None = None  # a tone's power over the noise's, at each antenna
    jammer_frequency: float = 0.0
    vectors: Any = None  # channel vectors (count, antennas) to draw from: an array, or a file's name
    paired_columns: bool = False  # those vectors are real and imaginary parts in turn
    delay_spread: float = 0.0  # the RMS spread of the scattered paths' delays, in symbols
    fading: Fading | None = None  # a model of your own, in place of Rayleigh's

    def __post_init__(self) -> None:
        check_ranges(self, _RANGES)
        if self.jammer_frequency and self.jammer_db is None:
            raise InputError("the jammer has a frequency and no power: give its level in dB too")
        if isinstance(self.vectors, str | os.PathLike):
            object.__setattr__(self, "vectors", os.fspath(self.vectors))
        elif not isinstance(self.vectors, HeldArrays | None):
            object.__setattr__(self, "vectors", hold_vectors(self.vectors))
        if self.paired_columns and self.vectors is None:
            raise InputError("there are no channel vectors whose columns could be paired: name their file")
        if not isinstance(self.fading, Fading | None):
            raise InputError(f"fading must be an instance of a txsim.Fading class, not {self.fading!r:.60}")
        is_shaped = bool(self.correlation or self.rician_k or self.doppler or self.delay_spread)
        if is_shaped + (self.vectors is not None) + (self.fading is not None) > 1:
            raise InputError(
                "channel vectors, paths from a file and a class of your own each take the place of the "
                "fading model: give only one, and leave out the correlation, the Rician factor, "
                "the Doppler shift and the delay spread"
            )

    @property
    def user_offsets(self) -> OffsetRange:
        """The range from which each user's own offsets are drawn."""
        return OffsetRange(carrier=self.user_carrier_offset, timing=self.user_timing_offset)

    @property
    def channel_vectors(self) -> Complexes | None:
        """The content of `vectors`, at unit mean power."""
        return None if self.vectors is None else read_vectors(self.vectors, self.paired_columns)

    @property
    def antennas(self) -> int | None:
        """The number of antennas, if vectors or Sionna's paths fix it."""
        if isinstance(self.fading, SionnaPaths):
            return self.fading.links[0].shape[2]
        return None if (vectors := self.channel_vectors) is None else vectors.shape[1]

    def digests(self) -> dict[str, str]:
        """The SHA-256 of the content behind the settings `vectors` and the fading's `file`."""
        if isinstance(self.fading, SionnaPaths):
            return {"file": HeldArrays(*self.fading.links).digest}
        return {} if (vectors := self.channel_vectors) is None else {"vectors": HeldArrays(vectors).digest}


def check_ranges(settings: object, ranges: Mapping[str, tuple[float, float]]) -> None:
    """Refuse a field that lies outside its range. None is always allowed."""
    for name, (least, most) in ranges.items():
        if (value := getattr(settings, name)) is not None and not least <= value <= most:
            raise InputError(f"{name.replace('_', ' ')} must be from {least:g} to {most:g}, not {value}")
