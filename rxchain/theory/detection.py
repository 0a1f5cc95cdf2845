"""How often the Neyman-Pearson detector finds a pilot."""

from scipy.special import gammaincc, gammainccinv

from txsim.waveform import Waveform

FALSE_ALARM = 0.1  # γ


def detection_probability(
    waveform: Waveform, antennas: int, ebn0_db: float, false_alarm: float = FALSE_ALARM
) -> float:
    """P_D = 1 − Γ_2M(Γ_2M⁻¹(1 − γ) / (1 + n_p·P_p/σ²)), for a pilot that one user sends."""
    branches = antennas * waveform.repeats
    threshold = gammainccinv(branches, false_alarm)
    return float(gammaincc(branches, threshold / (1 + pilot_snr(waveform, ebn0_db))))


def pilot_snr(waveform: Waveform, ebn0_db: float) -> float:
    """n_p·P_p/σ², after despreading."""
    return waveform.pilot_length * waveform.pilot_power_ratio * waveform.data_powers(ebn0_db)[0]
