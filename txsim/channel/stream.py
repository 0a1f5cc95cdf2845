"""A channel's frames as one unbroken stream."""

from dataclasses import replace

import numpy as np

from txsim._support.arrays import Complexes
from txsim._support.errors import InputError
from txsim.channel.paths import MAX_DELAY
from txsim.channel.propagation import Channel, TimeSpan
from txsim.pulse import DEFAULT_ROLLOFF
from txsim.users import Transmission


class ChannelStream:
    """Takes frames in order, and lets each spill into its neighbours.

    The last samples of a frame wait for the next one, whose early users reach into them.
    """

    def __init__(
        self, channel: Channel, samples_per_symbol: float, rolloff: float = DEFAULT_ROLLOFF, seed: int = 0
    ) -> None:
        if samples_per_symbol % 1:
            raise InputError(f"a channel needs a whole number of samples a symbol, not {samples_per_symbol}")
        self.channel, self.seed = channel, seed
        self._pending = TimeSpan(
            np.zeros((0, channel.antennas), np.complex64), 0, samples_per_symbol, rolloff
        )
        self._frame, self._end = 0, 0  # the next frame, and the symbol at which the last one ended

    def receive(self, transmission: Transmission) -> tuple[int, Complexes]:
        """The samples that this frame completes, with the stream index of the first."""
        channel, earlier = self.channel, self._pending
        self._frame = transmission.frame + 1
        self._end = self._frame * transmission.waveform.frame_length
        rows = round((self._end + channel.spill + MAX_DELAY - earlier.start) * earlier.samples_per_symbol)
        self._pending = replace(earlier, samples=np.zeros((rows, channel.antennas), np.complex64))
        self._pending.add(earlier.start, earlier.samples)
        channel.add_users(self._pending, transmission, self.seed)
        return self._release(self._end - channel.spill, transmission.frame)

    def finish(self) -> tuple[int, Complexes]:
        """The rest of the last frame."""
        return self._release(self._end, self._frame)

    def _release(self, stop: int, frame: int) -> tuple[int, Complexes]:
        pending, stop = self._pending, max(stop, self._pending.start)
        rows = round((stop - pending.start) * pending.samples_per_symbol)
        done = replace(pending, samples=pending.samples[:rows] + self.channel.noise(rows, frame, self.seed))
        self.channel.add_jammer(done, self.seed)
        self._pending = replace(pending, samples=pending.samples[rows:], start=stop)
        return round(done.start * done.samples_per_symbol), done.samples
