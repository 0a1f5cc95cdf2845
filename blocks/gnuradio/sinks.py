"""Samples and messages out, on sockets that GNU Radio's sources connect to."""

from pathlib import Path
from typing import Any

import msgpack
import numpy as np

from blocks.formats import pmt
from blocks.gnuradio.outlet import Outlet
from blocks.gnuradio.stream_messages import tag_header
from blocks.messages import MessageFields, payload_bytes
from blocks.packets import DecodedSlot, Samples
from blocks.runtime.block import Sink
from txsim._support.errors import InputError

MESSAGE_VERSION = 1
_VALUES_IN_A_MESSAGE = 1 << 16
_SAMPLE_DEPTH, _MESSAGE_DEPTH = 4, 20_000  # queued for each reader


class _SocketSink(Sink):
    def __init__(self, outlet: Outlet) -> None:
        self._outlet = outlet
        self._unsent = 0

    def interrupt(self) -> None:
        self._outlet.interrupt()

    def close(self) -> None:
        self._outlet.close()


class GnuRadioSink(_SocketSink):
    """Feeds a ZMQ PULL Source of complex vectors, one value for each antenna, and waits for it.

    `tags` must match the source's Pass Tags. With them, each message carries its index in the stream.
    """

    accepts = (Samples,)

    def __init__(self, endpoint: str, *, tags: bool = False, insecure: bool = False) -> None:
        super().__init__(Outlet(endpoint, "push", _SAMPLE_DEPTH, None, insecure))
        self._tags = tags

    def work(self, packet: Samples) -> None:
        step = max(1, _VALUES_IN_A_MESSAGE // packet.samples.shape[1])
        for first in range(0, len(packet.samples), step):
            part = packet.samples[first : first + step]
            header = tag_header(packet.start + first) if self._tags else b""
            if not self._outlet.send(header + part.astype("<c8", copy=False).tobytes()):
                self._unsent += len(part)

    def counters(self) -> dict[str, int]:
        return self._outlet.counters() | {"unsent_samples": self._unsent}


class MessageSocketSink(_SocketSink):
    """Sends each decoded message as one frame: a msgpack map, or a PDU of its bytes and that map."""

    accepts = (DecodedSlot,)

    def __init__(
        self,
        endpoint: str,
        *,
        encoding: str = "msgpack",
        socket: str = "pub",
        keys: Path | None = None,
        insecure: bool = False,
        fields: MessageFields | None = None,
    ) -> None:
        if encoding not in _ENCODERS:
            raise InputError(f"messages are sent as {' or '.join(_ENCODERS)}, not as {encoding!r}")
        super().__init__(Outlet(endpoint, socket, _MESSAGE_DEPTH, keys, insecure))
        self._encode, self._fields = _ENCODERS[encoding], fields or MessageFields()

    def work(self, packet: DecodedSlot) -> None:
        for record in self._fields.records(packet):
            message = {"version": MESSAGE_VERSION} | record
            self._unsent += not self._outlet.send(self._encode(message))

    def counters(self) -> dict[str, int]:
        return self._outlet.counters() | {"unsent_messages": self._unsent}


def _as_pdu(message: dict[str, Any]) -> bytes:
    data = np.frombuffer(payload_bytes(message["payload"]), np.uint8)
    return pmt.serialize(pmt.Pair(message, data))


_ENCODERS = {"msgpack": msgpack.packb, "pdu": _as_pdu}
