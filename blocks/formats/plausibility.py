"""Whether bytes look like a radio's samples in a given format.

A receiver's noise fills a few neighbouring octaves, alike in I and Q. Read in the wrong format, floats
scatter over all exponents, and integers over their whole range.
"""

from typing import NamedTuple

import numpy as np

from blocks.formats.sample_formats import SampleFormat
from txsim.errors import InputError

PROBE_BYTES = 1 << 16
_ENOUGH_VALUES = 256
_COMMON = [SampleFormat.named(name) for name in ("cf32", "cf64", "ci16", "ci8", "cu8", "cf32_be", "ci16_be")]


class Doubt(NamedTuple):
    text: str
    certain: bool


def likely_formats(data: bytes) -> list[SampleFormat]:
    """The common formats in which the bytes look like noise and signals."""
    return [candidate for candidate in _COMMON if _looks_right(data, candidate)]


def doubt_about(data: bytes, stated: SampleFormat) -> Doubt | None:
    if _looks_right(data, stated) is not False:
        return None
    if not (
        others := likely_formats(data)
    ):  # clipped or damaged samples look like nothing, and may yet decode
        return Doubt(f"does not begin like {stated.name} samples", certain=False)
    certain = "f" in (stated.component.kind, others[0].component.kind)
    return Doubt(f"looks like {others[0].name} samples, not {stated.name}", certain)


def check_plausible(data: bytes, name: str, stated: SampleFormat, way_out: str, warnings: list[str]) -> None:
    """Refuse first bytes that plainly have another format, and warn of those that may have."""
    if doubt := doubt_about(data, stated):
        if doubt.certain:
            raise InputError(f"{name} {doubt.text}: {way_out}")
        warnings.append(f"{name} {doubt.text}: if little is decoded, {way_out}")


def _looks_right(data: bytes, candidate: SampleFormat) -> bool | None:
    """None if there is too little to go by."""
    pairs = np.frombuffer(data, candidate.component, len(data) // candidate.size * 2).reshape(-1, 2)
    with np.errstate(invalid="ignore"):
        pairs = pairs[pairs.any(axis=1)].astype(np.float64)
    if candidate.component.kind == "f":
        return _floats_look_right(pairs)
    half_range = 2.0 ** (8 * candidate.component.itemsize - 1)
    return _integers_look_right(pairs / half_range - (candidate.component.kind == "u"))


def _floats_look_right(pairs: np.ndarray) -> bool | None:
    sizes = np.abs(pairs[np.isfinite(pairs) & (pairs != 0)])
    if len(sizes) < _ENOUGH_VALUES:
        return None
    low, high = np.percentile(np.log2(sizes), [10, 90], method="nearest")
    return bool(low > -60 and high < 60 and high - low < 30)


def _integers_look_right(pairs: np.ndarray) -> bool | None:
    if pairs.size < _ENOUGH_VALUES:
        return None
    weaker, stronger = np.sort(np.abs(pairs).mean(axis=0))
    return bool(stronger < 0.42 and stronger <= 2 * weaker + 0.02)  # uniform bytes give 0.5
