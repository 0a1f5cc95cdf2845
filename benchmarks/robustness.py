"""The joint receiver on hard channels, on imperfect users, and on nothing at all.

Run `python -m benchmarks.robustness [channels|false|noise|limits|misfits]`. Results are seeded.
"""

import sys
from dataclasses import replace

import numpy as np

from blocks.runtime.process.tuning import real_time
from rxchain import JointReceiver
from txsim import (
    PRESETS,
    Channel,
    ChannelModel,
    Impairments,
    Population,
    Score,
    SlotWindow,
    Waveform,
    simulate_frame,
    simulate_slots,
    split_slots,
)
from txsim._support.arrays import Complexes
from txsim.channel.noise import complex_normal
from txsim.pulse import Pulse
from txsim.simulation import simulate_recording
from txsim.window import USUAL_OFFSETS

HARD_CHANNELS = [
    (Population(100), 50, -12.0, ChannelModel()),
    (Population(100), 50, -12.0, ChannelModel(power_spread_db=30)),
    (Population(100), 50, -10.5, ChannelModel(correlation=0.7)),
    (Population(12), 4, 3.0, ChannelModel()),
    (Population(100, payloads="counters"), 50, -12.0, ChannelModel()),
    (Population(100), 50, -12.0, ChannelModel(rician_k=1)),
    (Population(100), 50, -12.0, ChannelModel(jammer_db=30, jammer_frequency=0.1234)),
]
ONE_DB_ABOVE_THRESHOLD = [
    ("long", 100, -12.05),
    ("long", 500, -11.1),
    ("short", 400, -13.05),
    ("single", 200, 5.05),
]
DEVICES = {"user_carrier_offset": USUAL_OFFSETS.carrier, "user_timing_offset": USUAL_OFFSETS.timing}
IMPERFECTIONS = {
    "doppler": (2e-4, 4e-4, 6e-4),
    "delay_spread": (0.25, 0.5, 1.0),
    "user_carrier_offset": (1e-4, 2e-4, 3e-4),
    "user_timing_offset": (0.2, 0.3, 0.4),
}
FAULTS: dict[str, dict[str, float]] = {
    "carrier": {"user_carrier_offset": 0.03},
    "timing": {"user_timing_offset": 30},
    "both": {"user_carrier_offset": 0.006, "user_timing_offset": 12},
    "doppler": {"doppler": 0.002},
    "gap": {},
    "unmarked gap": {},
    "late antennas": {},
}
MARGIN = 64  # symbols before a slot with a fault


def measure(
    preset: str, population: Population, channel: Channel, frames: int, windows: bool = True
) -> Score:
    waveform, score = PRESETS[preset].waveform, Score()
    receiver = JointReceiver(waveform)
    for frame in range(frames):
        sent, slots, window = simulate_slots(waveform, population, channel, frame, seed=7)
        if window and not windows:
            slots, window = map(window.symbols, slots), None
        results = [receiver.decode_slot(slot, window=window) for slot in slots]
        score.add_frame(sent.payloads, [payload for result in results for payload in result.payloads])
    return score


def channels() -> None:
    plain = vars(ChannelModel())
    for population, antennas, ebn0_db, model in HARD_CHANNELS:
        channel = Channel(antennas=antennas, ebn0_db=ebn0_db, model=model)
        changes = {name: value for name, value in vars(model).items() if value != plain[name]}
        score = measure("long", population, channel, -(-10_000 // population.count))
        load = f"{population.count} users ({population.payloads}), {antennas} antennas, {ebn0_db} dB"
        print(f"{load} {changes}: {score}")


def false() -> None:
    for preset, users, ebn0_db in ONE_DB_ABOVE_THRESHOLD:
        channel = Channel(antennas=PRESETS[preset].antennas, ebn0_db=ebn0_db)
        score = measure(preset, Population(users), channel, 50_000 // users)
        print(f"{preset}, {users} users, {ebn0_db} dB: {score}")


def noise(frames: int = 1000) -> None:
    """A tone's level is drawn anew for each frame, from 30 dB below the noise to 50 above."""
    waveform, random = PRESETS["long"].waveform, np.random.default_rng(7)
    receiver = JointReceiver(waveform)
    for name, highest_frequency in {"alone": None, "with DC": 0.0, "with a tone": 0.5}.items():
        results = []
        for frame in range(frames):
            model = ChannelModel()
            if highest_frequency is not None:
                frequency = highest_frequency * random.uniform(-1, 1)
                model = replace(model, jammer_db=random.uniform(-30, 50), jammer_frequency=frequency)
            _, samples = simulate_frame(
                waveform, Population(0), Channel(antennas=50, ebn0_db=0, model=model), frame
            )
            results += map(receiver.decode_slot, split_slots(waveform, samples))
        messages, decodes = sum(len(each.payloads) for each in results), sum(each.decodes for each in results)
        print(f"noise {name}: {messages} messages in {frames} frames; {decodes / frames:.1f} decodes a frame")


def limits() -> None:
    """Imperfect users: to a receiver that takes them to be synchronous, and to one that is told a range."""
    for name, values in IMPERFECTIONS.items():
        for value in values:
            model = ChannelModel(**{name: value})
            plain, searching = (
                Channel(antennas=50, ebn0_db=-11, model=each) for each in (model, replace(model, **DEVICES))
            )
            pupes = [measure("long", Population(100), plain, 10, windows=False).pupe]
            if name not in DEVICES:
                pupes.append(measure("long", Population(100), searching, 10).pupe)
            print(f"{name} {value:g}: PUPE", *(f"{pupe:.3f}" for pupe in pupes), flush=True)


def misfit_slot(
    fault: str, antennas: int, users: int, frame: int
) -> tuple[list[str], tuple[Complexes, SlotWindow | None]]:
    """The payloads of one slot of `long` with a fault, at 0 to 30 dB, and its symbols or its window."""
    random, waveform = np.random.default_rng([frame, antennas, users]), Waveform(slots=1)
    told = DEVICES if frame % 2 else {}
    model = ChannelModel(**told | FAULTS[fault])
    channel = Channel(antennas=antennas, ebn0_db=random.uniform(0, 30), model=model, noisy=False)
    sent = Population(users).transmit(waveform, 0, frame)
    radio = Impairments(start=MARGIN, samples_per_symbol=2)
    samples = np.concatenate([run for _, run in simulate_recording([sent], channel, radio, frame)])
    samples += complex_normal(random, samples.shape)
    if fault == "gap":
        samples[(first := random.integers(2 * MARGIN, len(samples))) : first + random.integers(60, 900)] = 0
    elif fault == "unmarked gap":
        samples = np.delete(samples, random.integers(500, 1900) + np.arange(random.integers(3, 130)), axis=0)
    elif fault == "late antennas":
        samples[:, antennas // 2 :] = np.roll(samples[:, antennas // 2 :], random.integers(2, 9), axis=0)
    window = SlotWindow.of(USUAL_OFFSETS, Pulse(2))
    rows = window.cut(samples, 2 * MARGIN, 2, waveform.slot_length)
    return sent.payloads, (rows, window) if told else (window.symbols(rows), None)


def misfit_score(fault: str, antennas: int, users: int, slots: int) -> tuple[Score, int]:
    """The score of so many slots, of which every other is a window, and the words that were refused."""
    score, refused, receiver = Score(), 0, JointReceiver(Waveform())
    for frame in range(slots):
        payloads, (rows, window) = misfit_slot(fault, antennas, users, frame)
        result = receiver.decode_slot(rows, window=window)
        score.add_frame(payloads, result.payloads)
        refused += result.refused
    return score, refused


def misfits(messages: int = 120) -> None:
    """Signals that break the model."""
    for fault in FAULTS:
        for antennas, users in (1, 1), (1, 3), (8, 5), (50, 10):
            score, refused = misfit_score(fault, antennas, users, messages // users)
            print(f"{fault}, {antennas} antennas, {users} a slot: {score}, {refused} refused", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (channels, false, noise, limits, misfits)}
    with real_time():
        for part in sys.argv[1:] or parts:
            parts[part]()
