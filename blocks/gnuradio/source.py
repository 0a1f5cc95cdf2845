"""A live stream from GNU Radio."""

import logging
import math
import time
from collections.abc import Iterator

from blocks.formats.reading.limits import check_antennas
from blocks.formats.reading.sample_formats import SampleFormat
from blocks.gnuradio.dialling import Dialler
from blocks.gnuradio.intake import Intake
from blocks.gnuradio.radio_tags import RadioTags
from blocks.gnuradio.stream_messages import MessageError
from blocks.gnuradio.zmtp import Connection, ProtocolError, WrongSocket
from blocks.packets import Samples
from blocks.runtime.block import Output, Source
from blocks.runtime.transport.sockets import TICK
from txsim._support.errors import InputError

_PATIENCE = 5.0  # seconds without a first sample, after which the user is told
_WARNING_INTERVAL = 60.0  # seconds between warnings on one topic

log = logging.getLogger(__name__)


class GnuRadioSource(Source):
    """Connects to a ZMQ PUSH Sink or PUB Sink whose vector length is the number of antennas.

    With tags, losses show as jumps in `start`: it is the sender's own offset, plus what `rx_time` tags say
    that its radio lost. `sample_rate` overrides their `rx_rate`, and `clock` tells each sample's time.

    A sender that goes away is called again, and a bad message is counted and passed over.
    The stream ends only after `idle_timeout` seconds without samples, once some have come.
    A `lossless` source makes a PUSH sender wait for the receiver.
    A run of so many frames needs `frame_length`, in samples, and takes `offset` samples more.
    """

    samples = Output(Samples)

    def __init__(
        self,
        endpoint: str,
        antennas: int,
        *,
        format: str = "cf32",
        key: str | None = None,
        lossless: bool = False,
        idle_timeout: float | None = None,
        offset: int = 0,
        frame_length: float | None = None,
        sample_rate: float | None = None,
    ) -> None:
        check_antennas(antennas, endpoint)
        if idle_timeout is not None and not idle_timeout > 0:
            raise InputError(f"the idle timeout must be a positive number of seconds, not {idle_timeout}")
        self._dialler, self._format = Dialler(endpoint), SampleFormat.named(format)
        self.endpoint, self.antennas, self.live = self._dialler.endpoint, antennas, not lossless
        self._key = key.encode(errors="surrogateescape") if key else None
        self._idle_timeout = idle_timeout or math.inf
        self._offset, self._frame_length = offset, frame_length
        self._counters = {"samples_read": 0, "refused_messages": 0, "connections": 0}
        self._warned: dict[str, float] = {}
        self._tags = RadioTags(sample_rate, self._warn)
        self.clock, self.frequency_at = self._tags.clock, self._tags.frequency_at

    def packets(self, frames: int | None = None) -> Iterator[Samples | None]:
        if frames is not None and self._frame_length is None:
            raise InputError("to take a number of frames, give the GnuRadioSource a frame_length")
        left = None if frames is None else self._offset + math.ceil(frames * (self._frame_length or 0))
        heard = time.monotonic()
        for packet in self._keep_calling():
            quiet = time.monotonic() - heard
            if packet is not None:
                heard = packet.due
                if left is not None:
                    packet.samples = packet.samples[:left]
                    left -= len(packet.samples)
                self._counters["samples_read"] += len(packet.samples)
            elif self._counters["samples_read"]:
                if quiet > self._idle_timeout:
                    return
            elif quiet > _PATIENCE:
                self._warn(
                    "silence", "no samples yet: start the flowgraph, and check its sink's address and key"
                )
            yield packet
            if left == 0:
                return

    def counters(self) -> dict[str, int]:
        return self._counters | dict(self._tags.events)

    def _keep_calling(self) -> Iterator[Samples | None]:
        while True:
            connections = self._counters["connections"]
            try:
                yield from self._one_connection()
            except ProtocolError as error:
                if isinstance(error, WrongSocket) and not connections:
                    raise InputError(
                        f"cannot listen to {self.endpoint}, as {error}: use a ZMQ PUSH Sink or PUB Sink"
                    ) from None
                self._refuse(f"hung up on the sender, as {error}")
            except OSError:
                if self._counters["connections"] > connections:
                    log.info("%s: the sender has gone; waiting for it to return", self.endpoint)
            time.sleep(TICK)
            yield None

    def _one_connection(self) -> Iterator[Samples | None]:
        with (yield from self._dialler.connect()) as stream:
            connection = Connection(stream)
            kind = yield from connection.shake_hands(self._key or b"")
            self._counters["connections"] += 1
            log.info("%s: connected to a %s socket", self.endpoint, kind)
            intake = Intake(self._format, self.antennas, self._key, kind != "PUSH", self._warn)
            for frames in connection.messages():
                yield from [None] if frames is None else self._runs(intake, frames)

    def _runs(self, intake: Intake, frames: list[memoryview]) -> Iterator[Samples | None]:
        try:
            message = intake.take(frames)
        except MessageError as error:
            self._refuse(f"refused a message, as {error}")
            yield None
            return
        for start, samples in self._tags.place(*message):
            yield Samples(start=start, samples=samples, due=time.monotonic())

    def _refuse(self, text: str) -> None:
        self._counters["refused_messages"] += 1
        self._warn("refusal", text)

    def _warn(self, topic: str, text: str) -> None:
        if time.monotonic() >= self._warned.get(topic, -math.inf) + _WARNING_INTERVAL:
            self._warned[topic] = time.monotonic()
            log.warning("%s: %s", self.endpoint, text)
