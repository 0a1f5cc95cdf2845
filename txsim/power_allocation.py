"""The paper's choice of group powers: every group meets the same SINR when its turn comes."""

import math
from dataclasses import dataclass, replace

from txsim._support.errors import InputError
from txsim.waveform import MAX_GROUPS, Waveform

_DIGITS = 6  # powers go into files, so their last bits must not depend on the machine
_WIDEST_SPREAD = 1e9


class NoAllocationError(InputError):
    """No ascending powers give all groups the same SINR at this load."""


def allocate_powers(
    waveform: Waveform, groups: int, *, users: int, antennas: int, ebn0_db: float
) -> Waveform:
    """The waveform with `groups` groups, whose `group_powers` (of mean 1) suit this operating point."""
    if not 1 <= groups <= MAX_GROUPS:
        raise InputError(f"the number of groups must be from 1 to {MAX_GROUPS}, not {groups}")
    if users < 0 or antennas < 1 or not -100 <= ebn0_db <= 100:
        raise InputError(
            "group powers need 0 or more users, 1 or more antennas and an Eb/N0 from -100 to 100 dB, "
            f"not {users}, {antennas} and {ebn0_db}"
        )
    plain = replace(waveform, group_powers=(1.0,))
    if groups == 1:
        return plain
    load = _Load(plain, groups, users / (waveform.slots * groups), antennas * waveform.repeats)
    refusal = f"no power allocation for {users} users in {groups} groups at {ebn0_db:g} dB"
    if load.kept_share(0) <= 0:
        raise NoAllocationError(
            f"{refusal}: cancelling the stronger groups would use up all {waveform.slot_length} samples of a "
            "slot. Use fewer users, or more or longer slots"
        )
    (mean,) = plain.data_powers(ebn0_db)
    powers = [float(f"{power / mean:.{_DIGITS}g}") for power in load.powers_with_mean(mean)]
    if powers != sorted(powers):
        raise NoAllocationError(f"{refusal}: the noise drowns every group. Raise Eb/N0, or use one group")
    if not powers[-1] <= _WIDEST_SPREAD * powers[0]:
        raise NoAllocationError(
            f"{refusal}: the powers would span over 90 dB. Lower Eb/N0, or use fewer groups"
        )
    return replace(waveform, group_powers=tuple(powers))


@dataclass(frozen=True)
class _Load:
    """One slot at unit noise power. Groups count from 0, the weakest, which is decoded last."""

    waveform: Waveform
    groups: int
    group_users: float  # K_0
    antennas: int  # V·M

    def kept_share(self, group: int) -> float:
        """ρ_g: the share of a signal that survives the cancellation of all stronger groups."""
        return 1 - self.group_users * (self.groups - 1 - group) / self.waveform.slot_length

    def powers_with_mean(self, mean: float) -> list[float]:
        """Bisect on the weakest group's power, with which all the others rise."""
        low, high = mean / _WIDEST_SPREAD**2, mean * self.groups
        for _ in range(64):
            middle = math.sqrt(low * high)
            if sum(self._powers_above(middle)) < mean * self.groups:
                low = middle
            else:
                high = middle
        return self._powers_above(low)

    def _powers_above(self, weakest: float) -> list[float]:
        """Each group's P_cg, where the weaker groups count as noise δ_g."""
        sinr = self._sinr(weakest)
        mean_power = self.waveform.slot_energy / self.waveform.slot_length  # ζ
        powers = [weakest]
        for group in range(1, self.groups):
            noise = 1 + mean_power * self.group_users * sum(powers)
            powers.append(noise * self._snr_for(sinr, group))
        return powers

    def _sinr(self, snr: float) -> float:
        """β' of the weakest group at P_c/δ = snr."""
        kept = self.kept_share(0)
        pilot_snr = kept * self._pilot_gain * snr
        return kept * snr * (self.antennas * pilot_snr + 1) / ((self._rivals * snr + 1) * (pilot_snr + 1))

    def _snr_for(self, sinr: float, group: int) -> float:
        """The P_c/δ at which a group has β' = sinr. The paper prints the negative root; this is the other."""
        kept, gain = self.kept_share(group), self._pilot_gain
        square = self._rivals - kept * self.antennas / sinr
        linear = 1 + self._rivals / (gain * kept) - 1 / (gain * sinr)
        constant = 1 / (gain * kept)
        root = math.sqrt(linear**2 - 4 * square * constant)
        return 2 * constant / (root - linear) if linear < 0 else (root + linear) / (-2 * square)

    @property
    def _pilot_gain(self) -> float:
        return self.waveform.pilot_length * self.waveform.pilot_power_ratio

    @property
    def _rivals(self) -> float:
        return max(self.group_users - 1, 0)
