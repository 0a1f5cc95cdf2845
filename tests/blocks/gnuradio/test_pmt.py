"""PMTs and the tag header. The known answers were printed by GNU Radio 3.10."""

import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from blocks.formats.pmt import Pair, Parser, PmtError, UInt64, serialize
from blocks.gnuradio.stream_messages import MessageError, Tag, parse_message, parse_tag_header, tag_header

KNOWN = [
    ("ab", "02 0002 6162"),
    (-2, "03 fffffffe"),
    (1.5, "04 3ff8000000000000"),
    ((UInt64(5), 0.5), "0c 00000002 0b 0000000000000005 04 3fe0000000000000"),
    ({"a": 1}, "09 07 02 0001 61 03 00000001 06"),
    (np.array([1 + 2j], np.complex64), "0a 0a 00000001 01 00 3f800000 40000000"),
    (Pair({"a": 1}, np.uint8([1, 2, 3])), "07 09 07 02 0001 61 03 00000001 06 0a 00 00000003 01 00 010203"),
    (Pair(None, np.uint8([1, 2, 3])), "07 06 0a 00 00000003 01 00 010203"),
]
ATOMS = st.none() | st.booleans() | st.text(max_size=5) | st.integers(-(2**63), 2**63 - 1)
ATOMS |= (
    st.floats(allow_nan=False) | st.complex_numbers(allow_nan=False) | st.integers(0, 2**64 - 1).map(UInt64)
)
VALUES = st.recursive(
    ATOMS,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.tuples(inner, inner)
        | st.builds(Pair, st.integers(0, 9), inner)
        | st.dictionaries(st.text(max_size=3), inner, min_size=1, max_size=3)
    ),
    max_leaves=6,
)


@pytest.mark.parametrize(("value", "digits"), KNOWN)
def test_known_answers(value, digits):
    assert serialize(value) == bytes.fromhex(digits)
    np.testing.assert_equal(Parser(bytes.fromhex(digits)).value(), value)


def test_the_dictionaries_of_gnu_radio_3_7_are_read():
    assert Parser(bytes.fromhex("07 07 02 0001 61 03 00000001 07 07 02 0001 62 00 06")).value() == {
        "a": 1,
        "b": True,
    }


@given(VALUES)
def test_every_value_comes_back(value):
    parser = Parser(data := serialize(value))
    assert parser.value() == value
    assert parser.offset == len(data)


def test_a_long_dictionary_is_not_deep():
    value = {str(key): key for key in range(3000)}
    assert Parser(serialize(value)).value() == value


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"\x07" * 100_000, "nested"),
        (b"\x08\xff\xff\xff\xff" + b"\x06" * 100_000, "more than 50,000"),
        (b"\x0a\x0b\xff\xff\xff\xff\x01\x00", "cut off"),
        (b"\x63", "unknown type"),
    ],
    ids=["deep", "many", "long", "unknown"],
)
def test_limits(data, words):
    with pytest.raises(PmtError, match=words):
        Parser(data).value()


def test_a_captured_message():
    header = bytes.fromhex(
        "f05f 01 0000000000000000 0100000000000000 0100000000000000 0200016b 0300000007 01"
    )
    assert tag_header(0, [Tag(1, "k", 7)]) == header
    assert parse_tag_header(memoryview(header + b"items")) == (0, [Tag(1, "k", 7)], b"items")


@given(
    st.integers(0, 2**64 - 1),
    st.lists(VALUES, max_size=3),
    st.binary(max_size=20),
    st.booleans(),
    st.booleans(),
)
def test_the_items_are_found_behind_any_tags(offset, values, items, keyed, apart):
    header = tag_header(offset, [Tag(offset, "key", value) for value in values])
    frames = [b"ant"] * keyed + ([header, items] if apart else [header + items])
    message = parse_message(list(map(memoryview, frames)), 8, tagged=False)
    assert message[:3] == (b"ant" if keyed else None, offset, items)
    assert [tag[:2] for tag in message.tags] == [(offset, "key")] * len(values)


def test_samples_that_begin_like_a_header_are_samples():
    items = b"\xf0\x5f\x01" + bytes(range(1, 62))
    assert parse_message([memoryview(items)], 8, tagged=False) == (None, None, items, [])


@given(st.lists(st.sampled_from(range(15)) | st.integers(0, 255), max_size=60).map(bytes))
def test_any_bytes_are_parsed_or_refused(data):
    with contextlib.suppress(MessageError):
        message = parse_message([memoryview(tag_header(3, [Tag(3, None, None)])[:-3] + data)], 8, tagged=True)
        assert data.endswith(message.items)
