import numpy as np
import pytest
from scipy import stats

from txsim import InputError, Population, Score, Waveform

WAVEFORM = Waveform(group_powers=(1, 2))


def test_a_frame_depends_on_its_seed_and_number_alone():
    def payloads(frame, seed):
        return Population(20).transmit(WAVEFORM, frame, seed).payloads

    assert payloads(7, 1) == payloads(7, 1)
    assert len({*payloads(7, 1), *payloads(1, 7), *payloads(8, 1), *payloads(7, 2)}) == 80


@pytest.mark.parametrize("bits", [17, 96, 100, 103])
def test_random_payloads_use_all_their_bits_and_no_more(bits):
    payloads = Population(2000).transmit(Waveform(payload_bits=bits)).payloads
    assert {len(payload) for payload in payloads} == {-(-bits // 4)}
    ones = np.mean([[int(payload, 16) >> bit & 1 for bit in range(bits + 4)] for payload in payloads], axis=0)
    assert np.allclose(ones, [0.5] * bits + [0] * 4, atol=0.05)


def test_slots_and_groups_are_uniform_and_independent():
    sent = Population(6000).transmit(WAVEFORM)
    assert stats.chisquare(np.bincount(2 * sent.slots + sent.groups, minlength=6)).pvalue > 0.001


def test_a_poisson_number_has_its_mean_as_its_variance():
    counts = [len(Population(9, poisson=True).transmit(WAVEFORM, frame).payloads) for frame in range(1000)]
    assert (np.mean(counts), np.var(counts)) == pytest.approx((9, 9), rel=0.12)


def test_counters_run_on_from_frame_to_frame_behind_one_header():
    population = Population(5, payloads="counters")
    payloads = sorted(
        payload for frame in range(3) for payload in population.transmit(WAVEFORM, frame).payloads
    )
    assert payloads == [f"c0dec0dec0dec0dec{counter:08x}" for counter in range(15)]


@pytest.mark.parametrize("poisson", [False, True])
def test_a_list_is_sent_once_and_then_again(poisson):
    payloads = [f"{number:025x}" for number in range(23)]
    population = Population(5, poisson, payloads)
    needed = population.frames_needed(seed=3)
    frames = [sorted(population.transmit(WAVEFORM, frame, seed=3).payloads) for frame in range(2 * needed)]
    assert [payload for frame in frames for payload in frame] == payloads * 2
    assert poisson or needed == 5


@pytest.mark.parametrize(
    "settings", [(-1,), (10**6,), (1, False, "zeros"), (0, False, ["1f"]), (1, False, [])]
)
def test_an_impossible_population_is_refused(settings):
    with pytest.raises(InputError):
        Population(*settings)


def test_pupe_averages_each_share_over_frames():
    score = Score()
    score.add_frame(["a", "b", "c", "d"], ["a", "b", "c", "x", "x"])
    score.add_frame(["e"], [])
    score.add_frame([], [])
    assert (score.sent, score.missed, score.false) == (5, 2, 1)
    assert score.pupe == pytest.approx((1 / 4 + 1) / 2 + (1 / 4) / 3)
