import json
from hashlib import shake_128
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from txsim.encoder import code_bodies, encode, interleavers, pilot_bits, pilot_rows, scrambler
from txsim.shake import add_masks
from txsim.waveform import Waveform
from txsim.whitening import messages_of, payloads_of

VECTORS = json.loads(Path(__file__).with_name("vectors.json").read_text())


def as_number(bits):
    return int("".join(map(str, bits)), 2)


@pytest.mark.parametrize("vector", VECTORS, ids=lambda vector: vector["name"])
def test_known_answers(vector):
    waveform = Waveform.from_fields(vector["waveform"])
    assert waveform.code.information_positions.tolist() == vector["information_positions"]
    quarter_turns = vector.get("quarter_turns_start", [0] * waveform.slot_length)
    assert np.allclose(scrambler(waveform)[: len(quarter_turns)], 1j ** np.array(quarter_turns))
    for case in vector["cases"]:
        messages = messages_of(waveform, [case["payload"]])
        assert as_number(messages[0]) == int(case["message"], 16)
        assert pilot_rows(waveform, messages)[0].tolist() == case["pilot_rows"]
        assert as_number(waveform.code.encode(code_bodies(waveform, messages))[0]) == int(
            case["codeword"], 16
        )
        assert interleavers(waveform)[case["group"], :8].tolist() == vector["interleaver_start"]
        parts = encode(waveform, messages, np.array([case["group"]]))[0].view(np.float32).reshape(-1, 2)
        np.testing.assert_allclose(parts[:4], case["first_samples_at_unit_data_power"], atol=1e-4)
        np.testing.assert_allclose(parts[-4:], case["last_samples_at_unit_data_power"], atol=1e-4)


@settings(derandomize=True, deadline=None)
@given(st.integers(33, 300), st.integers(1, 4), st.integers(1, 8), st.booleans(), st.data())
def test_payloads_and_pilot_bits_come_back(bits, stages, bits_per_pilot, whiten, data):
    waveform = Waveform(
        payload_bits=bits, pilot_stages=stages, pilot_length=1 << bits_per_pilot, whiten=whiten
    )
    numbers = data.draw(st.lists(st.integers(0, 2**bits - 1), max_size=4))
    payloads = [f"{number:0{-(-bits // 4)}x}" for number in numbers]
    messages = messages_of(waveform, payloads)
    assert payloads_of(waveform, messages) == payloads
    assert (pilot_bits(waveform, pilot_rows(waveform, messages)) == messages[:, : waveform.pilot_bits]).all()


@pytest.mark.parametrize("key_bits", [1, 16, 84, 1328, 1329, 1336, 1337, 2040])
@pytest.mark.parametrize("mask_bits", [1, 84, 1344, 2040])
def test_masks_are_those_of_hashlib(key_bits, mask_bits):
    bits = np.random.default_rng(0).integers(2, size=(11, key_bits + mask_bits), dtype=np.uint8)
    expected = bits.copy()
    for row in expected:
        digest = shake_128(b"\x01" + np.packbits(row[:key_bits]).tobytes()).digest(256)
        row[key_bits:] ^= np.unpackbits(np.frombuffer(digest, np.uint8), count=mask_bits)
    add_masks(1, bits, (0, key_bits), (key_bits, key_bits + mask_bits))
    assert (bits == expected).all()
