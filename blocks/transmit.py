"""The blocks that turn a device's payloads into samples for its radio."""

from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from blocks.formats.writing import RawWriter
from blocks.packets import Samples
from blocks.runtime.block import Block, Output, Sink
from blocks.simulation import Sent
from txsim.device import Device


class Modulator(Block):
    """Sent → Samples: one device's clean signal, with no fading and no noise."""

    accepts = (Sent,)
    samples = Output(Samples)

    def __init__(self, device: Device) -> None:
        self.device = device

    def work(self, packet: Sent) -> Iterator[Samples]:
        return (Samples(start=start, samples=run) for start, run in self.device.send(packet.transmission))

    def flush(self) -> Iterator[Samples]:
        return (Samples(start=start, samples=run) for start, run in self.device.finish())


class RawSink(Sink):
    """Writes samples with no header, as cf32, ci16 or ci8. Full scale is 1."""

    accepts = (Samples,)

    def __init__(self, target: Path | BinaryIO, *, format: str = "cf32") -> None:
        self._writer = RawWriter(target, format=format)

    def work(self, packet: Samples) -> None:
        self._writer.write(packet.samples)

    def close(self) -> None:
        self._writer.close()
