"""Keeps a slot that kills workers, as a capture that brings the fault back."""

import itertools
from pathlib import Path

import numpy as np

from blocks.formats import SignalMetadata, write_sigmf
from blocks.runtime.slots import SlotPosition
from rxchain.state import SlotState
from txsim.waveform import Waveform

MAX_SAVED = 100  # an unattended receiver must not fill the disk


def save_slot(folder: Path, waveform: Waveform | None, position: SlotPosition, state: SlotState) -> str:
    """Write one frame that is silent but for this slot. Returns what happened, for the log."""
    samples = state.received
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if len(list(folder.glob("*.sigmf-meta"))) >= MAX_SAVED:
            return f"not saved, since {folder} already holds {MAX_SAVED} captures"
        names = (f"frame{position.frame}-slot{position.slot}-{copy}" for copy in itertools.count(1))
        name = next(name for name in names if not any(folder.glob(f"{name}.*")))
        path = folder / f"{name}.sigmf-meta"
        frame = _as_frame(samples, waveform, position.slot) if waveform else samples
        write_sigmf(path, frame, metadata=SignalMetadata(waveform=waveform, frame_start=0))
    except (OSError, ValueError, IndexError) as error:
        return f"it could not be saved in {folder}: {error}"
    return f"saved as {path}"


def _as_frame(received: np.ndarray, waveform: Waveform, slot: int) -> np.ndarray:
    sub_frames = received.reshape(waveform.slot_length, waveform.repeats, -1).swapaxes(0, 1)
    frame = np.zeros((waveform.repeats, waveform.slots, *sub_frames.shape[1:]), np.complex64)
    frame[:, slot] = sub_frames
    return frame.reshape(waveform.frame_length, -1)
