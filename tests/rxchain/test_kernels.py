"""Each tuned kernel of the receivers against a plain version."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import eigh, hadamard

from rxchain.joint.covariance import Inverse, inverse_covariance, refine_channels, solve
from rxchain.joint.decoding.verification import margin_of
from rxchain.joint.detection.association import associate
from rxchain.joint.detection.noise import noise_floor, quiet_rows
from rxchain.joint.detection.pairing import propose
from rxchain.joint.model import SYMBOLS, SignalModel, signal_model
from rxchain.joint.regression import Terms, add_pilots, fit_despread
from rxchain.joint.splitting import unexplained_directions
from rxchain.joint.state import new_candidates
from rxchain.linalg.algebra import hermitian_inverse, power, rough_inverse, row_powers, symbol_gram
from rxchain.linalg.hadamard import despread
from rxchain.linalg.products import ADD, PLAIN, product, subtract, times_into
from rxchain.linalg.tridiagonal import eigenvectors_above
from rxchain.linalg.vectors import crossed_inner, inner, turn_row
from rxchain.results import result_rows
from rxchain.sync.tracking.synchronous import _may_have_dominant
from rxchain.tones import any_holds_tone, any_tone_like
from txsim import Waveform
from txsim._support import intrinsics
from txsim._support.compiled import kernel
from txsim.encoder import qpsk
from txsim.pulse_kernels import banded_product
from txsim.whitening import payloads_of


@pytest.fixture
def random():
    return np.random.default_rng(1)


def normal(random, *shape):
    return (random.normal(size=(*shape, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]).astype(np.complex64)


def pilot_matrix(rows, pilot_length):
    return np.hstack([np.eye(pilot_length)[stage] for stage in rows.T])


@pytest.mark.parametrize("transpose", [None, "left", "right"])
@pytest.mark.parametrize("conjugate", [None, "left", "right"])
@pytest.mark.parametrize("rough", [False, True])
def test_products(random, transpose, conjugate, rough):
    for rows, terms, columns in [
        (1, 1, 1),
        (4, 7, 9),
        (5, 3, 24),
        (33, 64, 50),
        (19, 13, 37),
        (3, 0, 32),
        (0, 2, 5),
        (2, 5, 97),
        (3, 301, 6),
    ]:
        a, b = normal(random, rows, terms), normal(random, terms, columns)
        expected = 0.5 * (a.conj() if conjugate == "left" else a) @ (b.conj() if conjugate == "right" else b)
        a, b = a.T if transpose == "left" else a, b.T if transpose == "right" else b
        result = product(a, b, transpose=transpose, conjugate=conjugate, scale=0.5, rough=rough)
        assert result.dtype == np.complex64
        np.testing.assert_allclose(result, expected, atol=0.03 if rough else 1e-4)


@pytest.mark.parametrize("rough", [False, True])
@pytest.mark.parametrize("size", [1, 7, 50])
def test_products_of_a_matrix_with_itself(random, size, rough):
    a, tolerance = normal(random, size, 41), 0.1 if rough else 1e-4
    gram = product(a, a, transpose="right", conjugate="left", rough=rough)
    np.testing.assert_allclose(gram, a.conj() @ a.T, atol=tolerance)
    covariance = product(a, a, transpose="left", conjugate="right", rough=rough)
    np.testing.assert_allclose(covariance, a.T @ a.conj(), atol=tolerance)


@pytest.mark.parametrize("terms", [intrinsics.STACK_BYTES // 512, intrinsics.STACK_BYTES // 64])
def test_a_product_whose_scratch_is_on_the_stack_or_too_large_for_it(random, terms):
    a, b = normal(random, 10, terms), normal(random, 40, terms)
    result = product(a, b, transpose="right", conjugate="right", scale=terms**-0.5, rough=True)
    np.testing.assert_allclose(result, a @ b.conj().T / terms**0.5, atol=0.01)


def test_a_product_is_added_to_a_slice_and_to_nothing_else(random):
    a, b, out = normal(random, 7, 5), normal(random, 5, 11), normal(random, 9, 20)
    expected = out.copy()
    expected[1:8, 3:14] -= a @ b
    times_into(out[1:8, 3:14], a, b, ADD, -1.0)
    np.testing.assert_allclose(out, expected, atol=1e-5)


def test_a_product_of_unfit_shapes_is_refused(random):
    with pytest.raises(ValueError, match=r"fit together|mismatch"):
        product(normal(random, 2, 3), normal(random, 4, 2))


@pytest.mark.parametrize("length", [1, 2, 4, 8, 32, 256, 512])
def test_despreading(random, length):
    samples = normal(random, 3 * length, 5)
    expected = np.vstack(
        [
            *(hadamard(length) @ samples[: 2 * length].reshape(2, length, 5) / length**0.5),
            samples[2 * length :],
        ]
    )
    np.testing.assert_allclose(despread(samples, length, 2 * length), expected, atol=1e-5)


@pytest.mark.parametrize("size", [1, 2, 16, 17, 70])
def test_inverse(random, size):
    factor = normal(random, size, 2 * size)
    matrix = factor @ factor.conj().T
    expected = np.linalg.inv(matrix + np.eye(size))
    np.testing.assert_allclose(hermitian_inverse(matrix, 1.0), expected, atol=1e-6)


@pytest.mark.parametrize("size", [5, 64, 65, 200])
def test_the_rough_inverse_reads_a_lower_triangle(random, size):
    factor = normal(random, size, 2 * size) / (2 * size) ** 0.5
    matrix = factor @ factor.conj().T + np.eye(size, dtype=np.complex64)
    inverse = rough_inverse(np.tril(matrix))
    np.testing.assert_allclose(inverse, np.linalg.inv(matrix), atol=0.01)


@pytest.mark.parametrize(
    ("size", "least", "most"), [(1, -9.0, 3), (16, 1.0, 3), (16, 0.0, 16), (16, 99.0, 3)]
)
def test_the_largest_eigenvectors_of_a_tridiagonal_matrix(random, size, least, most):
    diagonal, beside = random.normal(size=(2, size)).astype(np.float32)
    beside[0] = 0
    values, vectors = eigh(np.diag(diagonal) + np.diag(beside[1:], -1))
    expected = vectors.T[values > least][::-1][:most]
    found = eigenvectors_above(diagonal, beside, least, most)
    assert found.shape == expected.shape
    np.testing.assert_allclose(abs(np.vecdot(found, expected)), 1, atol=1e-4)


@pytest.mark.parametrize("length", [1, 8, 50, 100])
def test_sums_over_a_row(random, length):
    first, second, turned = normal(random, 3, length)
    sums = sums_and_turn(first, second, turned)
    assert complex(*sums) == pytest.approx(np.vdot(first, second), abs=1e-4)
    np.testing.assert_allclose(turned, (0.6 - 0.8j) * first, atol=1e-6)


@kernel
def sums_and_turn(first, second, turned):
    turn_row(turned, 0.6 - 0.8j, first)
    return inner(first, second), crossed_inner(first, second)


@pytest.mark.parametrize("floats", [1, 16, 70, 100])
@pytest.mark.parametrize("step", [0.5, 1.0, 3.31])
def test_a_banded_product_is_the_plain_sum(random, floats, step):
    inputs, taps = (random.normal(size=shape).astype(np.float32) for shape in ((40, floats), (9, 8)))
    times, padded = -12.2 + step * np.arange(int(64 / step)), np.pad(inputs, ((20, 20), (0, 0)))
    expected = [
        taps[round(8 * fraction)] @ padded[int(whole) + 17 : int(whole) + 25]
        for whole, fraction in zip(*np.divmod(times, 1), strict=True)
    ]
    np.testing.assert_allclose(banded_product(inputs, taps, times[0], step, len(times)), expected, atol=1e-4)


@pytest.mark.parametrize("rows", [8, 64, 512])
def test_the_noise_floor_equals_that_from_sorted_rows(random, rows):
    row_noise = random.uniform(1, 2, rows).astype(np.float32)
    pilots = normal(random, rows, 20) * np.sqrt(row_noise)[:, None]
    pilots[::3] *= 2
    ratio, mean = quiet_rows(20)
    powers = np.sort(np.mean(abs(pilots) ** 2, axis=1) / row_noise)
    quiet, wider = 0, rows // 8 + 1
    while wider > quiet:
        quiet, wider = wider, np.count_nonzero(powers < ratio * powers[wider // 2])
    assert noise_floor(pilots, row_noise, ratio, mean) == pytest.approx(
        powers[:quiet].mean() / mean, rel=2e-3
    )


@pytest.mark.parametrize("length", [16, 128, 512])
def test_spectral_lines_are_those_of_an_fft(random, length):
    tones = np.exp(2j * np.pi * random.random((40, 1)) * np.arange(length))
    streams = normal(random, 40, length) + np.linspace(0, 40 / length**0.75, 40)[:, None] * tones
    streams = streams.astype(np.complex64)
    spectra = abs(np.fft.fft(streams, 2 * length)) ** 2
    expected = spectra.max(axis=1) > (np.log(2 * length) + 7) * spectra.mean(axis=1)
    assert 0 < expected.sum() < 40
    assert [any_holds_tone(stream[None]) for stream in streams] == expected.tolist()
    assert any_holds_tone(streams)
    assert not any_holds_tone(streams[~expected])


@pytest.mark.parametrize("antennas", [2, 8, 50])
def test_the_quick_test_for_a_dominant_direction_misses_none(random, antennas):
    directions = np.linalg.qr(normal(random, antennas, antennas)).Q
    for strongest, expected in (1.0, False), (2.01, True), (1e4, True):
        powers = np.array([strongest, *[1] * (antennas - 1)], np.float32)
        assert _may_have_dominant(directions * (powers / powers.sum()) @ directions.conj().T) == expected


def test_a_results_rows_are_in_order_of_payload(random):
    waveform, channels = Waveform(), normal(random, 30, 4)
    messages, offsets = random.integers(2, size=(30, 100), dtype=np.uint8), random.random((30, 2), np.float32)
    payloads = payloads_of(waveform, messages)
    order = np.argsort(payloads)
    digits, snr_db, *columns = result_rows(
        messages, channels, offsets, np.arange(30), 2.0, waveform.pilot_bits, waveform.whiten
    )
    assert digits.tobytes().decode().split() == sorted(payloads)
    np.testing.assert_allclose(snr_db, 10 * np.log10(row_powers(channels) / 2)[order], atol=1e-4)
    for column, expected in zip(columns, (channels[order], *offsets[order].T, order), strict=True):
        np.testing.assert_array_equal(column, expected)


@pytest.mark.parametrize("length", [32, 1024])
def test_kernels_on_codewords(random, length):
    codewords = random.integers(2, size=(7, length), dtype=np.uint8)
    signs = 1 - 2.0 * codewords
    symbols = (signs[:, 1::2] + 1j * signs[:, ::2]) / 2**0.5
    np.testing.assert_allclose(qpsk(codewords), symbols, atol=1e-6)
    weights = random.random(len(codewords), np.float32)
    weighted = symbols * weights[:, None]
    np.testing.assert_allclose(symbol_gram(codewords, weights, True), weighted.conj() @ weighted.T, atol=1e-4)
    lower = np.tril(symbol_gram(codewords, weights, False))
    np.testing.assert_allclose(lower, np.tril(weighted.conj() @ weighted.T), atol=1e-4)
    llrs = (signs + random.normal(size=signs.shape)).astype(np.float32)
    correlations = (llrs * signs).mean(axis=1) / np.sqrt((llrs**2).mean(axis=1))
    expected = -length / 2 * np.log(1 - correlations**2) - 9 * np.log(2)
    margins = list(map(kernel(lambda row, word: margin_of(row, word, 9)), llrs, codewords))
    np.testing.assert_allclose(margins, expected, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("frequency", [0, 0.01, 0.25, 0.37, 0.5, -0.2])
def test_a_tone_among_codewords(random, frequency):
    codewords = random.integers(2, size=(5, 1024), dtype=np.uint8)
    assert not any_tone_like(codewords, np.ones(5, bool))
    tone = np.exp(2j * np.pi * frequency * np.arange(512) + 0.3j)
    codewords[3, ::2], codewords[3, 1::2] = tone.imag < 0, tone.real < 0
    assert any_tone_like(codewords, np.ones(5, bool))
    assert not any_tone_like(codewords, np.arange(5) != 3)


@pytest.mark.parametrize("coupled", [4, 6, 9])
def test_the_joint_fit_is_the_lmmse_estimate(random, coupled):
    waveform = Waveform(pilot_length=8, pilot_power_ratio=0.5)
    rows, powers = random.integers(8, size=(9, 2)), random.uniform(0.5, 2, 9).astype(np.float32)
    pilots, noises = normal(random, 16, 3), random.uniform(1, 2, 16).astype(np.float32)
    data, signals = normal(random, 20, 3), normal(random, 4, 20)
    terms = Terms(signals.conj() @ signals.T, signals.conj() @ data, 3.0)
    result = fit_despread(rows, powers, pilots, noises / 2, 2.0, 2.0, terms, coupled)
    design = np.hstack([2 * pilot_matrix(rows, 8), np.pad(signals, ((0, 5), (0, 0)))]).T
    covariance = design * powers @ design.conj().T + np.diag([*noises, *[3.0] * 20])
    expected = powers[:, None] * design.conj().T @ np.linalg.solve(covariance, np.vstack([pilots, data]))
    np.testing.assert_allclose(result.channels, expected, atol=1e-5)
    np.testing.assert_allclose(row_powers(result.channels), np.mean(abs(expected) ** 2, axis=1), atol=1e-5)
    errors = np.diag(powers) - powers[:, None] * design.conj().T @ np.linalg.solve(
        covariance, design * powers
    )
    np.testing.assert_allclose(result.covariance, errors[:coupled, :coupled], atol=1e-5)
    np.testing.assert_allclose(result.errors, errors.diagonal().real, rtol=0.1)
    without = pilots - 2 * pilot_matrix(rows, 8).T @ expected
    add_pilots(waveform, pilots, rows, result.channels, -1)
    np.testing.assert_allclose(pilots, without, atol=1e-4)


def test_subtraction(random):
    rows, signals, channels = normal(random, 30, 21), normal(random, 3, 30), normal(random, 5, 21)
    expected = 2 * (rows - signals.T @ channels[:3])
    left, left_power = subtract(rows, signals, channels, 2.0)
    np.testing.assert_allclose(left, expected, atol=1e-5)
    assert left_power == pytest.approx(np.mean(abs(expected) ** 2), rel=1e-5) == power(left)


def test_the_synchronous_model_agrees_with_the_general_one(random):
    waveform, combiners, data = Waveform(data_length=64), normal(random, 3, 5), normal(random, 64, 5)
    users = new_candidates(
        signal_model(waveform), 5, np.zeros(3, int), np.zeros((3, 2), int), np.ones(3, np.float32)
    )
    users.codewords, weights = random.integers(2, size=(3, 128), dtype=np.uint8), random.random(3, np.float32)
    fast, plain = signal_model(waveform), SignalModel(waveform, SYMBOLS)
    np.testing.assert_allclose(
        fast.data_signals(users, weights), plain.data_signals(users, weights), atol=1e-6
    )
    llrs = [model.llrs(combiners, data, users.groups, users.offsets) for model in (fast, plain)]
    np.testing.assert_allclose(*llrs, atol=1e-5)


def model_covariance(channels, variances, floor):
    return floor * np.eye(channels.shape[1]) + channels.conj().T * variances @ channels


@pytest.mark.parametrize("users", [3, 8])
def test_the_inverse_covariance_and_a_refinement_against_their_formulas(random, users):
    channels, variances = 0.3 * normal(random, users, 6), random.uniform(0.3, 1, users).astype(np.float32)
    covariance = model_covariance(channels, variances, 1.0)
    inverse = inverse_covariance(channels, variances, covariance.trace().real / 6, 0.1)
    solved = solve(inverse, np.eye(6, dtype=np.complex64), PLAIN, 2.0)
    np.testing.assert_allclose(solved, 2 * np.linalg.inv(covariance), atol=1e-5)

    samples = normal(random, 400, 6) + normal(random, 400, users) @ (
        channels + 0.1 * normal(random, users, 6)
    )
    measured, errors = samples.conj().T @ samples / 400, 0.01 * np.eye(users, dtype=np.complex64)
    expected, pull = channels, 0
    for _ in range(2):
        floor = (measured.trace().real - variances @ np.sum(abs(expected) ** 2, axis=1)) / 6
        inverse, weighted = (
            np.linalg.inv(model_covariance(expected, variances, floor)),
            variances[:, None] * expected,
        )
        gradient = 300 * weighted @ (inverse @ measured @ inverse - inverse) - pull
        step, slope = errors @ gradient, np.vdot(gradient, errors @ gradient).real
        change = (weighted.conj().T @ step + step.conj().T @ weighted) @ inverse
        length = slope / (slope + 150 * np.trace(change @ change).real)
        expected, pull = expected + length * step, pull + length * gradient
    refined = refine_channels(channels, errors, variances, measured, 300.0, 0.1)
    assert abs(expected - channels).max() > 0.02
    np.testing.assert_allclose(refined, expected, atol=1e-3)


@pytest.mark.parametrize("antennas", [4, 60])
def test_an_unexplained_direction_is_the_strongest_eigenvector(random, antennas):
    channels = normal(random, 3, antennas)
    known, samples = model_covariance(channels[:2], np.ones(2), 1.0), normal(random, 500, antennas)
    samples += normal(random, 500, 3) @ channels
    measured, inverse = samples.conj().T @ samples / 500, np.linalg.inv(known).astype(np.complex64)
    (found,) = unexplained_directions(Inverse(inverse, 0.0), measured, 500)
    expected = eigh(measured, known)[1][:, -1].conj()
    assert abs(np.vdot(found, expected)) == pytest.approx(np.vdot(expected, expected).real, rel=1e-3)


def test_likeness_is_a_gaussian_log_likelihood_ratio(random):
    channel = normal(random, 40)
    rows = np.array([2 * channel + 1.5 * normal(random, 40), 2 * channel + 2 * normal(random, 40)])
    parts = np.zeros((4, 80), np.float32)
    parts[[1, 2]] = rows.view(np.float32) / 40**0.5
    proposals = propose(parts, np.vecdot(parts, parts), np.ones(4, np.float32), 2, 40.0, 0.0)
    gram = parts[[1, 2]] @ parts[[1, 2]].T
    assert proposals.rows.tolist() == [[1, 2], [1, 2]]
    assert proposals.powers[0] == pytest.approx(gram[0, 1], rel=1e-4)
    assert proposals.likenesses[0] == pytest.approx(
        40 * np.log(gram[0, 0] * gram[1, 1] / np.linalg.det(gram)), rel=1e-3
    )


@pytest.mark.parametrize("stages", [1, 2, 3, 4])
def test_association_finds_users_that_collide_in_some_stages(random, stages):
    rows = random.integers(64, size=(30, stages))
    assert len(set(rows[:, 0])) < 30
    pilots = (2 * pilot_matrix(rows, 64).T @ normal(random, 30, 64)).astype(np.complex64) + normal(
        random, 64 * stages, 64
    )
    found, snrs = associate(pilots, stages, 1.0, np.ones(len(pilots), np.float32), 64, 0.0, 0.0)
    assert set(map(tuple, found[snrs > 1])) == set(map(tuple, rows))


@pytest.mark.skipif("NUMBA_CPU_NAME" in os.environ, reason="it would compile the whole receiver once more")
def test_warming_up_leaves_nothing_to_compile_for_hard_slots():
    script = """
from rxchain import JointReceiver
from txsim import PRESETS, Channel, Population, simulate_frame, split_slots
from txsim._support.compiled import _KernelCache

waveform, loaded = PRESETS["long"].waveform, []
frames = [simulate_frame(waveform, Population(100), Channel(antennas=50, ebn0_db=-13), n) for n in range(4)]
JointReceiver(waveform).warm_up()
load = _KernelCache.load_overload
_KernelCache.load_overload = lambda cache, *rest: loaded.append(cache._dispatcher) or load(cache, *rest)
for _, samples in frames:
    for slot in split_slots(waveform, samples):
        JointReceiver(waveform).decode_slot(slot)
assert not loaded, loaded
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=Path(__file__).parents[2], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.skipif(not intrinsics.HAS_AVX512, reason="the tests above already ran without AVX-512")
def test_all_this_holds_without_avx512():
    processor = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+popcnt"}
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", __file__]
    done = subprocess.run(
        command, env=os.environ | processor, cwd=Path(__file__).parents[2], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout
    assert "2 skipped" in done.stdout
