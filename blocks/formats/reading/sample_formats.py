"""How one complex sample is stored: I then Q, each a float or an integer."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from txsim._support.arrays import Complexes, Reals
from txsim._support.errors import InputError

_SIGMF_NAME = re.compile(r"c(f32|f64|[iu](?:8|16|32))(?:_?(le|be))?")
# The names that UHD, SoapySDR, GNU Radio and NumPy use.
_ALIASES = {
    "fc32": "cf32", "fc64": "cf64", "sc8": "ci8", "sc16": "ci16", "sc32": "ci32",
    "cs8": "ci8", "cs16": "ci16", "cs32": "ci32", "uc8": "cu8",
    "complex64": "cf32", "complex128": "cf64", "cfile": "cf32", "gr_complex": "cf32",
    "short": "ci16", "float": "cf32", "double": "cf64",
}  # fmt: skip


@dataclass(frozen=True)
class SampleFormat:
    """Named by the type of each component."""

    component: np.dtype[Any]

    @classmethod
    def find(cls, name: str) -> "SampleFormat | None":
        base, order = re.fullmatch(r"(?s)(.*?)(_?le|_?be|)", name.strip().lower()).groups()  # type: ignore[union-attr]
        match = _SIGMF_NAME.fullmatch(_ALIASES.get(base + order) or _ALIASES.get(base, base) + order)
        if not match:
            return None
        return cls(np.dtype(f"{'>' if match[2] == 'be' else '<'}{match[1][0]}{int(match[1][1:]) // 8}"))

    @classmethod
    def named(cls, name: str) -> "SampleFormat":
        if found := cls.find(name):
            return found
        raise InputError(
            f"unknown sample format {name!r:.40}: use cf32 (fc32), cf64 (fc64), ci16 (sc16, cs16), ci8 (sc8, "
            "cs8), ci32, cu8, cu16 or cu32, with _be after it for big-endian"
        )

    @property
    def name(self) -> str:
        """As SigMF spells it."""
        order = {"<": "_le", ">": "_be", "|": ""}[self.component.str[0]]
        return f"c{self.component.kind}{8 * self.component.itemsize}{order}"

    @property
    def size(self) -> int:
        """Bytes in a complex sample."""
        return 2 * self.component.itemsize

    def decode(self, data: NDArray[np.uint8], antennas: int) -> Complexes:
        """(time, antennas) from the whole time steps in `data`, which it may share memory with."""
        whole = len(data) - len(data) % (self.size * antennas)
        return to_full_scale(data[:whole].view(self.component)).view(np.complex64).reshape(-1, antennas)


def to_full_scale(values: NDArray[Any]) -> Reals:
    """Float32, with an integer type's range spanning −1 to 1. Floats keep their values."""
    if values.dtype.kind == "f" or values.itemsize == 8:  # no converter has 64 bits: those are plain numbers
        with np.errstate(over="ignore", invalid="ignore"):
            return values.astype(np.float32, copy=False)
    half_range = 1 << (8 * values.itemsize - 1)
    if values.dtype.kind == "u":  # centred while still whole, since float32 cannot hold 32 bits
        values = (values ^ half_range).view(f"i{values.itemsize}")
    scaled = values.astype(np.float32)
    scaled *= np.float32(1 / half_range)
    return scaled


CF32, CI16, CI8, CU8 = map(SampleFormat.named, ("cf32", "ci16", "ci8", "cu8"))
