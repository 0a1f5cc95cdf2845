"""The ways in which a simulated channel may depart from the paper's Rayleigh block fading."""

import os
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from txsim._support.arrays import Complexes
from txsim._support.errors import InputError
from txsim._support.text import read_lines, unreadable

MAX_ANTENNAS = 1024
MAX_VECTOR_FILE_BYTES = 256 << 20

_RANGES = {
    "power_spread_db": (0, 100),
    "correlation": (0, 1),
    "rician_k": (0, 1e9),
    "doppler": (0, 0.01),
    "user_carrier_offset": (0, 0.5),
    "user_timing_offset": (0, 16),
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
    vectors: str | None = None  # a file of channel vectors (count, antennas) to draw from

    def __post_init__(self) -> None:
        for name, (least, most) in _RANGES.items():
            if (value := getattr(self, name)) is not None and not least <= value <= most:
                raise InputError(f"{name.replace('_', ' ')} must be from {least:g} to {most:g}, not {value}")
        if self.jammer_frequency and self.jammer_db is None:
            raise InputError("the jammer has a frequency and no power: give its level in dB too")
        if self.vectors is not None:
            object.__setattr__(self, "vectors", os.fspath(self.vectors))
            if self.correlation or self.rician_k or self.doppler:
                raise InputError(
                    "channel vectors from a file take the place of the fading model: "
                    "leave out the correlation, the Rician factor and the Doppler shift"
                )


def read_vectors(path: str) -> Complexes:
    """Channel vectors (count, antennas) from a .npy or a text file, scaled together to unit mean power."""
    try:
        status = os.stat(path)
        if status.st_size > MAX_VECTOR_FILE_BYTES:
            raise InputError(
                f"{path} is over the limit of {MAX_VECTOR_FILE_BYTES >> 20} MiB: keep fewer vectors"
            )
        return _read_vectors(path, (status.st_ino, status.st_mtime_ns, status.st_size))
    except OSError as error:
        raise unreadable(path, error) from None


@lru_cache(maxsize=1)
def _read_vectors(path: str, _revision: tuple[int, ...]) -> Complexes:
    with open(path, "rb") as file:
        is_npy = file.read(6) == b"\x93NUMPY"
    vectors = _read_npy(path) if is_npy else _read_table(path)
    if vectors.ndim != 2 or not vectors.size:
        raise InputError(f"{path} must hold an array of shape (vectors, antennas), not {vectors.shape}")
    with np.errstate(over="ignore"):
        power = np.mean(np.abs(vectors) ** 2)
    if not 0 < power < np.inf:
        raise InputError(f"{path}: the channel vectors must be finite, and not all zero")
    return (vectors / np.sqrt(power)).astype(np.complex64)


def _read_npy(path: str) -> Complexes:
    try:
        # Mapped, so that a header cannot ask for more memory than the file has bytes.
        return np.load(path, mmap_mode="r").astype(complex, casting="same_kind")
    except Exception:  # NumPy's header parser raises many kinds
        raise InputError(
            f"{path} is damaged or holds no numbers: save a complex array with numpy.save"
        ) from None


def _read_table(path: str) -> Complexes:
    rows: list[Complexes] = []
    for number, padded in read_lines(path):
        if not (line := padded.rstrip(",; \t")):  # spreadsheets write their empty cells
            continue
        separator = next((mark for mark in ";\t," if mark in line), None)
        cells = ["".join(cell.strip(" \"'").replace("i", "j").split()) for cell in line.split(separator)]
        try:
            rows.append(np.array([complex(cell) for cell in cells]))
        except ValueError:
            raise InputError(
                f"{path}, line {number}: write one vector on each line, as complex numbers between commas "
                f"such as 0.3-1.2j, not {line!r:.60}"
            ) from None
        if len(rows[-1]) != len(rows[0]):
            raise InputError(
                f"{path}, line {number} has {len(cells)} values, and the first has {len(rows[0])}"
            )
    return np.array(rows)
