"""The kernels of the signal model: each user's own pulse filter, and its own carrier."""

from functools import cache

import numpy as np

from txsim._support.arrays import Complexes, Reals
from txsim._support.compiled import kernel
from txsim.pulse import raised_cosine, root_raised_cosine

_RESOLUTION = 512  # entries of a pulse's table in each symbol
_TAPS = 6  # applied in one pass. They are two symbols apart, so a pass reaches as many symbols to each side.
_RUN = 32  # symbols that share one evaluation of a carrier's phase


@cache
def pulse_table(samples_per_symbol: float, rolloff: float, slope: bool = False) -> Reals:
    """A window's pulse around its centre, or its derivative by the delay. Its samples have unit energy."""
    reach = _TAPS * min(int(np.ceil(1 / (3 * rolloff + 1e-9))), 4)
    times = np.arange(-reach * _RESOLUTION, reach * _RESOLUTION + 2) / _RESOLUTION
    if samples_per_symbol == 1:
        pulse = raised_cosine(times, rolloff)
    else:
        pulse = root_raised_cosine(times, rolloff) / samples_per_symbol**0.5
    return (-np.gradient(pulse, times) if slope else pulse).astype(np.float32)


@cache
def lag_weights(samples_per_symbol: float, rolloff: float) -> Reals:
    """What each lag of a signal's autocorrelation adds to its power behind the matched filter."""
    lags = np.arange(round(3 * samples_per_symbol))
    return raised_cosine(lags / samples_per_symbol, rolloff) * np.where(lags, 2, 1)


@kernel
def refilter(inputs: Complexes, ins: int, outs: int, count: int, delays: Reals, pulse: Reals) -> Complexes:
    """out[k, o] = Σ_i in[k, i]·p(2·o/outs − 2·i/ins − delay_k), with `ins` and `outs` rows in two symbols.

    From symbols to samples this shapes the pulse, and from samples to symbols it matches it.
    """
    reach, periods = len(pulse) // (2 * _RESOLUTION), -(-count // outs)
    outputs = np.empty((len(inputs), count), np.complex64)
    phases, sums = np.empty((ins, periods + reach + 2), np.complex64), np.empty((outs, periods), np.complex64)
    taps = np.empty(_TAPS, np.float32)
    for user in range(len(inputs)):
        # Whole periods of the delay only move the input.
        first = int(np.floor(-delays[user] / 2)) - reach // 2
        for phase in range(ins):
            # A complex number is moved faster as one integer.
            source, target = inputs[user].view(np.int64), phases[phase].view(np.int64)
            start = first * ins + phase
            low = min(max(-(start // ins), 0), len(target))
            high = max(min(-((start - len(source)) // ins), len(target)), low)
            for period in range(low):
                target[period] = 0
            for period in range(high, len(target)):
                target[period] = 0
            for period in range(low, high):
                target[np.uint64(period)] = source[np.uint64(start + period * ins)]
        sums[:] = 0
        for out in range(outs):
            total = sums[out].view(np.float32)
            for phase in range(ins):
                lag = 2 * out / outs - 2 * phase / ins - delays[user] - 2 * first
                nearest = int(np.ceil((lag - reach) / 2))
                for start in range(nearest, nearest + reach, _TAPS):
                    for tap in range(_TAPS):
                        taps[tap] = pulse[round((lag - 2 * (start + tap) + reach) * _RESOLUTION)]
                    a, b, c, d, e, f = taps[0], taps[1], taps[2], taps[3], taps[4], taps[5]
                    x = phases[phase, start:].view(np.float32)
                    for i in range(len(total)):
                        near = a * x[i] + b * x[i + 2] + c * x[i + 4]
                        total[i] += near + d * x[i + 6] + e * x[i + 8] + f * x[i + 10]
        for out in range(outs):
            source, target = sums[out].view(np.int64), outputs[user, out:].view(np.int64)
            for period in range(-(-len(target) // outs)):
                target[np.uint64(period * outs)] = source[period]
    return outputs


@kernel
def turn(symbols: Complexes, carriers: Reals, first_times: Reals) -> None:
    """Multiply symbols (K, n) by exp(2πj·carrier_k·(first_time_k + i)), in place."""
    ramp = np.empty(_RUN, np.complex64)
    for user in range(len(symbols)):
        step, stride = np.exp(2j * np.pi * carriers[user]), 1 + 0j
        for index in range(_RUN):
            ramp[index], stride = stride, stride * step
        phasor = np.exp(2j * np.pi * carriers[user] * first_times[user])
        for start in range(0, symbols.shape[1], _RUN):
            run, factor = symbols[user, start : start + _RUN], np.complex64(phasor)
            for index in range(len(run)):
                run[index] *= factor * ramp[index]
            phasor *= stride
