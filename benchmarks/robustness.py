"""The joint receiver on hard channels, on imperfect users, and on nothing at all.

Run `python -m benchmarks.robustness [channels|false|noise|limits]`. Results are seeded, and not timings.
"""

import sys
from dataclasses import replace

import numpy as np

from blocks.runtime.process.tuning import real_time
from rxchain import JointReceiver
from txsim import PRESETS, Channel, ChannelModel, Population, Score, simulate_frame, split_slots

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
FREQUENCIES = (1e-4, 2e-4, 3e-4, 4e-4, 6e-4, 8e-4)
IMPERFECTIONS = {
    "doppler": FREQUENCIES,
    "user_carrier_offset": FREQUENCIES,
    "user_timing_offset": (0.1, 0.2, 0.3, 0.4, 0.5),
}


def measure(preset: str, population: Population, channel: Channel, frames: int) -> Score:
    waveform, score = PRESETS[preset].waveform, Score()
    receiver = JointReceiver(waveform)
    for frame in range(frames):
        sent, samples = simulate_frame(waveform, population, channel, frame, seed=7)
        results = map(receiver.decode_slot, split_slots(waveform, samples))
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
    for name, values in IMPERFECTIONS.items():
        for value in values:
            channels = (
                Channel(antennas=50, ebn0_db=ebn0_db, model=ChannelModel(**{name: value}))
                for ebn0_db in (-12, -9)
            )
            pupes = [measure("long", Population(100), channel, 20).pupe for channel in channels]
            print(f"{name} {value:g}: PUPE {pupes[0]:.3f} at -12 dB, {pupes[1]:.3f} at -9 dB", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (channels, false, noise, limits)}
    with real_time():
        for part in sys.argv[1:] or parts:
            parts[part]()
