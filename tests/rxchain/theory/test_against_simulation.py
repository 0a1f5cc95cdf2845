"""Each part of the analysis, beside a simulation of the thing that it describes."""

from dataclasses import replace

import numpy as np
import pytest

from rxchain import PaperReceiver, theory
from txsim import encoder
from txsim.waveform import Link, Waveform

LONG = Waveform()


def gaussian(rng, *shape):
    return (rng.standard_normal((*shape, 2), np.float32) / np.float32(np.sqrt(2))).view(np.complex64)[..., 0]


def draw_slot(rng, users, antennas, ebn0_db):
    """Pilot rows, signals at their power, channels and the received slot."""
    messages = rng.integers(0, 2, (users, LONG.payload_bits), np.uint8)
    signals = LONG.data_powers(ebn0_db)[0] ** 0.5 * encoder.encode(LONG, messages, np.zeros(users, int))
    channels = gaussian(rng, users, antennas)
    received = signals.T @ channels + gaussian(rng, LONG.slot_length, antennas)
    return encoder.pilot_rows(LONG, messages), signals, channels, received


@pytest.mark.parametrize(
    ("antennas", "ebn0_db", "false_alarm"), [(50, -20, 0.1), (8, -13, 0.1), (8, -13, 0.01)]
)
def test_detections_and_false_alarms(antennas, ebn0_db, false_alarm):
    rng = np.random.default_rng(1)
    receiver = PaperReceiver(LONG, Link(users=300, ebn0_db=ebn0_db), false_alarm_rate=false_alarm)
    idle, alone = [], []
    for _ in range(60):
        rows, _, _, received = draw_slot(rng, 100, antennas, ebn0_db)
        state = receiver.begin(received)
        receiver.detect(state)
        detected = np.isin(np.arange(LONG.pilot_length), state.rows[:, 0])
        senders = np.bincount(rows[:, 0], minlength=LONG.pilot_length)
        idle.extend(detected[senders == 0])
        alone.extend(detected[senders == 1])
    detection = theory.detection_probability(LONG, antennas, ebn0_db, false_alarm)
    assert 0.3 < detection < 0.95
    for outcomes, expected in [(idle, false_alarm), (alone, detection)]:
        assert np.mean(outcomes) == pytest.approx(
            expected, abs=3.5 * np.sqrt(expected * (1 - expected) / len(outcomes))
        )


@pytest.mark.parametrize(("users", "cancelled"), [(30, 0), (150, 0), (100, 50), (150, 120)])
def test_sinr_after_combining(users, cancelled):
    rng, antennas, ebn0_db, start = np.random.default_rng(2), 50, -11, LONG.data_start
    wanted = unwanted = 0.0
    for _ in range(20):
        rows, signals, channels, received = draw_slot(rng, users, antennas, ebn0_db)
        order = np.argsort(-np.linalg.norm(channels, axis=1))
        gone, left = order[:cancelled], order[cancelled:]
        basis = np.linalg.qr(signals[gone].T)[0]
        residual = received - basis @ (basis.conj().T @ received)
        alone = left[np.bincount(rows[left, 0])[rows[left, 0]] == 1]
        estimates = signals[alone, : LONG.pilot_length] @ residual[: LONG.pilot_length]
        combined, symbols = estimates.conj() @ residual[start:].T, signals[alone, start:]
        useful = (np.vecdot(symbols, combined) / np.vecdot(symbols, symbols))[:, None] * symbols
        wanted += np.sum(np.abs(useful) ** 2)
        unwanted += np.sum(np.abs(combined - useful) ** 2)
    predicted = theory.mrc_sinr(LONG, antennas, ebn0_db, users, cancelled)
    assert 10 * np.log10(wanted / unwanted / predicted) == pytest.approx(0, abs=0.3)


@pytest.mark.parametrize("order", [1, 2])
def test_moments_of_the_weakest_channels(order):
    gains = np.sort(np.random.default_rng(3).gamma(8, size=100_000))
    assert theory.gain_moment(8, order, 0.3) == pytest.approx(np.mean(gains[:30_000] ** order), rel=0.01)


@pytest.mark.parametrize("stages", [1, 2, 3])
def test_collision_counts_as_users_are_cancelled(stages):
    rng, users, steps, trials = np.random.default_rng(4), 150, 60, 100
    waveform = replace(LONG, pilot_stages=stages)
    counts = np.zeros((steps, 3))
    for _ in range(trials):
        rows = rng.integers(256, size=(users, stages))
        for step in range(steps):
            senders = np.array([np.bincount(stage, minlength=256) for stage in rows.T])
            counts[step] += np.bincount(senders.ravel(), minlength=4)[1:4] / (stages * trials)
            stage = step % stages
            rows = np.delete(rows, rng.choice(np.flatnonzero(senders[stage, rows[:, stage]] == 1)), axis=0)
    assert theory.collision_counts(waveform, users)[:steps, :3] == pytest.approx(counts, abs=1.5)
    collided = 1 - counts[:, 0] / (users - np.arange(steps))
    assert theory.collision_probabilities(waveform, np.array([users]))[0, :steps] == pytest.approx(
        collided, abs=0.02
    )
