"""The one description of the signal that all five schemes share."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, fields
from difflib import get_close_matches
from functools import cached_property
from typing import Any, Self

from txsim._support.errors import InputError
from txsim.crc import POLYNOMIALS
from txsim.polar import PolarCode

_WHOLE_NUMBER_RANGES = {
    "payload_bits": (2, 2048),
    "pilot_stages": (1, 4),
    "pilot_length": (2, 4096),
    "data_length": (16, 4096),
    "slots": (1, 4096),
    "repeats": (1, 256),
    "crc_bits": (min(POLYNOMIALS), max(POLYNOMIALS)),
    "payload_crc_bits": (min(POLYNOMIALS), max(POLYNOMIALS)),
}
MAX_GROUPS = 256  # an interleaver is named by one byte


@dataclass(frozen=True, kw_only=True)
class Waveform:
    """What the users and the base station agree on beforehand. The defaults are the `long` preset."""

    payload_bits: int = 100  # B
    pilot_stages: int = 2  # J
    pilot_length: int = 256  # n_p
    data_length: int = 512  # n_c, in QPSK symbols
    pilot_power_ratio: float = 0.66  # φ = P_p / P_c
    slots: int = 3  # S, in each sub-frame
    repeats: int = 1  # V, sub-frames in a frame
    encode_pilot_bits: bool = True  # false gives MS-MRA-WOPBE
    crc_bits: int = 11  # r, or r_1
    payload_crc_bits: int = 6  # r_2, WOPBE only
    group_powers: tuple[float, ...] = (1.0,)  # relative P_cg, ascending
    whiten: bool = True
    scramble: bool = False  # not in the paper: every user turns each symbol by the same known angle

    def __post_init__(self) -> None:
        self._check_each_field()
        object.__setattr__(self, "pilot_power_ratio", float(self.pilot_power_ratio))
        object.__setattr__(self, "group_powers", tuple(map(float, self.group_powers)))
        if self.pilot_bits >= self.payload_bits:
            raise InputError(
                f"the pilots carry {self.pilot_bits} bits, which leaves none of the {self.payload_bits} "
                "payload bits for the code: raise payload_bits, or lower pilot_stages or pilot_length"
            )
        if (word_bits := self.code.body_bits + self.crc_bits) > self.code.length:
            raise InputError(
                f"{word_bits} message and CRC bits do not fit a code of {self.code.length} bits: "
                "raise data_length or lower payload_bits"
            )

    @classmethod
    def from_fields(cls, values: Mapping[str, Any]) -> Self:
        """Build from names and values read from a file; missing ones take their defaults."""
        names = [field.name for field in fields(cls)]
        for name in values:
            if name not in names:
                raise InputError(f"unknown waveform field {name!r}: {_suggest(name, names)}")
        return cls(**values)

    def to_fields(self) -> dict[str, Any]:
        """The inverse of `from_fields`, in types that JSON and TOML hold."""
        return asdict(self) | {"group_powers": list(self.group_powers)}

    @cached_property
    def bits_per_pilot(self) -> int:
        """B_p."""
        return self.pilot_length.bit_length() - 1

    @cached_property
    def pilot_bits(self) -> int:
        """The bits that the pilots of all stages carry together."""
        return self.pilot_stages * self.bits_per_pilot

    @cached_property
    def data_start(self) -> int:
        """The symbols that the pilots take up, J·n_p."""
        return self.pilot_stages * self.pilot_length

    @cached_property
    def slot_length(self) -> int:
        """L, in symbols."""
        return self.data_start + self.data_length

    @cached_property
    def frame_length(self) -> int:
        """n = V·S·L, in symbols."""
        return self.repeats * self.slots * self.slot_length

    @cached_property
    def groups(self) -> int:
        """G."""
        return len(self.group_powers)

    @cached_property
    def slot_energy(self) -> float:
        """The energy of one slot's signal at unit data power, J·n_p·φ + n_c."""
        return self.data_start * self.pilot_power_ratio + self.data_length

    @cached_property
    def code(self) -> PolarCode:
        """The polar code of the data part."""
        saved_bits = 0 if self.encode_pilot_bits else self.pilot_bits - self.payload_crc_bits
        return PolarCode(2 * self.data_length, self.payload_bits - saved_bits, self.crc_bits)

    def data_powers(self, ebn0_db: float, noise_power: float = 1.0) -> tuple[float, ...]:
        """Each group's P_cg, from Eb/N0 = V·(J·n_p·φ + n_c)·mean(P_cg) / (B·σ²)."""
        mean = 10 ** (ebn0_db / 10) * self.payload_bits * noise_power / (self.repeats * self.slot_energy)
        return tuple(mean * self.groups * power / sum(self.group_powers) for power in self.group_powers)

    def _check_each_field(self) -> None:
        for name, (least, most) in _WHOLE_NUMBER_RANGES.items():
            value = getattr(self, name)
            self._require(
                name, type(value) is int and least <= value <= most, f"a whole number from {least} to {most}"
            )
        for name in ("pilot_length", "data_length"):
            self._require(name, getattr(self, name).bit_count() == 1, "a power of two")
        for name in ("crc_bits", "payload_crc_bits"):
            self._require(name, getattr(self, name) in POLYNOMIALS, f"one of {list(POLYNOMIALS)}")
        for name in ("encode_pilot_bits", "whiten", "scramble"):
            self._require(name, isinstance(getattr(self, name), bool), "true or false")
        self._require("pilot_power_ratio", _is_power(self.pilot_power_ratio), "a number from 1e-9 to 1e9")
        powers = self.group_powers
        self._require(
            "group_powers",
            isinstance(powers, list | tuple)
            and 1 <= len(powers) <= MAX_GROUPS
            and all(map(_is_power, powers))
            and list(powers) == sorted(powers),
            f"a list of 1 to {MAX_GROUPS} numbers from 1e-9 to 1e9, in ascending order",
        )

    def _require(self, name: str, holds: bool, wanted: str) -> None:
        if not holds:
            raise InputError(f"waveform field {name} must be {wanted}, not {getattr(self, name)!r:.80}")


@dataclass(frozen=True, kw_only=True)
class Link:
    """The operating point, which the paper's receiver must be told."""

    users: int  # K_a, in a frame
    ebn0_db: float
    noise_power: float = 1.0  # σ², for one complex sample at one antenna

    def __post_init__(self) -> None:
        if self.users < 0:
            raise InputError(f"the number of users cannot be negative, and is {self.users}")
        if not -100 <= self.ebn0_db <= 100:
            raise InputError(f"Eb/N0 must be from -100 to 100 dB, not {self.ebn0_db}")
        if not 0 < self.noise_power < math.inf:
            raise InputError(f"the noise power must be positive and finite, not {self.noise_power}")


def _is_power(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and 1e-9 <= value <= 1e9


def _suggest(name: object, choices: Iterable[str]) -> str:
    close = get_close_matches(str(name).lower(), choices, n=1)
    return f"did you mean {close[0]}?" if close else f"the fields are {', '.join(choices)}"
