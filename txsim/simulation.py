"""Users and a channel together, with no flowgraph."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from txsim._support.arrays import Complexes
from txsim.channel.impairments import Impairments, Radio
from txsim.channel.paths import MAX_DELAY
from txsim.channel.propagation import Channel, TimeSpan
from txsim.channel.stream import ChannelStream
from txsim.pulse import RESAMPLER_REACH, Pulse, resample
from txsim.users import Population, Transmission
from txsim.waveform import Waveform
from txsim.window import SlotWindow


def simulate_frame(
    waveform: Waveform, population: Population, channel: Channel, frame: int = 0, seed: int = 0
) -> tuple[Transmission, Complexes]:
    """The truth of one frame of the stream that `seed` names, and its samples (frame_length, antennas).

    That is one sample a symbol, which loses some of a user who has its own timing: see `simulate_slots`.
    """
    length = waveform.frame_length
    span = TimeSpan(channel.noise(length, frame, seed), frame * length)
    return _add_frames(span, waveform, population, channel, frame, seed), span.samples


def simulate_slots(
    waveform: Waveform, population: Population, channel: Channel, frame: int = 0, seed: int = 0
) -> tuple[Transmission, Complexes, SlotWindow | None]:
    """One frame's truth, slots (slots, rows, repeats·antennas) and window, for `decode_slot(slot, window=)`.

    Synchronous users have no window. Any others are oversampled, with a margin at each slot's edges.
    """
    if not channel.offsets:
        sent, samples = simulate_frame(waveform, population, channel, frame, seed)
        return sent, split_slots(waveform, samples), None
    window = SlotWindow.of(channel.offsets, Pulse(channel.oversampling()))
    rate, start = window.samples_per_symbol, frame * waveform.frame_length - window.margin
    samples = channel.noise(window.rows(waveform.frame_length), frame, seed)
    if channel.bandwidth() <= rate:
        sent = _add_frames(TimeSpan(samples, start, rate), waveform, population, channel, frame, seed)
    else:  # some users reach outside the window's band, and its filter must cut them
        wide_rate, edge = channel.oversampling(), RESAMPLER_REACH
        rows = (waveform.frame_length + 2 * (window.margin + edge)) * wide_rate
        wide = TimeSpan(np.zeros((rows, channel.antennas), np.complex64), start - edge, wide_rate)
        sent = _add_frames(wide, waveform, population, channel, frame, seed)
        samples += resample(wide.samples, edge * wide_rate, wide_rate / rate, len(samples))
    firsts = range(0, round(waveform.frame_length * rate), round(waveform.slot_length * rate))
    windows = [samples[first : first + window.rows(waveform.slot_length)] for first in firsts]
    return sent, _side_by_side(waveform, np.array(windows), len(windows[0])), window


def simulate_recording(
    transmissions: Iterable[Transmission], channel: Channel, impairments: Impairments, seed: int = 0
) -> Iterator[tuple[int, Complexes]]:
    """Frames 0, 1 and so on as a radio records them: runs (time, antennas), each with its stream index."""
    rate = radio_oversampling(channel, impairments)
    stream = ChannelStream(replace(channel, noisy=False), rate, impairments.rolloff, seed)
    radio = Radio(impairments, channel.antennas, float(channel.noisy), seed, rate)
    for transmission in transmissions:
        yield from radio.record(stream.receive(transmission)[1])
    yield from radio.record(stream.finish()[1])
    yield from radio.finish()


def radio_oversampling(channel: Channel, impairments: Impairments) -> int:
    """The samples a symbol of the stream between a channel and a radio."""
    return 1 if impairments.samples_per_symbol == 1 else channel.oversampling(impairments.rolloff)


def split_slots(waveform: Waveform, samples: Complexes) -> Complexes:
    """A frame as the receiver takes it: (slots, slot_length, repeats·antennas), sub-frame by sub-frame."""
    return _side_by_side(waveform, samples, waveform.slot_length)


def _side_by_side(waveform: Waveform, samples: Complexes, rows: int) -> Complexes:
    parts = samples.reshape(waveform.repeats, waveform.slots, rows, -1)
    return np.ascontiguousarray(parts.transpose(1, 2, 0, 3)).reshape(waveform.slots, rows, -1)


def _add_frames(
    span: TimeSpan, waveform: Waveform, population: Population, channel: Channel, frame: int, seed: int
) -> Transmission:
    """Add a frame and what its neighbours spill into the span, and give the frame's truth."""
    spills = channel.offsets.timing or span.samples_per_symbol != 1
    reach = math.ceil((2 * channel.spill + MAX_DELAY) / waveform.frame_length) if spills else 0
    frames = range(max(frame - reach, 0), frame + reach + 1)
    sent = [
        population.transmit(waveform, number, seed).with_offsets(channel.model.user_offsets, seed)
        for number in frames
    ]
    for transmission in sent:
        channel.add_users(span, transmission, seed)
    channel.add_jammer(span, seed)
    return sent[frames.index(frame)]
