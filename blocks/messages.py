"""Sinks that write messages as JSON Lines, or keep them."""

import contextlib
import os
from pathlib import Path
from typing import TextIO

from blocks.packets import DecodedSlot
from blocks.runtime.block import Packet, Sink
from blocks.simulation import Sent


class _LineSink(Sink):
    """Writes to an open stream, or to a path (`-` is standard output) that is opened only at first use."""

    def __init__(self, target: TextIO | Path | str) -> None:
        self._target = target
        self._stream: TextIO | None = None

    def flush(self) -> None:
        self._write([])

    def close(self) -> None:
        if self._stream is not None and self._stream is not self._target:
            with contextlib.suppress(OSError):  # each write is flushed, so this has been reported already
                self._stream.close()

    def _write(self, lines: list[str]) -> None:
        if self._stream is None:
            self._stream = _opened(self._target)
        if lines:
            self._stream.write("".join(lines))
            self._stream.flush()


def _opened(target: TextIO | Path | str) -> TextIO:
    if not isinstance(target, str | os.PathLike):
        return target
    # Standard output gets a buffer of its own, so that Python can still exit if its reader stalls.
    is_file = str(target) != "-"
    return open(target if is_file else 1, "w", encoding="utf-8", newline="\n", closefd=is_file)


class JsonLinesSink(_LineSink):
    """Writes a line of `frame`, `slot`, `sample`, `payload` and `snr_db` for each decoded message."""

    accepts = (DecodedSlot,)

    def work(self, packet: DecodedSlot) -> None:
        # Written by hand, as hex and numbers need no escapes and json.dumps takes five times as long.
        where = packet.position
        head = f'{{"frame": {where.frame}, "slot": {where.slot}, "sample": {where.sample}, "payload": "'
        messages = zip(packet.payloads, packet.snr_db, strict=True)
        self._write([f'{head}{payload}", "snr_db": {snr_db:.2f}}}\n' for payload, snr_db in messages])


class TruthSink(_LineSink):
    """Writes a line of `frame`, `slot` and `payload` for each message that is sent."""

    accepts = (Sent,)

    def work(self, packet: Sent) -> None:
        sent = packet.transmission
        messages = sorted(zip(sent.slots.tolist(), sent.payloads, strict=True))
        head = f'{{"frame": {sent.frame}, "slot": '
        self._write([f'{head}{slot}, "payload": "{payload}"}}\n' for slot, payload in messages])


class Collector(Sink):
    """Keeps every packet that it is given, for a test or a notebook."""

    accepts = (Packet,)

    def __init__(self) -> None:
        self.packets: list[Packet] = []

    @property
    def payloads(self) -> list[str]:
        """Those of the decoded slots, in stream order."""
        slots = (packet for packet in self.packets if isinstance(packet, DecodedSlot))
        return [payload for slot in slots for payload in slot.payloads]

    def work(self, packet: Packet) -> None:
        self.packets.append(packet)
