"""Keeps a slot that kills workers, as a capture that brings the fault back."""

import itertools
import math
from pathlib import Path

import numpy as np

from blocks.formats import SignalMetadata, write_sigmf
from blocks.runtime.slots import SlotPosition
from rxchain.state import SlotState
from txsim._support.arrays import Complexes
from txsim.pulse import resample
from txsim.waveform import Waveform
from txsim.window import SlotWindow

MAX_SAVED = 100  # an unattended receiver must not fill the disk


def save_slot(
    folder: Path, waveform: Waveform | None, position: SlotPosition, state: SlotState, basis: Complexes | None
) -> str:
    """Write one frame that is silent but for this slot. Returns what happened, for the log."""
    samples = state.received if basis is None else state.received @ basis
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if len(list(folder.glob("*.sigmf-meta"))) >= MAX_SAVED:
            return f"not saved, since {folder} already holds {MAX_SAVED} captures"
        names = (f"frame{position.frame}-slot{position.slot}-{copy}" for copy in itertools.count(1))
        name = next(name for name in names if not any(folder.glob(f"{name}.*")))
        path = folder / f"{name}.sigmf-meta"
        metadata = SignalMetadata(waveform=waveform, frame_start=0)
        if waveform and state.window:
            samples, metadata = _window_as_frame(samples, waveform, position.slot, state.window)
        elif waveform:
            samples = _as_frame(samples, waveform, position.slot)
        write_sigmf(path, samples, metadata=metadata)
    except (OSError, ValueError, IndexError) as error:
        return f"it could not be saved in {folder}: {error}"
    return f"saved as {path}"


def _as_frame(
    received: Complexes, waveform: Waveform, slot: int, step: int = 1, margin: int = 0
) -> Complexes:
    """`received` has `step` rows a symbol, and it and the frame have a margin of symbols at both ends."""
    sub_frames = received.reshape(len(received), waveform.repeats, -1).swapaxes(0, 1)
    frame = np.zeros(((waveform.frame_length + 2 * margin) * step, sub_frames.shape[2]), np.complex64)
    for repeat, rows in enumerate(sub_frames):
        start = (repeat * waveform.slots + slot) * waveform.slot_length * step
        frame[start : start + len(rows)] = rows
    return frame


def _window_as_frame(
    received: Complexes, waveform: Waveform, slot: int, window: SlotWindow
) -> tuple[Complexes, SignalMetadata]:
    step = math.ceil(window.samples_per_symbol)  # a capture has 1 sample a symbol, or at least 2
    if (ratio := window.samples_per_symbol / step) != 1:
        received = resample(received, 0, ratio, round(len(received) / ratio))
    metadata = SignalMetadata(
        waveform=waveform,
        frame_start=window.margin * step,
        samples_per_symbol=step,
        rolloff=window.rolloff,
        user_carrier_offset=window.offsets.carrier,
        user_timing_offset=window.offsets.timing,
    )
    return _as_frame(received, waveform, slot, step, window.margin), metadata
