"""Each tuned kernel of the receivers against a plain version."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import hadamard

from rxchain.joint.association import associate
from rxchain.joint.pairing import propose
from rxchain.joint.regression import Terms, add_pilots, fit_despread
from rxchain.joint.verification import margins_of
from rxchain.linalg import intrinsics
from rxchain.linalg.algebra import hermitian_inverse, row_powers, symbol_gram
from rxchain.linalg.hadamard import despread
from rxchain.linalg.products import ADD, product, times_into
from rxchain.tones import any_tone_like
from txsim import Waveform
from txsim.encoder import qpsk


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


@pytest.mark.parametrize("length", [32, 1024])
def test_kernels_on_codewords(random, length):
    codewords = random.integers(2, size=(7, length), dtype=np.uint8)
    signs = 1 - 2.0 * codewords
    symbols = (signs[:, 1::2] + 1j * signs[:, ::2]) / 2**0.5
    np.testing.assert_allclose(qpsk(codewords), symbols, atol=1e-6)
    weights = random.random(len(codewords), np.float32)
    weighted = symbols * weights[:, None]
    np.testing.assert_allclose(symbol_gram(codewords, weights), weighted.conj() @ weighted.T, atol=1e-4)
    llrs = (signs + random.normal(size=signs.shape)).astype(np.float32)
    correlations = (llrs * signs).mean(axis=1) / np.sqrt((llrs**2).mean(axis=1))
    expected = -length / 2 * np.log(1 - correlations**2) - 9 * np.log(2)
    np.testing.assert_allclose(margins_of(llrs, codewords, 9), expected, rtol=1e-4, atol=1e-3)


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
    sparse, noises = normal(random, 16, 3), random.uniform(1, 2, 16).astype(np.float32)
    dense, signals = normal(random, 20, 3), normal(random, 4, 20)
    terms = Terms(signals.conj() @ signals.T, signals.conj() @ dense, 3.0)
    result = fit_despread(rows, powers, sparse, noises / 2, 2.0, 2.0, terms, coupled)
    design = np.hstack([2 * pilot_matrix(rows, 8), np.pad(signals, ((0, 5), (0, 0)))]).T
    covariance = design * powers @ design.conj().T + np.diag([*noises, *[3.0] * 20])
    expected = powers[:, None] * design.conj().T @ np.linalg.solve(covariance, np.vstack([sparse, dense]))
    np.testing.assert_allclose(result.channels, expected, atol=1e-5)
    np.testing.assert_allclose(row_powers(result.channels), np.mean(abs(expected) ** 2, axis=1), atol=1e-5)
    errors = np.diag(powers) - powers[:, None] * design.conj().T @ np.linalg.solve(
        covariance, design * powers
    )
    np.testing.assert_allclose(result.covariance, errors[:coupled, :coupled], atol=1e-5)
    np.testing.assert_allclose(result.errors, errors.diagonal().real, rtol=0.1)
    without = sparse - 2 * pilot_matrix(rows, 8).T @ expected
    add_pilots(waveform, sparse, rows, result.channels, -1)
    np.testing.assert_allclose(sparse, without, atol=1e-4)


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
    found, snrs = associate(pilots, stages, 1.0, np.ones(len(pilots), np.float32), 64)
    assert set(map(tuple, found[snrs > 1])) == set(map(tuple, rows))


@pytest.mark.skipif(not intrinsics.HAS_AVX512, reason="the tests above already ran without AVX-512")
def test_all_this_holds_without_avx512():
    processor = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+popcnt"}
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", __file__]
    done = subprocess.run(
        command, env=os.environ | processor, cwd=Path(__file__).parents[2], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout
    assert "1 skipped" in done.stdout
