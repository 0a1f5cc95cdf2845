"""The per-user probability of error of MS-MRA (Corollary 1), and the Eb/N0 that a target needs."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import bdtr

from rxchain.theory.collisions import collision_probabilities
from rxchain.theory.detection import detection_probability
from rxchain.theory.sinr import decoding_error, gain_moment, sinr_from_moments
from txsim._support.arrays import Indices, Reals
from txsim._support.errors import InputError
from txsim.waveform import Waveform

_EBN0_RANGE_DB = -100.0, 100.0
_MOST_SLOT_USERS = 1500  # time and memory grow as the 1.5th power of this
_NEGLIGIBLE = 1e-12


class NotCoveredError(InputError):
    """The paper's analysis says nothing about this case."""


class Analysis:
    """The prediction for one load. It leaves false messages out."""

    def __init__(self, waveform: Waveform, users: int, antennas: int) -> None:
        _check_covered(waveform, users, antennas)
        self.waveform, self.users, self.antennas = waveform, users, antennas
        self._loads, self._weights = _loads_met(users, waveform.slots)
        # Arrays below are (loads, users cancelled so far).
        self._collision = collision_probabilities(waveform, self._loads)
        self._cancelled = np.arange(self._loads.max(), dtype=float)
        self._left = np.maximum(self._loads[:, None] - self._cancelled, 0)
        share_left = np.maximum(self._left, 1) / self._loads[:, None]
        self._moments = [gain_moment(antennas * waveform.repeats, order, share_left) for order in (1, 2)]

    def pupe(self, ebn0_db: float) -> float:
        """P_e: a slot stalls at the first step at which all the users left fail, and those are lost."""
        stalls = np.where(self._left > 0, self._user_failures(ebn0_db) ** self._left, 0)
        reached = np.cumprod(np.hstack([np.ones((len(stalls), 1)), 1 - stalls[:, :-1]]), axis=1)
        return float(self._weights @ ((self._left * stalls * reached).sum(axis=1) / self._loads))

    def required_ebn0_db(self, target_pupe: float) -> float | None:
        """The Eb/N0 at which PUPE falls to the target, or None if it never does."""
        if not 0 < target_pupe < 1:
            raise InputError(f"the target PUPE must be between 0 and 1, not {target_pupe}")
        lowest, highest = _EBN0_RANGE_DB
        if self.pupe(highest) > target_pupe:
            return None
        return brentq(lambda ebn0_db: self.pupe(ebn0_db) - target_pupe, lowest, highest, xtol=1e-4)

    def floor(self) -> float:
        """The PUPE that collisions and interference leave when there is no noise."""
        return self.pupe(_EBN0_RANGE_DB[1])

    def caveats(self) -> list[str]:
        """Why the prediction may be far off: the ways in which this case is outside those that it fits."""
        waveform = self.waveform
        doubts = {
            "the analysis uses the mean SINR, which is rough below 50 antennas (repeats included)": (
                self.antennas * waveform.repeats < 50
            ),
            "the analysis overstates collisions with pilots shorter than 256": waveform.pilot_length < 256,
            "the analysis is too gloomy above about 0.9 users for each pilot of a slot": (
                self.users > 0.92 * waveform.slots * waveform.pilot_length
            ),
        }
        return [doubt for doubt, applies in doubts.items() if applies]

    def _user_failures(self, ebn0_db: float) -> Reals:
        """e = 1 − P_D·(1 − P_dec)·(1 − P_col)."""
        branches, left = self.antennas * self.waveform.repeats, np.maximum(self._left, 1)
        sinr = sinr_from_moments(self.waveform, branches, ebn0_db, left, self._cancelled, *self._moments)
        detected = detection_probability(self.waveform, self.antennas, ebn0_db)
        return 1 - detected * (1 - decoding_error(self.waveform, sinr)) * (1 - self._collision)


def _loads_met(users: int, slots: int) -> tuple[Indices, Reals]:
    """How many users a user finds in its slot, itself included, and the probability of each number."""
    others = np.arange(min(users, 2 * _MOST_SLOT_USERS))
    weights = np.diff(bdtr(others, users - 1, 1 / slots), prepend=0)
    likely = weights > _NEGLIGIBLE
    return others[likely] + 1, weights[likely]


def _check_covered(waveform: Waveform, users: int, antennas: int) -> None:
    if users < 0 or antennas < 1:
        raise InputError(f"there must be 0 or more users and 1 or more antennas, not {users} and {antennas}")
    most = min(waveform.slot_length, _MOST_SLOT_USERS)
    for uncovered, case in [
        (not waveform.encode_pilot_bits, "MS-MRA-WOPBE"),
        (waveform.groups > 1, "user groups (MSUG)"),
        (users == 0, "a frame with no users"),
        (users > most * waveform.slots, f"more than {most} users in a slot"),
    ]:
        if uncovered:
            raise NotCoveredError(f"the analysis does not cover {case}: simulate it with `urasdr sweep`")
