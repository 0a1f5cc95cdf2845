"""The sync metric at every start and carrier at once, with no transform for each.

The rows' energies E_r are the Walsh-Hadamard transform of the dyadic autocorrelation
D[d] = Σ_t Re⟨y[t], y[t ⊕ d]⟩, so Σ_r (E_r / mean(E) - 1)² = n·Σ_{d>0} (D[d] / D[0])². The antennas enter
only through the inner products, which all starts share, and a carrier offset only turns their phase.
"""

import numpy as np

from txsim._support.arrays import Complexes, Indices, Reals
from txsim._support.compiled import kernel

_TILE = 128


def lag_products(symbols: Complexes, lags: int) -> Reals:
    """The real and imaginary part (2, lags, time) of ⟨y[t], y[t + lag]⟩, which is zero past the end."""
    products = np.zeros((2, lags, len(symbols)), np.float32)
    for top in range(0, len(symbols), _TILE):
        _unskew(symbols[top : top + _TILE + lags] @ symbols[top : top + _TILE].conj().T, products, top)
    return products


def carrier_weights(carriers: Reals, lags: int) -> Reals:
    """The weights (carriers, 2, lags) that give the real part of a product with its carrier taken off."""
    angles = 2 * np.pi * np.outer(carriers, np.arange(lags))
    return np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(np.float32)


@kernel
def _unskew(gram: Complexes, products: Reals, top: int) -> None:
    for lag in range(products.shape[1]):
        real, imaginary = products[0, lag, top:], products[1, lag, top:]
        for time in range(min(gram.shape[1], len(gram) - lag)):
            real[time], imaginary[time] = gram[time + lag, time].real, gram[time + lag, time].imag


@kernel
def contiguous_sums(products: Reals, weights: Reals) -> Reals:
    """Σ_{d>0} D[d]² (carriers, starts) for a pilot of n = `lags` consecutive symbols, in n·log n steps each.

    Level k holds A[j, s] = Σ_{t<2^k} Re⟨y[s + t], y[s + j·2^k + (t ⊕ d)]⟩ for the low k bits of d. Each
    further bit joins two such sums, and the values of d are walked as a tree so that they share levels.
    """
    length, times = products.shape[1], products.shape[2]
    sums = np.zeros((len(weights), times - length + 1), np.float32)
    levels = np.empty((2 * length, times), np.float32)
    for carrier in range(len(weights)):
        for lag in range(length):
            cosine, sine = weights[carrier, 0, lag], weights[carrier, 1, lag]
            row, real, imaginary = levels[length + lag], products[0, lag], products[1, lag]
            for time in range(times):
                row[time] = cosine * real[time] + sine * imaginary[time]
        total, leaf = sums[carrier], levels[1]
        for path in range(length):
            # A level of `rows` rows starts at row `rows`, and changes with that bit of the path.
            rows = path & -path if path else length // 2
            while rows:
                _join(levels, rows, length // (2 * rows), path & rows != 0)
                rows //= 2
            if path:
                for start in range(len(total)):
                    total[start] += leaf[start] * leaf[start]
    return sums


@kernel
def _join(levels: Reals, rows: int, half: int, crossed: bool) -> None:
    for lag in range(rows):
        parent = 2 * (rows + lag)
        if not crossed:
            first, second = levels[parent], levels[parent, half:]
        elif lag:
            first, second = levels[parent + 1], levels[parent - 1, half:]
        else:
            first, second = levels[parent + 1], levels[parent + 1]
        joined = levels[rows + lag]
        for time in range(len(joined) - 2 * half + 1):
            joined[time] = first[time] + second[time]


@kernel
def scattered_sums(
    products: Reals, weights: Reals, times: Indices, turns: Indices, shifts: int, starts: int
) -> Reals:
    """The same for a pilot that is sent at any `times`, and scrambled by so many quarter `turns`.

    It sums the d below `shifts`, from those pairs of symbols that are under `lags` apart.
    """
    carriers, length = len(weights), len(times)
    sums = np.zeros(carriers * starts, np.float32)
    terms = np.empty((length, starts), np.float32)
    factors = np.empty((length, carriers), np.float32)
    halves = np.empty((carriers, starts), np.float32)
    flat = halves.reshape(-1)
    for shift in range(1, shifts):
        used = 0
        for index in range(length):
            lag = times[index ^ shift] - times[index]
            if 0 < lag < products.shape[1]:
                for part in range(2):
                    source, target = products[part, lag, times[index] :], terms[used]
                    for start in range(starts):
                        target[start] = source[start]
                    turn = (part + turns[index] - turns[index ^ shift]) & 3
                    for carrier in range(carriers):
                        factors[used, carrier] = (1 - (turn & 2)) * weights[carrier, turn & 1, lag]
                    used += 1
        if used:
            np.dot(factors[:used].T, terms[:used], halves)
            for index in range(len(flat)):
                sums[index] += 4 * flat[index] * flat[index]
    return sums.reshape(carriers, starts)
