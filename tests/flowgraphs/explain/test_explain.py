"""Slots that are built so that one user is missed for a known cause."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from flowgraphs.explain import explain_slot
from rxchain import JointReceiver, PaperReceiver
from txsim import PRESETS, Link, Waveform
from txsim.encoder import encode
from txsim.whitening import payloads_of

LONG, ANTENNAS, EBN0_DB = Waveform(), 16, 0.0


def built_slot(cause, seed, waveform=LONG):
    """Five users, of whom the first cannot be decoded. Gives the samples and the payloads."""
    random = np.random.default_rng(seed)
    messages = random.integers(2, size=(5, waveform.payload_bits), dtype=np.uint8)
    channels, noise = (
        random.normal(size=(rows, 2 * ANTENNAS)).view(complex) / 2**0.5 for rows in (5, waveform.slot_length)
    )
    channels *= waveform.data_powers(EBN0_DB)[0] ** 0.5
    if cause == "collided":
        # Three users with the same pilots, from one direction.
        messages[:3, : waveform.pilot_bits] = messages[0, : waveform.pilot_bits]
        channels[:3] = channels[0] * np.array([[1], [1j], [-1]])
    signals = encode(waveform, messages, np.zeros(5, int))
    data = signals[0, waveform.data_start :]
    if cause == "not detected":
        channels[0] *= 0.01
    elif cause == "too weak":
        data *= 0.1
    elif cause == "refused":
        # The word is there, under something stronger from the same direction.
        data += 1.3 * np.exp(2j * np.pi * random.random(len(data)))
        channels[0] *= 4
    return signals.T @ channels + noise, payloads_of(waveform, messages)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("cause", ["not detected", "collided", "too weak", "refused"])
def test_the_cause_of_a_miss_is_named(cause, seed):
    received, sent = built_slot(cause, seed)
    explanation = explain_slot(JointReceiver(LONG), received, sent=sent)
    assert explanation.causes == dict.fromkeys(sent[: 3 if cause == "collided" else 1], cause)
    assert explanation.result.payloads == JointReceiver(LONG).decode_slot(received).payloads


@pytest.mark.parametrize("preset", ["long", "long-wopbe"])
@pytest.mark.parametrize("cause", ["not detected", "collided", "too weak"])
def test_the_papers_receiver_is_explained_too(cause, preset):
    waveform = PRESETS[preset].waveform
    received, sent = built_slot(cause, 0, waveform)
    receiver = PaperReceiver(waveform, Link(users=15, ebn0_db=EBN0_DB), list_size=8, false_alarm_rate=0.001)
    explanation = explain_slot(receiver, received, sent=sent)
    assert explanation.causes[sent[0]] == cause
    assert [user.round for user in explanation.users if user.payload == sent[-1]] == [1]


def test_the_figures_are_those_of_the_slot():
    waveform = replace(LONG, scramble=True)
    received, sent = built_slot(None, 0, waveform)
    explanation = explain_slot(JointReceiver(waveform), received)
    power = waveform.data_powers(EBN0_DB)[0]
    first, *_, last = explanation.rounds
    assert first.residual_db == pytest.approx(10 * np.log10(np.mean(np.abs(received) ** 2)), abs=0.2)
    assert (first.accepted, last.accepted, last.residual_db) == (0, 5, pytest.approx(0, abs=0.2))
    assert {user.payload for user in explanation.users} == set(sent)
    assert np.mean([user.sinr_db for user in explanation.users]) == pytest.approx(
        10 * np.log10(ANTENNAS * power), abs=1.5
    )
    assert explanation._repr_html_().count("<tr>") == len(explanation.rounds) + 5 + 2


def test_without_the_truth_a_failed_candidate_is_undecoded_and_with_a_wrong_one_messages_are_false():
    received, sent = built_slot("too weak", 0)
    assert explain_slot(JointReceiver(LONG), received).summary() == "4 decoded, 1 undecoded"
    assert (
        explain_slot(JointReceiver(LONG), received, sent=sent[2:]).summary()
        == "3 decoded, 1 false, 1 false alarm"
    )


LINK = ["--users", "9", "--antennas", "8", "--ebn0", "3"]
OFFSETS = ["--user-carrier-offset", "0.001", "--user-timing-offset", "2"]


def users_in(result):
    assert result.status == 0, result.err
    return sorted(line.split()[2] for line in result.out.splitlines() if " decoded  " in line)


@pytest.mark.parametrize(("simulated", "recorded"), [([], ["--start", "1500"]), (OFFSETS, [])])
def test_a_capture_is_explained_as_its_simulation_is(urasdr, simulated, recorded):
    urasdr("simulate", "a.sigmf-meta", *LINK, *simulated, *recorded, "--frames", 3)
    messages = urasdr("decode", "a.sigmf-meta", "--layout", "threads").messages
    sent = urasdr("explain", *LINK, *simulated, "--frame", 1, "--slot", 2, "--no-picture")
    payloads = users_in(sent)
    (frame, slot), *others = {
        (each["frame"], each["slot"]) for each in messages if each["payload"] in payloads
    }
    result = urasdr("explain", "a.sigmf-meta", "--truth", "a.truth.jsonl", "--frame", frame, "--slot", slot)
    assert (users_in(result), others) == (payloads, [])
    assert result.out.endswith(f"\n{len(payloads)} decoded\n")
    assert ("timing offset" in result.out) == ("timing offset" in sent.out) == bool(simulated)
    assert Path("explain.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--slot 3", "from 0 to 2"),
        ("--truth a.truth.jsonl", "leave out --truth"),
        ("--out a.txt", "must end in .png"),
        ("--blind", "describe a capture"),
        ("a.sigmf-meta --seed 1", "options of a simulation"),
        ("a.sigmf-meta --frame 7", "the nearest is --frame 0 --slot 2"),
    ],
)
def test_bad_input_is_named(urasdr, options, cause):
    urasdr("simulate", "a.sigmf-meta", *LINK, "--frames", 1)
    result = urasdr("explain", *options.split())
    assert (result.status, result.out) == (2, "")
    assert cause in result.err
