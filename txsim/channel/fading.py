"""The gains between each user and each antenna."""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np

from txsim._support.arrays import Complexes, Reals
from txsim.channel.model import ChannelModel, read_vectors
from txsim.channel.noise import complex_normal
from txsim.seeds import Draw, generator


def paths(
    model: ChannelModel, shape: tuple[int, int, int], slot_length: int, frame: int, seed: int
) -> Iterator[tuple[float, Complexes]]:
    """A frame's fading as a sum of paths, each a frequency shift and gains (repeats, users, antennas).

    With no Doppler there is one scattered path, with no shift. The sum has unit mean power.
    """
    random = generator(seed, Draw.FADING, frame)
    if model.vectors is not None:
        yield 0.0, _draw_from(read_vectors(model.vectors), shape, random)
        return
    shifts = _doppler_shifts(model.doppler, slot_length)
    for shift in shifts:
        gains = complex_normal(random, shape)
        if model.correlation:
            gains = gains @ _colouring(model.correlation, shape[2])
        yield shift, gains * (len(shifts) * (1 + model.rician_k)) ** -0.5
    if model.rician_k:
        sight = _line_of_sight(shape, generator(seed, Draw.LINE_OF_SIGHT, frame))
        yield 0.0, sight * math.sqrt(model.rician_k / (1 + model.rician_k))


def phasors(turns: Reals) -> Complexes:
    """e^(2πj·turns), as complex64."""
    angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    return np.cos(angles) + 1j * np.sin(angles)


def _doppler_shifts(doppler: float, slot_length: int) -> list[float]:
    """Gauss-Chebyshev nodes: equal paths at these shifts have Clarke's correlation J0(2π·f·τ) over a slot."""
    if not doppler:
        return [0.0]
    count = math.ceil(1.2 * math.pi * doppler * slot_length) + 3
    return [doppler * math.cos(math.pi * (node + 0.5) / count) for node in range(count)]


@cache
def _colouring(correlation: float, antennas: int) -> Complexes:
    """The Cholesky factor of ρ^|i − j|: each antenna is ρ times its neighbour, plus a part of its own."""
    index = np.arange(antennas)
    factor = np.triu(correlation ** np.abs(index - index[:, None]).astype(float))
    factor[1:] *= math.sqrt(1 - correlation**2)
    return factor.astype(np.complex64)


def _line_of_sight(shape: tuple[int, int, int], random: np.random.Generator) -> Complexes:
    """Plane waves on a line of antennas half a wavelength apart, from within ±90° of broadside."""
    repeats, users, antennas = shape
    bearings = random.uniform(-np.pi / 2, np.pi / 2, (users, 1))
    return phasors(random.random((repeats, users, 1)) + np.sin(bearings) * np.arange(antennas) / 2)


def _draw_from(vectors: Complexes, shape: tuple[int, int, int], random: np.random.Generator) -> Complexes:
    """Rows at random phases. Two users share a row only when there are more users than rows."""
    repeats, users, _ = shape
    rows = [
        np.resize(random.choice(len(vectors), min(users, len(vectors)), False), users) for _ in range(repeats)
    ]
    return vectors[np.array(rows)] * phasors(random.random((repeats, users, 1)))
