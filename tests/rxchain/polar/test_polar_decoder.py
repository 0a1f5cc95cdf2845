"""The list decoder against a plain one, against exhaustive search, and on hostile LLRs."""

import itertools
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from llvmlite.binding import get_host_cpu_features

from rxchain.polar import MAX_LIST_SIZE, decode
from txsim._support.errors import InputError
from txsim.crc import crc
from txsim.polar import PolarCode

CODE = PolarCode(256, 100, 11)

# The code, list size, known bits and Eb/N0: low enough that the result depends on the whole list.
CASES = [
    (PolarCode(1024, 100, 11), 1, 16, 0.0),
    (PolarCode(1024, 100, 11), 8, 16, -1.5),
    (PolarCode(256, 100, 11), 2, 0, 0.5),
    (PolarCode(256, 100, 11), 4, 10, 0.0),
    (PolarCode(256, 100, 11), 16, 10, -0.5),
    (PolarCode(256, 100, 11), 64, 0, -0.5),
    (PolarCode(128, 50, 8), 32, 7, -2.0),
    (PolarCode(128, 40, 11), 96, 3, -2.0),
    (PolarCode(64, 30, 11), 256, 0, -2.0),
    (PolarCode(64, 20, 16), 1024, 2, -2.0),
    (PolarCode(32, 26, 6), 8, 0, 2.0),
    (PolarCode(32, 16, 16), 128, 5, 2.0),
]


def transmit(code, ebn0_db, count, seed=0):
    """Bodies, and their LLRs (up to a scale) after BPSK over AWGN."""
    rng = np.random.default_rng(seed)
    bodies = rng.integers(0, 2, (count, code.body_bits), dtype=np.uint8)
    sigma = np.sqrt(code.length / (2 * code.body_bits * 10 ** (ebn0_db / 10)))
    return bodies, rng.normal(1 - 2.0 * code.encode(bodies), sigma).astype(np.float32)


def plain_decode(code, llrs, list_size, known):
    """Min-sum list decoding bit by bit in floats, on arrays (codewords, paths, bits)."""
    fixed = np.zeros((len(llrs), code.length), np.uint8)
    fixed[:, code.information_positions[: known.shape[1]]] = known
    free = set(code.information_positions[known.shape[1] :])
    each = np.arange(len(llrs))[:, None]

    def visit(llrs, first, penalties):
        """The node's message bits and code bits, with each survivor's parent and penalty."""
        half = llrs.shape[2] // 2
        if half == 0:
            costs = np.maximum(llrs * [-1, 1], 0) + penalties[..., None]
            if first in free:
                parents, bits = np.divmod(np.argsort(costs.reshape(len(llrs), -1))[:, :list_size], 2)
            else:
                parents, bits = np.broadcast_arrays(np.arange(llrs.shape[1]), fixed[:, first, None])
            return bits[..., None], bits[..., None], parents, costs[each, parents, bits]
        a, b = llrs[..., :half], llrs[..., half:]
        u1, x1, parents1, penalties = visit(np.sign(a * b) * np.minimum(abs(a), abs(b)), first, penalties)
        sums = b[each, parents1] + (1 - 2.0 * x1) * a[each, parents1]
        u2, x2, parents2, penalties = visit(sums, first + half, penalties)
        u, x = np.dstack([u1[each, parents2], u2]), np.dstack([x1[each, parents2] ^ x2, x2])
        return u, x, parents1[each, parents2], penalties

    messages, codewords, _, penalties = visit(llrs[:, None].astype(float), 0, np.zeros((len(llrs), 1)))
    bodies, checks = np.split(messages[..., code.information_positions].astype(np.uint8), [code.body_bits], 2)
    passed = (crc(bodies.reshape(-1, code.body_bits), code.crc_bits).reshape(checks.shape) == checks).all(2)
    best = each[:, 0], np.lexsort((penalties, ~passed))[:, 0]
    return bodies[best], codewords[best], passed[best]


@cache
def problem(case):
    """The decoder's arguments, and the plain decoder's answer."""
    code, list_size, known_bits, ebn0_db = CASES[case]
    bodies, llrs = transmit(code, ebn0_db, 70)
    # Whole numbers with a mean magnitude of 32 are not changed by quantising.
    llrs = np.round(32 * llrs / abs(llrs).mean(axis=1, keepdims=True))
    arguments = code, llrs, list_size, bodies[:, :known_bits]
    return arguments, plain_decode(*arguments)


def agrees(first, second):
    """Which codewords have the same body, codeword and verdict."""
    return (np.column_stack(first) == np.column_stack(second)).all(axis=1)


def assert_same(first, second):
    assert agrees(first, second).all()


def matches_plain_decoder(case, decoded):
    """Whether each result is the plain decoder's, for some way of breaking the ties between paths."""
    (code, llrs, list_size, known), expected = problem(case)
    nudges = np.random.default_rng(0).normal(0, 1e-4, (30, code.length))
    for row in np.flatnonzero(~agrees(decoded, expected)):
        others = plain_decode(code, llrs[row] + nudges, list_size, known[[row] * len(nudges)])
        if not agrees([part[[row]] for part in decoded], others).any():
            return False
    return True


@pytest.mark.parametrize("case", range(len(CASES)))
def test_agrees_with_a_plain_decoder(case):
    (code, llrs, list_size, known), _ = problem(case)
    assert matches_plain_decoder(case, decode(code, llrs, list_size, known))
    assert not matches_plain_decoder(case, decode(code, llrs, list_size // 3 or 4, known))


@pytest.mark.parametrize(("name", "features"), [("x86-64-v3", "+avx2"), ("generic", "")])
def test_agrees_with_a_plain_decoder_on_other_processors(name, features):
    if features and not get_host_cpu_features().get("avx2"):
        pytest.skip("this processor has no AVX2")
    script = """
import pickle, sys
from rxchain.polar import decode, lanes
pickle.dump((lanes.LANES, [decode(*case) for case in pickle.load(sys.stdin.buffer)]), sys.stdout.buffer)
"""
    arguments = [problem(case)[0] for case in range(len(CASES))]
    done = subprocess.run(
        [sys.executable, "-c", script],
        input=pickle.dumps(arguments),
        stdout=subprocess.PIPE,
        env={**os.environ, "NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features},
        cwd=Path(__file__).parents[3],
        check=True,
    )
    lanes, results = pickle.loads(done.stdout)
    assert lanes == 16
    assert all(matches_plain_decoder(case, results[case]) for case in range(len(CASES)))


@pytest.mark.parametrize(("length", "body_bits"), [(32, 4), (256, 1), (2048, 3), (8192, 2)])
def test_a_list_that_holds_every_path_finds_the_likeliest_codeword(length, body_bits):
    code = PolarCode(length, body_bits, 6)
    _, llrs = transmit(code, -3.0, 20)
    every_body = np.array(list(itertools.product([0, 1], repeat=body_bits)), np.uint8)
    likeliest = every_body[np.argmax(llrs @ (1 - 2.0 * code.encode(every_body)).T, axis=1)]
    decoded = decode(code, llrs, 2 ** (body_bits + 6))
    assert_same(decoded, (likeliest, code.encode(likeliest), np.ones(20, bool)))


@pytest.mark.parametrize(
    ("length", "ebn0_db", "list_size", "published"),
    [(1024, 0.5, 8, 0.106), (1024, 0.5, 64, 0.028), (256, 1.5, 8, 0.066), (256, 1.5, 64, 0.018)],
)
def test_frame_error_rate_is_that_of_aff3ct(length, ebn0_db, list_size, published):
    code = PolarCode(length, 100, 11)
    bodies, llrs = transmit(code, ebn0_db, round(250 / published))
    decoded = decode(code, llrs, list_size)
    assert np.mean((decoded.bodies != bodies).any(axis=1) | ~decoded.passed) < 1.15 * published


@pytest.mark.parametrize("length", [32, 64, 512, 4096, 8192])
@pytest.mark.parametrize("rate", [0, 0.1, 0.5, 1])
def test_clean_codewords_of_any_length_and_rate(length, rate):
    code = PolarCode(length, max(1, int(rate * length) - 16), 16)
    bodies, llrs = transmit(code, 18.0, 3)
    for list_size, known_bits in [(1, 0), (3, code.body_bits), (33, code.body_bits // 2)]:
        decoded = decode(code, llrs, list_size, bodies[:, :known_bits])
        assert_same(decoded, (bodies, code.encode(bodies), np.ones(3, bool)))


@pytest.mark.parametrize("scale", [2.0**-100, 2.0**-20, 2.0**13, 2.0**100])
def test_scale_makes_no_difference(scale):
    _, llrs = transmit(CODE, 0.5, 50)
    assert_same(decode(CODE, llrs * scale, 8), decode(CODE, llrs, 8))


@pytest.mark.parametrize("certainty", [np.inf, 3e38, 1e20, 1e5, np.nan, 0])
def test_a_few_extreme_llrs_do_not_drown_the_rest(certainty):
    bodies, llrs = transmit(CODE, 4.0, 50)
    llrs[:, 5::100] = (1 - 2.0 * CODE.encode(bodies)[:, 5::100]) * certainty
    assert np.array_equal(decode(CODE, llrs, 8).bodies, bodies)


@pytest.mark.parametrize("code", [CODE, PolarCode(8192, 100, 11)])
@pytest.mark.parametrize("list_size", [1, 8, 64])
def test_nonsense_gives_a_consistent_answer(code, list_size):
    rng = np.random.default_rng(1)
    kinds = [[0.0], [np.nan], [np.inf, -np.inf], [3e38, -3e38], [1e-44, -1e-44], [np.nan, np.inf, -1, 1e30]]
    any_floats = rng.integers(0, 2**32, (4, code.length), dtype=np.uint32).view(np.float32)
    bodies = rng.integers(0, 2, (11, code.body_bits), dtype=np.uint8)
    certain = (1 - 2.0 * code.encode(bodies[-1:])) * np.inf
    llrs = np.vstack([*(rng.choice(kind, code.length) for kind in kinds), any_floats, certain], dtype="f4")
    decoded = decode(code, llrs, list_size, bodies[:, :10])
    assert np.array_equal(decoded.bodies[:, :10], bodies[:, :10])
    assert np.array_equal(decoded.passed, (code.encode(decoded.bodies) == decoded.codewords).all(axis=1))
    assert np.array_equal(decoded.bodies[-1], bodies[-1])


@pytest.mark.parametrize("list_size", [1, 2, 8, 16, 32, 160])
def test_a_result_depends_on_neither_its_batch_nor_other_threads(list_size):
    bodies, llrs = transmit(CODE, -1.0, 75)
    llrs = np.round(llrs)  # so that many paths tie

    def decode_rows(rows):
        return decode(CODE, llrs[rows], list_size, bodies[rows, :10])

    expected = decode_rows(slice(None))
    batches = [np.random.default_rng(size).permutation(75)[:size] for size in range(1, 75, 2)]
    with ThreadPoolExecutor(3) as threads:
        for rows, decoded in zip(batches, threads.map(decode_rows, batches), strict=True):
            assert_same(decoded, [part[rows] for part in expected])


def test_any_kind_of_array_gives_the_same():
    bodies, llrs = transmit(CODE, 1.0, 9)
    expected = decode(CODE, llrs, 4, bodies[:, :10])
    unaligned_and_read_only = np.frombuffer(b"\0" + llrs.tobytes(), np.float32, offset=1).reshape(llrs.shape)
    for other in (llrs.astype(float), np.asfortranarray(llrs), unaligned_and_read_only):
        assert_same(decode(CODE, other, np.int64(4), bodies[:, :10].astype(bool)), expected)


def test_an_empty_batch():
    assert [part.shape for part in decode(CODE, np.empty((0, 256)), 8)] == [(0, 100), (0, 256), (0,)]


@pytest.mark.parametrize(
    ("code", "shape", "list_size", "known_shape", "cause"),
    [
        (CODE, (2, 256), 0, (2, 0), "list size"),
        (CODE, (2, 256), MAX_LIST_SIZE + 1, (2, 0), "list size"),
        (CODE, (2, 128), 8, (2, 0), "LLRs"),
        (CODE, (256,), 8, (1, 0), "LLRs"),
        (CODE, (2, 256), 8, (3, 10), "Known bits"),
        (CODE, (2, 256), 8, (2, 101), "Known bits"),
        (PolarCode(16, 4, 6), (2, 16), 8, (2, 0), "power of two"),
        (PolarCode(64, 60, 6), (2, 64), 8, (2, 0), "holds its bits"),
    ],
)
def test_bad_arguments_are_named(code, shape, list_size, known_shape, cause):
    with pytest.raises(InputError, match=cause):
        decode(code, np.zeros(shape), list_size, np.zeros(known_shape, np.uint8))
