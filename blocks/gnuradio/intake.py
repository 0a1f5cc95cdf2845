"""One connection's messages as runs of samples, each with its offset in the sender's stream."""

from collections.abc import Callable, Sequence

import numpy as np

from blocks.formats.reading.limits import MAX_MESSAGE_BYTES, MAX_STREAM_INDEX
from blocks.formats.reading.plausibility import PROBE_BYTES, doubt_about
from blocks.formats.reading.sample_formats import SampleFormat
from blocks.gnuradio.stream_messages import MessageError, StreamMessage, Tag, parse_message
from blocks.gnuradio.zmtp import MAX_FRAMES
from txsim._support.arrays import Complexes
from txsim._support.text import counted

_AGREEING_PAIRS = 3  # of messages, which must agree on another item size before it is mentioned


class Intake:
    """Learns from the first good message whether the sender passes tags and, if none was given, its key."""

    def __init__(
        self,
        sample_format: SampleFormat,
        antennas: int,
        key: bytes | None,
        publisher: bool,
        warn: Callable[[str, str], None],
    ) -> None:
        self._format, self._antennas, self._key, self._warn = sample_format, antennas, key, warn
        self._item_size = sample_format.size * antennas
        self._key_settled = key is not None or not publisher  # only a PUB Sink has keys
        self._tagged = False
        self._next = 0
        self._previous = (0, 0)  # the offset and size of the last message with tags
        self._other_size, self._agreeing = 0, 0
        self._probed = False

    def take(self, frames: list[memoryview]) -> tuple[int, Complexes, Sequence[Tag]]:
        """The offset, the samples and their tags, or MessageError."""
        if not frames:
            raise MessageError(
                f"it is over the limit of {MAX_MESSAGE_BYTES >> 20} MiB or {MAX_FRAMES} frames"
            )
        message = parse_message(frames, self._item_size, tagged=self._tagged)
        # A subscription is by prefix, so that ant1 also brings ant10.
        if self._key_settled and message.key != self._key:
            raise MessageError(f"its key is {message.key!r:.40}, not {self._key!r:.40}: check --key")
        self._compare_offsets(message)
        if not message.items or len(message.items) % self._item_size:
            raise MessageError(
                f"its {len(message.items):,} bytes are not whole {self._format.name} samples of "
                f"{counted(self._antennas, 'antenna')}: make --antennas and --format match the sink"
            )
        start = self._next if message.offset is None else message.offset
        if start > MAX_STREAM_INDEX:
            raise MessageError(f"its offset, {start}, is beyond any stream's")
        self._probe(message.items)
        self._key, self._key_settled, self._tagged = message.key, True, message.offset is not None
        # After a tag header the samples lie at an odd address.
        data = np.frombuffer(message.items, np.uint8)
        samples = self._format.decode(data.copy() if self._tagged else data, self._antennas)
        self._next = start + len(samples)
        return start, samples, message.tags

    def _probe(self, items: memoryview) -> None:
        if not self._probed and (doubt := doubt_about(bytes(items[:PROBE_BYTES]), self._format)):
            self._warn("format", f"the stream {doubt.text}: check --format against the sink's type")
        self._probed = True

    def _compare_offsets(self, message: StreamMessage) -> None:
        """Offsets count the sender's items, so they show its vector length even when ours divides it."""
        if message.offset is None:
            return
        (offset, size), self._previous = self._previous, (message.offset, len(message.items))
        items = message.offset - offset
        item_size = size // items if items > 0 and size % (items * self._format.size) == 0 else 0
        self._agreeing = self._agreeing + 1 if item_size == self._other_size else 1
        self._other_size = item_size
        if self._agreeing == _AGREEING_PAIRS and item_size not in (0, self._item_size):
            self._warn(
                "antennas",
                f"the offsets fit {counted(item_size // self._format.size, 'antenna')}, "
                f"not {self._antennas}: "
                "correct --antennas or --format, and let nothing else pull from the sink",
            )
