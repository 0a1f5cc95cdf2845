import tracemalloc
from dataclasses import replace

import pytest

from blocks import DecodedSlot, Scorer, TruthScorer, Users
from blocks.packets import SlotPosition
from txsim import Waveform

WAVEFORM = Waveform(slots=2)
TRUTH = [(0, 0, "a"), (0, 1, "b"), (1, 0, "c"), (1, 0, "d"), (1, 1, "e"), (2, 1, "a")]


def decoded(frame, slot, payloads, sample=0):
    return DecodedSlot(position=SlotPosition(frame=frame, slot=slot, sample=sample), payloads=list(payloads))


def totals(scorer, *slots):
    """Sent, missed and false, after slots that follow one another from frame 0."""
    for number, payloads in enumerate(slots):
        scorer.work(decoded(*divmod(number, 2), payloads, sample=100 * number))
    return scorer.score.sent, scorer.score.missed, scorer.score.false


@pytest.mark.parametrize("truth_first", [True, False])
def test_a_simulation_is_scored_whichever_edge_is_ahead(truth_first):
    truth = list(Users(WAVEFORM, 4).packets(2))
    first, second = (packet.transmission.payloads for packet in truth)
    slots = [
        decoded(0, 0, first[:2]),
        decoded(0, 1, first[2:]),
        decoded(1, 0, second[1:]),
        decoded(1, 1, "x"),
    ]
    scorer = Scorer()
    for packet in truth + slots if truth_first else slots + truth:
        scorer.work(packet)
    assert (scorer.score.sent, scorer.score.missed, scorer.score.false) == (8, 1, 1)
    assert scorer.score.pupe == 0.25


def test_a_long_simulation_is_scored_in_flat_memory():
    scorer, packets = Scorer(), Users(WAVEFORM, 50).packets(600)
    tracemalloc.start()
    for frame, packet in enumerate(packets):
        scorer.work(packet)
        scorer.work(decoded(frame, 1, packet.transmission.payloads))
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (scorer.score.sent, scorer.score.missed) == (30_000, 0)
    assert held < 300_000


def test_with_known_timing_a_message_counts_only_in_its_frame():
    scorer = TruthScorer(reversed(TRUTH), WAVEFORM)
    assert totals(scorer, "a", "bc", "d", "e", "", "a") == (6, 1, 1)
    assert scorer.score.pupe == pytest.approx((1 / 3) / 3 + (1 / 3) / 3)


def test_when_blind_the_payload_alone_counts_and_as_often_as_it_was_sent():
    assert totals(TruthScorer(TRUTH, WAVEFORM, blind=True), "", "", "", "a", "b", "cd", "ex", "", "") == (
        6,
        1,
        1,
    )
    assert totals(TruthScorer(TRUTH, WAVEFORM, blind=True), "b", "cd", "e", "a", "a") == (6, 0, 0)


@pytest.mark.parametrize("blind", [False, True])
def test_the_score_reaches_as_far_as_the_stream_until_that_has_ended(blind):
    scorer = TruthScorer(TRUTH, WAVEFORM, blind=blind)
    assert totals(scorer, "a", "b", "") == (4, 2, 0)
    scorer.ended = True
    assert totals(scorer) == (6, 4, 0)


@pytest.mark.parametrize(("blind", "period"), [(False, 2), (True, 400)])
def test_each_pass_of_a_loop_is_scored(blind, period):
    scorer = TruthScorer(TRUTH[:5], WAVEFORM, blind=blind, period=period)
    assert totals(scorer, "a", "b", "cd", "e", "a", "", "cd", "e", "ax") == (11, 1, 1)


def test_an_empty_truth_makes_every_message_false():
    assert totals(TruthScorer([], WAVEFORM), "a", "") == (0, 0, 1)


def test_slots_that_an_interrupt_cut_off_are_not_held_against_the_receiver():
    truth = list(Users(WAVEFORM, 4).packets(3))
    live, stored = Scorer(), TruthScorer(TRUTH, WAVEFORM)
    for packet in truth:
        live.work(packet)
    for number, reason in enumerate(["overload", "gap", "interrupted", "", "", ""]):
        for scorer in (live, stored):
            scorer.work(replace(decoded(*divmod(number, 2), ""), dropped=reason))
    assert [(scorer.score.sent, scorer.score.missed) for scorer in (live, stored)] == [(4, 4), (2, 2)]
