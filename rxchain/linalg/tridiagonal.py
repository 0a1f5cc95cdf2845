"""The largest eigenvalues of a small symmetric tridiagonal matrix, and their vectors.

The matrix is its `diagonal`, and `beside`, whose entry i joins row i to row i − 1.
"""

import numpy as np

from txsim._support.arrays import RealRows, Reals
from txsim._support.compiled import inlined, linked

_HALVINGS = 26  # as many as single precision can tell apart
_LEAST_PIVOT = 1e-12


@linked
def eigenvectors_above(diagonal: Reals, beside: Reals, least: float, most_vectors: int) -> RealRows:
    """Unit eigenvectors, in rows, of the largest eigenvalues above `least`."""
    size = len(diagonal)
    down, up, ceiling = np.empty(size, np.float32), np.empty(size, np.float32), least
    for row in range(size):
        ceiling += abs(diagonal[row]) + 2 * abs(beside[row])
    vectors = np.empty((min(_pivots(diagonal, beside, least, down, 1), most_vectors), size), np.float32)
    for rank in range(len(vectors)):
        low, high = least, ceiling
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if _pivots(diagonal, beside, middle, down, 1) > rank else (low, middle)
        _pivots(diagonal, beside, low, down, 1)
        _pivots(diagonal, beside, low, up, -1)
        _solve_twisted(diagonal, beside, low, down, up, vectors[rank])
    return vectors


@inlined
def _pivots(diagonal: Reals, beside: Reals, shift: float, pivots: Reals, direction: int) -> int:
    """Eliminate matrix − shift·I from one end. Each eigenvalue above the shift gives a positive pivot."""
    positive, taken, size = 0, 0.0, len(diagonal)
    for step in range(size):
        row = step if direction > 0 else size - 1 - step
        pivot = diagonal[row] - shift - taken
        pivot = pivots[row] = pivot if abs(pivot) > _LEAST_PIVOT else -_LEAST_PIVOT
        positive, taken = positive + (pivot > 0), beside[min(row + (direction > 0), size - 1)] ** 2 / pivot
    return positive


@inlined
def _solve_twisted(
    diagonal: Reals, beside: Reals, value: float, down: Reals, up: Reals, vector: Reals
) -> None:
    """Work outwards from the vector's largest entry, which is the stable way (Dhillon and Parlett, 2004)."""
    centre, least = 0, 1e30
    for row in range(len(vector)):
        gap = abs(down[row] + up[row] - diagonal[row] + value)
        centre, least = (row, gap) if gap < least else (centre, least)
    vector[centre], energy = 1, 0.0
    for row in range(centre - 1, -1, -1):
        vector[row] = -beside[row + 1] / down[row] * vector[row + 1]
    for row in range(centre + 1, len(vector)):
        vector[row] = -beside[row] / up[row] * vector[row - 1]
    for entry in vector:
        energy += entry * entry
    for row in range(len(vector)):
        vector[row] /= np.sqrt(energy)
