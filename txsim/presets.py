"""Named settings: the paper's, by the figure that uses them, and one that is tuned for the joint receiver."""

from dataclasses import dataclass, replace

from txsim.waveform import Waveform


@dataclass(frozen=True)
class Preset:
    """A waveform, with the array and the target that it is meant for."""

    waveform: Waveform
    antennas: int
    target_pupe: float


_LONG = Waveform()
_SHORT = Waveform(pilot_length=32, data_length=128, pilot_power_ratio=1.0, slots=16)
_SINGLE = Waveform(pilot_length=64, pilot_power_ratio=1.0, slots=6, repeats=8)

PRESETS = {
    "long": Preset(_LONG, 50, 0.05),
    "long-scrambled": Preset(replace(_LONG, scramble=True), 50, 0.05),
    "long-wopbe": Preset(replace(_LONG, encode_pilot_bits=False), 50, 0.05),
    "long-msug": Preset(replace(_LONG, pilot_length=64, slots=5), 50, 0.05),
    "long-tuned": Preset(replace(_LONG, data_length=1024, pilot_power_ratio=1.2, slots=2), 50, 0.05),
    "short": Preset(_SHORT, 100, 0.05),
    "short-wopbe": Preset(replace(_SHORT, encode_pilot_bits=False), 100, 0.05),
    "single": Preset(_SINGLE, 1, 0.1),
    "single-dense": Preset(replace(_SINGLE, slots=12, repeats=4), 1, 0.1),
}
