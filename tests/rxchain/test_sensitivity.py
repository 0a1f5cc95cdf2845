"""Missed and false messages of the joint receiver, at the thresholds that docs/receivers.md gives.

Each bound on missed messages lies between what release 1.0.0 misses of these frames at the threshold, and
0.2 dB below it. Both counts are given beside the bound.
"""

import pytest

from rxchain import JointReceiver
from txsim import PRESETS, Channel, Population, Score, simulate_frame, split_slots


@pytest.mark.parametrize(
    ("preset", "users", "ebn0_db", "frames", "most_missed", "most_false"),
    [
        ("long", 100, -13.05, 40, 230, 5),  # 185, 306
        ("long", 300, -12.67, 10, 190, 6),  # 139, 273
        ("long", 500, -12.07, 6, 140, 5),  # 67, 240
        # At this load a whole slot stands or falls, and rounding alone can decide one: about 190 messages.
        ("long", 800, -10.17, 5, 480, 12),  # 193, 674
        ("short", 100, -15.0, 25, 148, 4),  # 116, 194
        ("short", 400, -14.15, 6, 172, 4),  # 137, 221
        ("single", 100, 3.58, 40, 422, 8),  # 386, 459
    ],
)
def test_errors_at_the_threshold(preset, users, ebn0_db, frames, most_missed, most_false):
    waveform, channel = PRESETS[preset].waveform, Channel(antennas=PRESETS[preset].antennas, ebn0_db=ebn0_db)
    receiver, score = JointReceiver(waveform), Score()
    for frame in range(frames):
        sent, samples = simulate_frame(waveform, Population(users), channel, frame, seed=10)
        results = map(receiver.decode_slot, split_slots(waveform, samples))
        score.add_frame(sent.payloads, [payload for result in results for payload in result.payloads])
    assert score.missed <= most_missed
    assert score.false <= most_false
