"""The directions from which an array's users come, learnt from the antennas' long-term covariance."""

import math

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import gammainccinv

from rxchain.layout import descramble
from rxchain.linalg.hadamard import despread
from rxchain.sync.metric import pilot_times
from txsim._support.arrays import Complexes, Reals
from txsim.waveform import Waveform

_FEWEST_KEPT = 24  # below this, a direction is worth more for telling users apart than its noise costs
_ANTENNAS = range(_FEWEST_KEPT + 4, 257)  # more take too long to learn
_MEMORY = 256  # slots
_SHARE_MEMORY = 32  # slots at most, of each direction's share of the signal
_REFRESH = 1.3  # the directions are found anew when the slots seen have grown by this factor,
_LONGEST_REFRESH = 32  # or by this many
_REST = 256  # slots at most that are not looked at, after one that promises no gain
_FIRST_LOOKS = 3
_PROMISING = 0.4  # the weaker half of the directions holds less than this share of the signal
_DIMENSION_COST = 0.2  # the required Eb/N0 grows as this power of the dimensions, at the same signal energy
_LEAST_GAIN, _NEARLY = 1.02, 0.02  # in Eb/N0: to project at all, and what is as good as the best
_EMPTY = 0.03  # of a direction's power, that the others can predict
_FAINT = 0.035  # a direction whose signal is this far below its noise gets half the weight
# The receiver takes its noise to be white, so the weights on the directions' powers must stay close.
_LEAST_WEIGHT, _MOST_EXCESS = 0.35, 0.25
_FALSE_ALARMS = 0.15  # pilot rows of noise in a slot that pass for a newcomer; each costs one direction


class AntennaSubspace:
    """Projects slots on the strongest eigenvectors of the earlier slots' covariance.

    A direction's signal is measured by its correlation with the other directions within a slot, which
    noise does not have. So neither the noise power nor the pilots are needed. Each slot is measured along
    directions that were learnt without it, so a few users' own channels cannot pass for the array's.
    """

    def __init__(self, waveform: Waveform) -> None:
        self.waveform = waveform
        self._dead: list[int] = []
        self._begin(0)

    def project(self, received: Complexes, synchronous: bool = True) -> tuple[Complexes, Complexes] | None:
        """For a slot Y (rows, antennas): Z (rows, kept) and B with Y ≈ Z·B. None leaves it whole."""
        # Columns of zeros would lower the receiver's estimate of the noise.
        dead = [] if received[0].all() else np.flatnonzero(~received.any(axis=0)).tolist()
        if len(dead) == received.shape[1]:
            return None
        if dead != self._dead:
            self._dead = dead
            self._begin(0)
        if not dead:
            return self._project_live(received, synchronous)
        live = np.delete(received, dead, axis=1)
        selection = np.delete(np.eye(received.shape[1], dtype=np.complex64), dead, axis=0)
        projection = self._project_live(live, synchronous)
        return (live, selection) if projection is None else (projection[0], projection[1] @ selection)

    def _project_live(self, received: Complexes, synchronous: bool) -> tuple[Complexes, Complexes] | None:
        antennas = received.shape[1]
        if antennas > len(self._covariance) and antennas in _ANTENNAS:
            self._begin(antennas)
        self._resting -= 1
        if self._resting >= 0 or antennas != len(self._covariance):
            return None
        directions, kept, weights = self._directions, self._kept, self._weights
        beams = received @ directions
        gram = (beams.conj().T @ beams).astype(np.complex128)
        if not 0 < (power := gram.trace().real) < math.inf:
            return None
        self._learn(gram / power, len(received))
        if not kept:
            return None
        new = self._newcomers(beams[:, kept:], gram[kept:, kept:], synchronous)
        columns = np.hstack([directions[:, :kept] / weights, directions[:, kept:] @ new])
        projected = np.hstack([beams[:, :kept] * weights, beams[:, kept:] @ new])
        return projected, np.ascontiguousarray(columns.conj().T)

    def _begin(self, antennas: int) -> None:
        self._covariance = np.zeros((antennas, antennas), complex)
        self._directions: Complexes = np.eye(antennas, dtype=np.complex64)  # columns, the strongest first
        # Of each direction: its signal's energy, the share of its power that others predict, and that power.
        self._signal = np.zeros((3, antennas))
        self._variance = np.zeros(antennas)  # of the first
        self._weights: Reals = np.zeros(0)
        self._seen = self._refreshed = self._rest = self._resting = self._kept = 0

    def _learn(self, gram: Complexes, rows: int) -> None:
        powers = gram.diagonal().real
        chance = np.outer(powers, powers) / rows
        excess = np.square(np.abs(gram)) - chance
        np.fill_diagonal(excess, 0)
        if self._seen:
            decay = 1 - 1 / min(1 + self._seen / 4, _SHARE_MEMORY)  # the first directions were poor
            self._signal, self._variance = decay * self._signal, decay**2 * self._variance
            predictable = (excess / (chance * rows + 1e-300)).sum(axis=1)
            self._signal += (1 - decay) * np.array([excess.sum(axis=1), predictable, powers])
            self._variance += 2 * (1 - decay) ** 2 * np.square(chance).sum(axis=1)
        self._covariance *= 1 - 1 / _MEMORY
        # Without the noise and squared, it has the same eigenvectors, and the weak ones show sooner.
        signal = self._directions @ gram @ self._directions.conj().T
        signal -= np.quantile(powers, 0.25) * np.eye(len(signal))
        self._covariance += signal @ signal.conj().T
        self._seen += 1
        if self._seen >= min(_REFRESH * self._refreshed, self._refreshed + _LONGEST_REFRESH):
            directions = np.linalg.eigh(self._covariance).eigenvectors
            self._directions = np.ascontiguousarray(directions[:, ::-1], np.complex64)
            self._refreshed = self._seen
        self._choose()

    def _choose(self) -> None:
        """Keep the number of directions that needs the least Eb/N0, if they beat all of them clearly."""
        energies, predictable, powers = self._signal
        count, total = len(energies), energies.sum() + 1e-300
        # Entry r is for keeping r directions.
        lost, doubt = _from_each_on(energies) / total, np.sqrt(_from_each_on(self._variance)) / total
        dimensions = np.maximum(np.arange(count), 1)
        gains = (1 - lost - 2 * doubt) * (count / dimensions) ** _DIMENSION_COST
        # Under a heavy load, even a weak direction helps to tell users apart.
        gains[_from_each_on(predictable) > _EMPTY * (count - np.arange(count))] = 0
        gains[:_FEWEST_KEPT] = 0
        measured = 0 < doubt[0] < 0.1
        # Some users lose far more than the average, so of nearly equal gains the most directions are best.
        good = np.flatnonzero(gains > max(gains.max() - _NEARLY, _LEAST_GAIN))
        self._kept = int(good[-1]) if measured and len(good) else 0
        if self._kept:
            noise = np.quantile(powers, 0.25)
            snrs = uniform_filter1d(energies, 5)[: self._kept] / total * (powers.sum() / noise - count)
            self._weights = _wiener_weights(snrs)
        if self._seen >= _FIRST_LOOKS and not (self._kept or (measured and lost[count // 2] < _PROMISING)):
            self._rest = min(2 * self._rest or 2, _REST)
            self._resting, self._refreshed = self._rest, 0
        else:
            self._rest = 0

    def _newcomers(self, beams: Complexes, gram: Complexes, synchronous: bool) -> Complexes:
        """Orthonormal columns (dropped, count): where the beams that would be dropped hold a user."""
        (rows, dropped), (powers, directions) = beams.shape, np.linalg.eigh(gram)
        # The largest eigenvalue of noise lies at the edge of the Marchenko-Pastur law.
        found = directions[:, powers > powers.mean() * (1 + math.sqrt(dropped / rows)) ** 2]
        if synchronous:  # aligned pilots show users that are too faint for that
            pilots = descramble(self.waveform, beams)[pilot_times(self.waveform).ravel()]
            spread = despread(pilots, self.waveform.pilot_length)
            energies = np.vecdot(spread, spread).real
            limit = gammainccinv(dropped, _FALSE_ALARMS / len(spread)) * energies.mean() / dropped
            found = np.hstack([found, spread[energies > limit].conj().T])
        return np.linalg.qr(found).Q.astype(np.complex64)


def _wiener_weights(snrs: Reals) -> Reals:
    """The prior as a gain on each direction. The mean noise power stays as it was."""
    powers = np.maximum(1 - _FAINT / (np.maximum(snrs, 0) + _FAINT), _LEAST_WEIGHT)
    excess = powers / powers.mean() - 1
    return np.asarray(np.sqrt(1 + excess * _MOST_EXCESS / max(excess.max(), _MOST_EXCESS)), np.float32)


def _from_each_on(values: Reals) -> Reals:
    return np.cumsum(values[::-1])[::-1]
