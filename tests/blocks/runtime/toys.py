"""Small blocks with the shape of the real receiver, which start fast and fail on request."""

import os
import signal
import socket
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from blocks.packets import DecodedSlot, Samples, Slot, SlotPosition
from blocks.runtime import Block, Flowgraph, Output, Sink, Source
from rxchain.state import SlotState
from txsim._support.errors import InputError
from txsim.waveform import Waveform

WAVEFORM = Waveform(pilot_length=32, data_length=128, slots=2)
ANTENNAS = 50  # makes a slot larger than the 64 KiB below which pyzmq always copies


class Ramp(Source):
    """Slot k is filled with k. It uses one buffer over and over, as a careless source would."""

    samples = Output(Samples)

    def __init__(self):
        self.given = 0

    def packets(self, frames=None):
        buffer = np.zeros((WAVEFORM.slot_length, ANTENNAS), np.complex64)
        while frames is None or self.given < frames * WAVEFORM.slots:
            buffer[:] = self.given
            self.given += 1
            yield Samples(start=(self.given - 1) * len(buffer), samples=buffer)


class Framer(Block):
    accepts = (Samples,)
    slots = Output(Slot)

    def work(self, packet):
        frame, slot = divmod(packet.start // len(packet.samples), WAVEFORM.slots)
        position = SlotPosition(frame=frame, slot=slot, sample=packet.start, due=packet.due)
        return Slot(position=position, state=SlotState(received=packet.samples))


@dataclass(frozen=True)
class Settings:
    waveform: Waveform = WAVEFORM
    seconds: float = 0.0  # for each slot, at full effort
    fault: str = ""
    at: int = -1  # the slot with the fault
    once: str = ""  # a file that, once it exists, cures the fault


class Step(Block):
    """Adds one to the samples, in place."""

    accepts = (Slot,)
    output = Output(Slot)

    def __init__(self, receiver: Settings):
        self.receiver = receiver

    def work(self, slot):
        settings, state = self.receiver, slot.state
        if state.rounds == 0:
            time.sleep(settings.seconds * (0.5 + 0.5 * state.effort))
        state.received += 1
        if number(slot) == settings.at and not (settings.once and Path(settings.once).exists()):
            if settings.once:
                Path(settings.once).touch()
            FAULTS[settings.fault](slot)
        return slot


class Finish(Block):
    """Slot k takes 1 + k mod 4 rounds, so that slots overtake each other."""

    accepts = (Slot,)
    residual = Output(Slot)
    messages = Output(DecodedSlot)

    def work(self, slot):
        state = slot.state
        state.rounds += 1
        if state.rounds <= number(slot) % 4:
            return slot
        payload = f"{round(float(state.received.real.astype(float).mean())):x}"
        return DecodedSlot(
            position=slot.position,
            payloads=[payload],
            snr_db=[0.0],
            rounds=state.rounds,
            refused=number(slot) % 2,
        )


class Collect(Sink):
    accepts = (DecodedSlot,)

    def __init__(self):
        self.slots = []
        self.events = []

    def work(self, packet):
        self.slots.append(packet)

    def flush(self):
        self.events.append("flush")

    def close(self):
        self.events.append("close")

    @property
    def lines(self):
        return [(number(slot), slot.dropped or slot.payloads[0]) for slot in self.slots]


def _raise(error):
    raise error


FAULTS = {
    "exception": lambda slot: 1 / 0,
    "input": lambda slot: _raise(InputError("the antennas are upside down")),
    "unsendable": lambda slot: setattr(slot.position, "sample", object()),
    "die": lambda slot: os.kill(os.getpid(), signal.SIGKILL),
    "hang": lambda slot: time.sleep(1000),
}


def number(packet):
    return packet.position.frame * WAVEFORM.slots + packet.position.slot


def expected(count):
    return [(k, f"{k + 1 + k % 4:x}") for k in range(count)]


def toy_graph(*before, source=None, sink=None, **settings):
    """source → before → framer → step ⇄ finish → sink. Returns the graph and its sink."""
    graph, sink = Flowgraph(), sink or Collect()
    step, finish = Step(Settings(**settings)), Finish()
    graph.connect(source or Ramp(), *before, Framer(), step, finish, sink)
    graph.connect(finish.residual, step)
    return graph, sink


def wait_until(condition, seconds=90):
    """The limit is only for a test that has already failed, so it is long enough for a loaded machine."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)
    return result


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
