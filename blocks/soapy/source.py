"""A live stream from a radio."""

import logging
import math
import queue
import threading
import time
from collections.abc import Iterator, Sequence

import numpy as np

from blocks.formats import SampleClock
from blocks.packets import Samples
from blocks.runtime import Output, Source
from blocks.soapy.device import Reading, SoapyDevice
from blocks.soapy.library import RadioError
from txsim._support.errors import InputError

_MAX_BACKLOG_BYTES = 128 << 20
_MAX_PACKET_BYTES = 4 << 20
_IDLE_WAIT = 0.1  # seconds
_PATIENCE = 5.0  # seconds without samples, after which the user is told
_MAX_UNEXPLAINED_JUMP = 60.0  # seconds beyond what the host has seen pass; more means that the clock was set

log = logging.getLogger(__name__)


class SoapySource(Source):
    """Receives from the radio that SoapySDR's `arguments` name, with one antenna for each channel.

        radio = SoapySource("driver=rtlsdr", sample_rate=1e6, frequency=868e6, gain=30)

    The attributes `sample_rate` and `frequency` (Hz) and `gain` (dB) are what the radio really set. `start`
    follows the radio's timestamps, so that overflows show as gaps. The stream ends only after `idle_timeout`
    seconds without samples. A run of so many frames needs `frame_length`, and takes `offset` samples more.
    """

    samples = Output(Samples)

    def __init__(
        self,
        arguments: str,
        *,
        sample_rate: float,
        frequency: float,
        gain: float | None = None,
        channels: Sequence[int] = (0,),
        lossless: bool = False,
        idle_timeout: float | None = None,
        offset: int = 0,
        frame_length: float | None = None,
    ) -> None:
        if not channels or min(channels) < 0 or len(set(channels)) < len(channels):
            raise InputError(f"the channels must be different numbers from 0, not {list(channels)}")
        if gain is not None and not math.isfinite(gain):
            raise InputError(f"the gain must be a number of decibels, not {gain}")
        if idle_timeout is not None and not idle_timeout > 0:
            raise InputError(f"the idle timeout must be a positive number of seconds, not {idle_timeout}")
        self._device = device = SoapyDevice(arguments, sample_rate, frequency, gain, channels)
        self.sample_rate, self.frequency, self.gain = device.sample_rate, device.frequency, device.gain
        self.antennas, self.live = len(channels), not lossless
        self.offset, self.frame_length = offset, frame_length
        self.clock = SampleClock(self.sample_rate)
        self.warnings = _differences(sample_rate, frequency, gain, device)
        self._idle_timeout = idle_timeout or math.inf
        self._thread = _RadioThread(device, self.clock)
        self._taken = 0

    def __str__(self) -> str:
        return (
            f"{self.frequency / 1e6:.9g} MHz, {self.sample_rate:,.10g} samples/s, gain {self.gain:g} dB, "
            f"channel{'s' * (self.antennas > 1)} {','.join(map(str, self._device.channels))}"
        )

    def packets(self, frames: int | None = None) -> Iterator[Samples | None]:
        if frames is not None and self.frame_length is None:
            raise InputError("to take a number of frames, give the SoapySource a frame_length")
        wanted = math.inf if frames is None else self.offset + math.ceil(frames * (self.frame_length or 0))
        self._thread.start()
        log.info("the radio is receiving: %s", self)
        heard, told = time.monotonic(), False
        while self._taken < wanted:
            if packet := self._thread.take():
                packet.samples = packet.samples[: int(min(len(packet.samples), wanted - self._taken))]
                self._taken += len(packet.samples)
                heard, told = packet.due, False
            elif (quiet := time.monotonic() - heard) > self._idle_timeout:
                return
            elif quiet > _PATIENCE and not told:
                told = True
                log.warning("the radio gives no samples: check its cable and its power")
            yield packet

    def close(self) -> None:
        if self._thread.stop():
            self._device.close()

    def counters(self) -> dict[str, int]:
        return {"samples_read": self._taken} | self._thread.counters


class _RadioThread(threading.Thread):
    """Empties the driver's small buffer on time, even while the front end is busy with a search."""

    def __init__(self, device: SoapyDevice, clock: SampleClock) -> None:
        super().__init__(name="radio", daemon=True)
        self.counters = {"overflows": 0, "untimed_overflows": 0}
        self._device, self._clock = device, clock
        self._backlog: queue.SimpleQueue[Samples | Exception] = queue.SimpleQueue()
        self._bytes_in = self._bytes_out = 0  # each has one thread that writes it
        self._held: Samples | Exception | None = None
        self._stopped = threading.Event()
        self._next = 0  # the index that follows the last sample
        self._last_stamp: tuple[int, int, float] | None = None  # an index, and its radio and host times

    def run(self) -> None:
        try:
            self._device.start()
            overflowed = False
            while not self._stopped.is_set():
                reading = self._device.read()
                overflowed |= reading.overflow
                if len(reading.samples):
                    self._keep(reading, overflowed)
                    overflowed = False
                elif not reading.overflow:
                    self._stopped.wait(0.001)  # some drivers time out at once
        except RadioError as error:
            self._backlog.put(RadioError(f"the radio failed: {error}. Check its cable and its power"))
        except Exception as error:
            self._backlog.put(error)

    def take(self) -> Samples | None:
        """The samples that wait, as far as the next gap; or None, if 0.1 s bring none."""
        try:
            first, self._held = self._held or self._backlog.get(timeout=_IDLE_WAIT), None
        except queue.Empty:
            return None
        if isinstance(first, Exception):
            raise first
        runs, size = [first], first.samples.nbytes
        while size < _MAX_PACKET_BYTES and not self._backlog.empty():
            run = self._backlog.get()
            if isinstance(run, Exception) or run.start != runs[-1].start + len(runs[-1].samples):
                self._held = run
                break
            runs.append(run)
            size += run.samples.nbytes
        self._bytes_out += size
        return Samples(
            start=first.start, samples=np.concatenate([run.samples for run in runs]), due=runs[-1].due
        )

    def stop(self) -> bool:
        """False if the thread is stuck in the driver, which must then be left open."""
        self._stopped.set()
        if self.is_alive():
            self.join(5 * _IDLE_WAIT)
        return not self.is_alive()

    def _keep(self, reading: Reading, overflowed: bool) -> None:
        now = time.monotonic()
        lost = self._lost_before(reading, now)
        if overflowed or lost:  # some drivers lose samples with no word
            self.counters["overflows"] += 1
            self.counters["untimed_overflows"] += lost is None
        start = self._next + (lost or 0)
        self._next = start + len(reading.samples)
        if reading.time_ns is not None:
            if lost != 0:
                self._clock.stamp(start, reading.time_ns)
            self._last_stamp = start, reading.time_ns, now
        self._clock.arrived(start, len(reading.samples))
        # What finds no room leaves a gap in `start`, which the front end counts.
        if self._bytes_in - self._bytes_out < _MAX_BACKLOG_BYTES:
            self._bytes_in += reading.samples.nbytes
            self._backlog.put(Samples(start=start, samples=reading.samples, due=now))

    def _lost_before(self, reading: Reading, now: float) -> int | None:
        """The samples lost since the last read, or None if the timestamps cannot tell."""
        if reading.time_ns is None or self._last_stamp is None:
            return None
        index, time_ns, host_time = self._last_stamp
        seconds = (reading.time_ns - time_ns) / 1e9
        lost = index + round(seconds * self._device.sample_rate) - self._next
        return lost if lost >= 0 and seconds < now - host_time + _MAX_UNEXPLAINED_JUMP else None


def _differences(sample_rate: float, frequency: float, gain: float | None, device: SoapyDevice) -> list[str]:
    """Warnings for the settings that the radio has changed by more than its steps."""
    settings = [
        ("sample rate", sample_rate, device.sample_rate, "Hz", 1e-6 * sample_rate),
        ("frequency", frequency, device.frequency, "Hz", 1e-6 * frequency),
        ("gain", device.gain if gain is None else gain, device.gain, "dB", 3),
    ]
    return [
        f"The radio set its {name} to {got:,.10g} {unit}, and not to {wanted:,.10g} {unit}."
        for name, wanted, got, unit, step in settings
        if abs(got - wanted) > step
    ]
