"""LLRs of any scale as 16-bit integers. Min-sum decoding does not depend on the scale."""

import numpy as np

from txsim._support.arrays import Indices, Reals
from txsim._support.compiled import inlined

MEAN = 32  # of a codeword's magnitudes, once scaled
_OUTLIER = 64  # times the mean: such an LLR is clipped, and has no say in the scale
_OUTLIERS_TOTAL = 1 << 18  # keeps a codeword's magnitudes, and so any penalty, below 2^20 in all
_SMALLEST, _LARGEST = 1e-35, 1e34
_INFINITY = 0x7F800000


@inlined
def _magnitude(llr: np.float32) -> np.int32:
    """|llr| as its bit pattern, which sorts as the number does. Fast float arithmetic is blind to NaN."""
    return np.int32(np.float32(llr).view(np.int32) & 0x7FFFFFFF)


@inlined
def _mean_below(llrs: Reals, ceiling: float) -> tuple[float, float, int]:
    """Of the magnitudes below a ceiling: their mean, the largest, and how many they are."""
    limit = _magnitude(np.float32(ceiling))
    total, peak, counted = np.float32(0), np.int32(0), np.int32(0)
    for position in range(len(llrs)):
        magnitude = _magnitude(llrs[position])
        kept = np.int32(magnitude if magnitude < limit else 0)
        total += kept.view(np.float32)
        peak = max(peak, kept)
        counted = np.int32(counted + (magnitude < limit))
    return float(total) / max(int(counted), 1), float(np.int32(peak).view(np.float32)), int(counted)


@inlined
def quantise(llrs: Reals, levels: Indices) -> None:
    """Scale and round one codeword's LLRs into `levels`. NaN says nothing, and infinity is an outlier."""
    ceiling = _LARGEST
    while True:
        mean, peak, counted = _mean_below(llrs, ceiling)
        ceiling = _OUTLIER * max(mean, _SMALLEST)
        if peak <= ceiling:
            break
    scale = np.float32(MEAN / max(mean, _SMALLEST))
    clip = min(MEAN * _OUTLIER, _OUTLIERS_TOTAL // max(len(llrs) - counted, 1))
    limit = _magnitude(np.float32(clip / scale))
    for position in range(len(llrs)):
        magnitude = _magnitude(llrs[position])
        kept = np.int32(0 if magnitude > _INFINITY else min(magnitude, limit))
        level = np.int32(kept.view(np.float32) * scale + np.float32(0.5))
        levels[position] = -level if np.float32(llrs[position]).view(np.int32) < 0 else level
