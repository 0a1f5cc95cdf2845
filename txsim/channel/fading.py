"""Draws the paths between each user and each antenna, by whichever model is chosen."""

import math
from collections.abc import Iterator
from functools import cache
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from txsim._support.arrays import Complexes, Reals
from txsim._support.errors import InputError
from txsim._support.user_classes import describe_failure
from txsim.channel.measured import draw_rows
from txsim.channel.model import ChannelModel
from txsim.channel.noise import complex_normal, phasors, random_phasors
from txsim.channel.paths import MAX_DELAY, Fading
from txsim.seeds import Draw, generator

_TAP_LEVELS_DB = -4.0 * np.arange(6)  # an exponential profile, down to where 1% of the first tap is left
_NONE = np.zeros((1, 1))


class Ray(NamedTuple):
    """One path of every user in a frame. An axis of length 1 holds for all repeats, or all users."""

    gains: Complexes  # (repeats, users, antennas)
    delays: Reals = _NONE  # (repeats, users), in symbols
    dopplers: Reals = _NONE  # (repeats, users), in parts of the symbol rate


def rays(
    model: ChannelModel, shape: tuple[int, int, int], slot_length: int, frame: int, seed: int
) -> Iterator[Ray]:
    """A frame's fading, for `shape` = (repeats, users, antennas). The paper's channel is one ray."""
    repeats, users, _ = shape
    random = generator(seed, Draw.FADING, frame)
    if model.fading is not None:
        drawn = [_checked_draw(model.fading, shape, random) for _ in range(repeats)]
        absent = Ray(np.zeros(shape[1:], np.complex64), np.zeros(users), np.zeros(users))
        for sub_frames in zip_longest(*drawn, fillvalue=absent):
            yield Ray(*map(np.array, zip(*sub_frames, strict=True)))
    elif (vectors := model.channel_vectors) is not None:
        rows = np.array([draw_rows(len(vectors), users, random) for _ in range(repeats)])
        yield Ray(vectors[rows] * random_phasors(random, (repeats, users, 1)))
    else:
        yield from _scattered(model, shape, slot_length, random)
        if model.rician_k:
            sight = _line_of_sight(shape, generator(seed, Draw.LINE_OF_SIGHT, frame))
            yield Ray(sight * math.sqrt(model.rician_k / (1 + model.rician_k)))


def _scattered(
    model: ChannelModel, shape: tuple[int, int, int], slot_length: int, random: np.random.Generator
) -> Iterator[Ray]:
    shifts = _doppler_shifts(model.doppler, slot_length)
    for delay, share in _taps(model.delay_spread):
        for shift in shifts:
            gains = complex_normal(random, shape)
            if model.correlation:
                gains = gains @ _colouring(model.correlation, shape[2])
            amplitude = (len(shifts) * (1 + model.rician_k) / share) ** -0.5
            yield Ray(gains * amplitude, _NONE + delay, _NONE + shift)


def _checked_draw(fading: Fading, shape: tuple[int, int, int], random: np.random.Generator) -> list[Ray]:
    """One sub-frame's rays from a class that may be the user's own."""
    name, (_, users, antennas) = type(fading).__name__, shape
    try:
        paths = fading.draw(users, antennas, random)
        gains = np.asarray(paths.gains, np.complex64)
    except Exception as error:
        raise InputError(f"{name}.draw failed: {describe_failure(error, type(fading).__module__)}") from error
    if gains.ndim != 3 or gains.shape[::2] != (users, antennas) or not np.isfinite(gains).all():
        raise InputError(
            f"{name}.draw must give finite gains of shape ({users}, paths, {antennas}), not {gains.shape}"
        )
    try:
        delays, dopplers = (np.broadcast_to(part, gains.shape[:2]) for part in (paths.delays, paths.dopplers))
    except ValueError:
        raise InputError(f"{name}.draw must give delays and dopplers of shape {gains.shape[:2]}") from None
    if not ((delays >= 0) & (delays <= MAX_DELAY) & (abs(dopplers) <= 0.5)).all():
        raise InputError(f"{name}.draw must give delays from 0 to {MAX_DELAY}, and dopplers within ±0.5")
    return [Ray(*parts) for parts in zip(gains.swapaxes(0, 1), delays.T, dopplers.T, strict=True)]


def _taps(delay_spread: float) -> list[tuple[float, float]]:
    """The delays and power shares of evenly spaced taps that have exactly this RMS spread."""
    if not delay_spread:
        return [(0.0, 1.0)]
    index, shares = np.arange(len(_TAP_LEVELS_DB)), 10 ** (_TAP_LEVELS_DB / 10)
    shares /= shares.sum()
    spacing = delay_spread / math.sqrt(shares @ index**2 - (shares @ index) ** 2)
    return list(zip((index * spacing).tolist(), shares.tolist(), strict=True))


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
