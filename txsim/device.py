"""One device's clean signal, for a radio to send."""

from collections.abc import Iterable, Iterator

import numpy as np

from txsim._support.arrays import Complexes
from txsim.channel.impairments import Impairments, Radio
from txsim.encoder import encode
from txsim.pulse import Pulse
from txsim.users import Transmission
from txsim.whitening import messages_of

PEAK = 0.95  # of the magnitude, where full scale is 1
_LIMIT = 0.99  # the largest value in 8 bits is 127/128


class Device:
    """Encodes frames, shapes their pulses and moves them to `carrier`, a fraction of the symbol rate."""

    def __init__(self, pulse: Pulse, carrier: float = 0.0) -> None:
        self._settings = Impairments(**vars(pulse), carrier_offset=carrier)
        self._radio = Radio(self._settings, antennas=1, noise_power=0)
        self._gain = 1.0

    def calibrate(self, transmissions: Iterable[Transmission]) -> None:
        """Set the gain so that these frames peak at `PEAK`. A higher peak in another frame is limited."""
        radio = Radio(self._settings, antennas=1, noise_power=0)
        peaks = [abs(run).max() for sent in transmissions for _, run in radio.record(_symbols(sent))]
        self._gain = PEAK / float(max(peaks + [abs(run).max() for _, run in radio.finish()]))

    def send(self, transmission: Transmission) -> Iterator[tuple[int, Complexes]]:
        """Take the next frame, and yield each finished run (time, 1) with its stream index."""
        return self._scaled(self._radio.record(_symbols(transmission)))

    def finish(self) -> Iterator[tuple[int, Complexes]]:
        """Yield the rest of the last frame."""
        return self._scaled(self._radio.finish())

    def _scaled(self, runs: Iterable[tuple[int, Complexes]]) -> Iterator[tuple[int, Complexes]]:
        for start, samples in runs:
            yield start, samples / np.maximum(1 / self._gain, abs(samples) / _LIMIT)


def _symbols(sent: Transmission) -> Complexes:
    """A frame (frame_length, 1) that is silent outside its users' slots."""
    waveform = sent.waveform
    signals = encode(waveform, messages_of(waveform, sent.payloads), sent.groups)
    amplitudes = np.sqrt(waveform.group_powers, dtype=np.float32)[sent.groups, None]
    sub_frame = np.zeros((waveform.slots, waveform.slot_length), np.complex64)
    np.add.at(sub_frame, sent.slots, signals * amplitudes)
    return np.tile(sub_frame.reshape(-1, 1), (waveform.repeats, 1))
