"""One radio's receive channels: their settings, and their stream."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from ctypes import byref, c_int, c_longlong, c_size_t, c_void_p
from typing import NamedTuple

import numpy as np

from blocks.soapy import library
from blocks.soapy.library import HAS_TIME, RX, RadioError, call
from txsim._support.arrays import Complexes
from txsim._support.errors import InputError
from txsim._support.text import counted

_READ_SECONDS = 0.01
_TIMEOUT_US = 100_000
_START_DELAY_NS = 200_000_000  # for a timed command to reach the radio


class Reading(NamedTuple):
    """The outcome of one read. After a timeout or an overflow it has no samples."""

    samples: Complexes  # (time, channels)
    time_ns: int | None = None  # of the first sample, by the radio's clock
    overflow: bool = False


class SoapyDevice:
    """An open radio. `sample_rate`, `frequency` and `gain` are what it really set."""

    def __init__(
        self,
        arguments: str,
        sample_rate: float,
        frequency: float,
        gain: float | None,
        channels: Sequence[int],
    ) -> None:
        self.channels = tuple(channels)
        with contextlib.ExitStack() as opened:
            self._device = _make(arguments)
            opened.callback(_release, "unmake", self._device)
            self._check_channels()
            self.sample_rate = self._set_sample_rate(sample_rate)
            self.frequency = self._set_frequency(frequency)
            self.gain = self._set_gain(gain)
            with _refusing(f"stream {counted(len(channels), 'channel')}", "--channels"):
                numbers = (c_size_t * len(channels))(*channels)
                self._stream = call("setupStream", self._device, RX, b"CF32", numbers, len(channels), None)
            opened.callback(_release, "closeStream", self._device, self._stream)
            self._opened = opened.pop_all()
        self._buffer = np.empty((len(channels), math.ceil(self.sample_rate * _READ_SECONDS)), np.complex64)
        self._rows = (c_void_p * len(channels))(*(row.ctypes.data for row in self._buffer))

    def start(self) -> None:
        """Several channels start at one time of the radio's clock. A USRP refuses any other start."""
        status = library.NOT_SUPPORTED
        if len(self.channels) > 1 and call("hasHardwareTime", self._device, b""):
            soon = call("getHardwareTime", self._device, b"") + _START_DELAY_NS
            status = call("activateStream", self._device, self._stream, HAS_TIME, soon, 0)
        if status == library.NOT_SUPPORTED:
            status = call("activateStream", self._device, self._stream, 0, 0, 0)
        if status:
            raise RadioError(f"its stream did not start ({library.status_name(status)})")
        self._opened.callback(_release, "deactivateStream", self._device, self._stream, 0, 0)

    def read(self) -> Reading:
        """Wait up to 0.1 s for samples. A driver may give any number of them."""
        flags, time_ns, room = c_int(0), c_longlong(0), self._buffer.shape[1]
        count = call(
            "readStream",
            self._device,
            self._stream,
            self._rows,
            room,
            byref(flags),
            byref(time_ns),
            _TIMEOUT_US,
        )
        overflow = count in (library.OVERFLOW, library.CORRUPTION)
        if count < 0 and count != library.TIMEOUT and not overflow:
            raise RadioError(f"its stream broke off ({library.status_name(count)})")
        samples = self._buffer[:, : max(count, 0)].T.copy()
        return Reading(samples, time_ns.value if flags.value & HAS_TIME else None, overflow)

    def close(self) -> None:
        self._opened.close()

    def _check_channels(self) -> None:
        available = call("getNumChannels", self._device, RX)
        if max(self.channels) >= available:
            raise InputError(
                f"the radio has {counted(available, 'receive channel')}, numbered from 0, and so no channel "
                f"{max(self.channels)}: list the ones to use, as in --channels 0,1"
            )

    def _set_sample_rate(self, wanted: float) -> float:
        with _refusing(f"take {wanted:,.0f} samples a second", "--sample-rate"):
            for channel in self.channels:
                call("setSampleRate", self._device, RX, channel, wanted)
            rates = {call("getSampleRate", self._device, RX, channel) for channel in self.channels}
            if len(rates) > 1 or not 0 < min(rates) < math.inf:
                raise RadioError(f"it reports {' and '.join(f'{rate:,.0f}' for rate in sorted(rates))}")
        return rates.pop()

    def _set_frequency(self, wanted: float) -> float:
        with _refusing(f"tune to {wanted / 1e6:g} MHz", "--frequency"):
            for channel in self.channels:
                call("setFrequency", self._device, RX, channel, wanted, None)
            return call("getFrequency", self._device, RX, self.channels[0])

    def _set_gain(self, wanted: float | None) -> float:
        with _refusing("set its gain", "--gain"):
            for channel in self.channels if wanted is not None else ():
                if call("hasGainMode", self._device, RX, channel):
                    call("setGainMode", self._device, RX, channel, False)
                call("setGain", self._device, RX, channel, wanted)
            return call("getGain", self._device, RX, self.channels[0])


def _make(arguments: str) -> int:
    try:
        return call("makeStrArgs", arguments.encode(errors="surrogateescape"))
    except RadioError as error:
        raise InputError(
            f"SoapySDR cannot open the radio {arguments!r} ({error}). Check that its driver is installed "
            "(such as soapysdr-module-rtlsdr), that it is plugged in and free, and that you may use it: "
            "`SoapySDRUtil --info` lists the drivers, and `SoapySDRUtil --find` the radios"
        ) from None


@contextlib.contextmanager
def _refusing(action: str, option: str) -> Iterator[None]:
    try:
        yield
    except RadioError as error:
        raise InputError(
            f"the radio cannot {action} ({error}): change {option}. `SoapySDRUtil --probe` lists its limits"
        ) from None


def _release(name: str, *arguments: int) -> None:
    with contextlib.suppress(RadioError):  # a radio that was unplugged cannot be shut down
        call(name, *arguments)
