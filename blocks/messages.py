"""The fields of a decoded message, and sinks that write messages as JSON Lines or keep them."""

from __future__ import annotations

import contextlib
import json
import os
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from blocks.packets import DecodedSlot
from blocks.runtime.block import Packet, Sink
from blocks.simulation import Sent

if TYPE_CHECKING:
    from blocks.formats import SampleClock


@dataclass(frozen=True, kw_only=True)
class MessageFields:
    """What every output says of a message. A `clock` adds its `time`, and `text` its payload as text."""

    clock: SampleClock | None = None
    text: bool = False

    def records(self, slot: DecodedSlot) -> list[dict[str, Any]]:
        """A dictionary for each of the slot's messages, in plain types."""
        place = self._place(slot)
        records: list[dict[str, Any]] = [
            place | {"payload": payload, "snr_db": float(snr_db)}
            for payload, snr_db in zip(slot.payloads, slot.snr_db, strict=True)
        ]
        for record, (carrier, timing) in zip(records, offsets_of(slot), strict=False):
            record |= {"carrier_offset": float(carrier), "timing_offset": float(timing)}
        for record in records if self.text else ():
            if (text := payload_text(record["payload"])) is not None:
                record["text"] = text
        return records

    def json(self, slot: DecodedSlot) -> list[str]:
        """The same in JSON, rounded. It is written by hand, since json.dumps takes five times as long."""
        if not slot.payloads:
            return []
        place = json.dumps(self._place(slot))[:-1]
        offsets = list(map(_json_offsets, offsets_of(slot))) or [""] * len(slot.payloads)
        texts = list(map(_json_text, slot.payloads)) if self.text else [""] * len(slot.payloads)
        return [
            f'{place}, "payload": "{payload}", "snr_db": {snr_db:.2f}{offset}{text}}}'
            for payload, snr_db, offset, text in zip(slot.payloads, slot.snr_db, offsets, texts, strict=True)
        ]

    def _place(self, slot: DecodedSlot) -> dict[str, Any]:
        position = slot.position
        place = {"frame": int(position.frame), "slot": int(position.slot), "sample": int(position.sample)}
        time = self.clock.iso(place["sample"]) if self.clock else None
        return place | {"time": time} if time else place


def _json_text(payload: str) -> str:
    if (text := payload_text(payload)) is None:
        return ""
    # Anyone can transmit, so text that a terminal might obey is escaped.
    return f', "text": {json.dumps(text, ensure_ascii=not text.isprintable())}'


@lru_cache(maxsize=1)  # synchronous users all have the same
def _json_offsets(offsets: tuple[float, float]) -> str:
    return ', "carrier_offset": {:z.6f}, "timing_offset": {:z.3f}'.format(*offsets)


def offsets_of(slot: DecodedSlot) -> list[tuple[float, float]]:
    """Each message's carrier and timing offset. There are none if a user's block left them out of step."""
    if len(slot.carrier_offsets) == len(slot.timing_offsets) == len(slot.payloads):
        return list(zip(slot.carrier_offsets, slot.timing_offsets, strict=True))
    return []


def payload_bytes(payload: str) -> bytes:
    return bytes.fromhex("0" * (len(payload) % 2) + payload)


def payload_text(payload: str) -> str | None:
    """The UTF-8 text whose bytes, read as one big-endian number, are this payload; or None."""
    try:
        return payload_bytes(payload).lstrip(b"\0").decode()
    except UnicodeError:
        return None


class _LineSink(Sink):
    """Writes to an open stream, or to a path (`-` is standard output) that is opened only at first use."""

    def __init__(self, target: TextIO | Path | str, *, append: bool = False) -> None:
        self._target, self._append = target, append
        self._stream: TextIO | None = None

    def flush(self) -> None:
        self._write([])

    def close(self) -> None:
        if self._stream is not None and self._stream is not self._target:
            with contextlib.suppress(OSError):  # each write is flushed, so this has been reported already
                self._stream.close()

    def _write(self, lines: list[str]) -> None:
        if self._stream is None:
            self._stream = _opened(self._target, self._append)
        if lines:
            self._stream.write("\n".join(lines) + "\n")
            self._stream.flush()


def _opened(target: TextIO | Path | str, append: bool) -> TextIO:
    if not isinstance(target, str | os.PathLike):
        return target
    if str(target) == "-":  # with a buffer of its own, so that Python can still exit if its reader stalls
        return open(1, "w", encoding="utf-8", newline="\n", closefd=False)
    if append:
        _end_last_line(Path(target))
    return open(target, "a" if append else "w", encoding="utf-8", newline="\n")


def _end_last_line(path: Path) -> None:
    """A line that a power cut has left unfinished must not spoil the next one."""
    if path.is_file() and path.stat().st_size:
        with open(path, "a+b") as file:
            file.seek(-1, os.SEEK_END)
            if file.read(1) != b"\n":
                file.write(b"\n")


class JsonLinesSink(_LineSink):
    """Writes a line for each decoded message: where it was, its payload, its SNR and its offsets.

    `append` keeps what the file holds already.
    """

    accepts = (DecodedSlot,)

    def __init__(
        self, target: TextIO | Path | str, *, append: bool = False, fields: MessageFields | None = None
    ) -> None:
        super().__init__(target, append=append)
        self._fields = fields or MessageFields()

    def work(self, packet: DecodedSlot) -> None:
        self._write(self._fields.json(packet))


class TruthSink(_LineSink):
    """Writes a line for each message that is sent: `frame`, `slot`, `payload`, and its offsets if known."""

    accepts = (Sent,)

    def work(self, packet: Sent) -> None:
        sent = packet.transmission
        offsets = [""] * len(sent.payloads)
        if sent.carrier_offsets is not None and sent.timing_offsets is not None:
            pairs = zip(sent.carrier_offsets.tolist(), sent.timing_offsets.tolist(), strict=True)
            offsets = list(map(_json_offsets, pairs))
        messages = sorted(zip(sent.slots.tolist(), sent.payloads, offsets, strict=True))
        head = f'{{"frame": {sent.frame}, "slot": '
        self._write([f'{head}{slot}, "payload": "{payload}"{offset}}}' for slot, payload, offset in messages])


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
