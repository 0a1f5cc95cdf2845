"""Whether bytes look like a radio's samples in a given format.

A receiver's noise fills a few neighbouring octaves, alike in I and Q. Read in the wrong format, floats
scatter over all exponents, and integers over their whole range.
"""

from typing import NamedTuple

import numpy as np

from blocks.formats.reading.sample_formats import SampleFormat
from txsim._support.arrays import Reals
from txsim._support.errors import InputError

PROBE_BYTES = 1 << 14
_ENOUGH_VALUES, _ENOUGH_DISTINCT = 256, 8
# Two narrow values may pass for a wide one, but not the reverse, so the narrow formats are tried first.
_COMMON = [SampleFormat.named(name) for name in ("cf32", "cf64", "ci8", "cu8", "ci16", "cf32_be", "ci16_be")]


class Doubt(NamedTuple):
    text: str
    certain: bool


def likely_format(data: bytes) -> SampleFormat | None:
    """The common format in which the bytes look like noise and signals, if there is one."""
    return next(
        (candidate for candidate in _COMMON if _is_noise_like(_pairs(data, candidate), candidate)), None
    )


def doubt_about(data: bytes, stated: SampleFormat) -> Doubt | None:
    pairs = _pairs(data, stated)
    if pairs.size < _ENOUGH_VALUES or len(np.unique(pairs)) < _ENOUGH_DISTINCT:
        return None
    fits, likely = _has_usual_sizes(pairs, stated), likely_format(data)
    if likely is None:  # clipped or damaged samples look like nothing, and may yet decode
        return None if fits else Doubt(f"does not begin like {stated.name} samples", certain=False)
    hidden_in_it = likely.component.kind == stated.component.kind and likely.size < stated.size
    if stated.name.startswith("ci32") and pairs.max() <= 2**-8:  # 24 bits, whose top byte is only a sign
        hidden_in_it = False
    if likely == stated or (_is_noise_like(pairs, stated) and not hidden_in_it):
        return None
    certain = not fits and "f" in (stated.component.kind, likely.component.kind)
    return Doubt(f"looks like {likely.name} samples, not {stated.name}", certain)


def check_plausible(data: bytes, name: str, stated: SampleFormat, way_out: str, warnings: list[str]) -> None:
    """Refuse first bytes that plainly have another format, and warn of those that may have."""
    if doubt := doubt_about(data, stated):
        if doubt.certain:
            raise InputError(f"{name} {doubt.text}: {way_out}")
        warnings.append(f"{name} {doubt.text}: if little is decoded, {way_out}")


def _pairs(data: bytes, candidate: SampleFormat) -> Reals:
    """The sizes of I and Q, without silent and invalid samples. An integer's full scale is 1."""
    component = candidate.component
    with np.errstate(invalid="ignore"):
        pairs = np.frombuffer(data, component, len(data) // candidate.size * 2).reshape(-1, 2).astype(float)
        pairs = pairs[pairs.any(axis=1) & np.isfinite(pairs).all(axis=1)]
    if component.kind != "f":
        pairs = pairs / 2.0 ** (8 * component.itemsize - 1) - (component.kind == "u")
    return np.abs(pairs)


def _is_noise_like(pairs: Reals, candidate: SampleFormat) -> bool:
    if pairs.size < _ENOUGH_VALUES or not _has_usual_sizes(pairs, candidate):
        return False
    weaker, stronger = np.sort(np.percentile(pairs, 75, axis=0, method="nearest"))
    return bool(weaker > 0 and stronger / 2 <= weaker)


def _has_usual_sizes(pairs: Reals, candidate: SampleFormat) -> bool:
    if candidate.component.kind != "f":
        return bool(pairs.mean(axis=0).max() < 0.42)  # uniform bytes give 0.5
    low, high = np.percentile(np.log2(pairs[pairs > 0]), [10, 90], method="nearest")
    return bool(low > -60 and high < 60 and high - low < 30)
