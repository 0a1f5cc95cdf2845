"""What the simulator costs, beside the one matrix product that it cannot avoid, and beside NumPy's noise.

Run `python -m benchmarks.simulator`. Each figure is the median CPU time of turns taken in rotation.
"""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from blocks.runtime.process.tuning import real_time
from txsim import PRESETS, Channel, ChannelModel, Population, simulate_frame, simulate_slots
from txsim.channel.noise import complex_normal


def milliseconds(turns: int = 100) -> dict[str, float]:
    """For one `long` frame of 100 users and 50 antennas."""
    waveform, users, channel = PRESETS["long"].waveform, Population(100), Channel(antennas=50, ebn0_db=-11)
    random, shape = np.random.default_rng(0), (waveform.frame_length, 50)
    signals, gains = complex_normal(random, (100, waveform.slot_length)), complex_normal(random, (100, 50))
    model = ChannelModel(user_carrier_offset=0.002, user_timing_offset=4)
    devices, multipath = (replace(channel, model=replace(model, delay_spread=spread)) for spread in (0, 1))
    jobs: dict[str, Callable[[], object]] = {
        "a whole frame": lambda: simulate_frame(waveform, users, channel),
        "its matrix product": lambda: signals.T @ gains,
        "its noise": lambda: complex_normal(random, shape),
        "that noise from NumPy": lambda: random.standard_normal((*shape, 2), np.float32),
        "a frame with offsets": lambda: simulate_slots(waveform, users, devices, frame=1),
        "that with six paths": lambda: simulate_slots(waveform, users, multipath, frame=1),
    }
    times = np.zeros((turns, len(jobs)))
    with real_time():
        for turn in range(turns):
            for column, job in enumerate(jobs.values()):
                start = time.thread_time()
                job()
                times[turn, column] = time.thread_time() - start
    return dict(zip(jobs, 1e3 * np.median(times, axis=0), strict=True))


if __name__ == "__main__":
    for name, cost in milliseconds().items():
        print(f"{name:<22} {cost:6.2f} ms")
