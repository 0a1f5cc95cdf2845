import enum
import os
import pickle
import sys
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from blocks.packets import Slot, SlotPosition
from blocks.runtime import Packet
from blocks.runtime.transport import wire
from blocks.runtime.transport.shared_memory import ItemBuffers, shared_memory
from rxchain.state import SlotState
from txsim.waveform import Waveform

TAG = msgpack.ExtType(1, b"")
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=100)


class Colour(enum.Enum):
    RED = 1


class Pair(NamedTuple):
    left: int
    right: float


@dataclass(kw_only=True)
class RichState(SlotState):
    colour: Colour = Colour.RED
    pairs: list[Pair] = field(default_factory=list)


@dataclass
class Box(Packet):
    content: Any


def across(value):
    """As a socket delivers it: read-only bytes, at an odd address."""
    return wire.decode([memoryview(b"." + bytes(frame))[1:] for frame in wire.encode(value)])


def forged(kind, content, *frames):
    return [msgpack.packb([wire.VERSION, b"", {TAG: kind, "": content}]), *frames]


plain = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**130), 2**130)
    | st.floats(allow_nan=False)
    | st.complex_numbers(allow_nan=False)
    | st.text()
    | st.binary(),
    lambda inner: (
        st.lists(inner)
        | st.lists(inner).map(tuple)
        | st.sets(st.integers())
        | st.dictionaries(st.text() | st.integers() | st.tuples(st.integers()), inner)
    ),
    max_leaves=10,
)


@seeded
@given(plain)
def test_plain_values_arrive_equal_and_of_the_same_type(value):
    arrived = across(Box(value)).content
    assert arrived == value and type(arrived) is type(value)


@seeded
@given(
    arrays.arrays(
        st.sampled_from(["?", "u1", "<i2", ">i4", "f4", "c8", "c16"]),
        arrays.array_shapes(min_dims=0, min_side=0),
    )
)
def test_small_arrays_keep_their_type_shape_and_bytes(array):
    arrived = across(Box(array)).content
    assert (arrived.dtype, arrived.shape, arrived.tobytes()) == (array.dtype, array.shape, array.tobytes())


@pytest.mark.parametrize("rows", [4, 1024])
@pytest.mark.parametrize("view", [np.asarray, np.asfortranarray, np.transpose, lambda a: a[::-2, 1:]])
def test_any_order_arrives_unscrambled_aligned_writable_and_c_ordered(rows, view):
    array = view(np.arange(rows * 50, dtype=np.complex64).reshape(rows, 50))
    arrived = across(Box(array)).content
    np.testing.assert_array_equal(arrived, array)
    assert arrived.flags.aligned and arrived.flags.writeable and arrived.flags.c_contiguous


def test_a_large_array_is_a_raw_frame_behind_a_msgpack_header():
    array = np.arange(50_000, dtype=np.complex64)
    header, frame = wire.encode(Box(array), b"token")
    assert msgpack.unpackb(header, strict_map_key=False)[:2] == [wire.VERSION, b"token"]
    assert bytes(frame) == array.tobytes()


def test_nested_records_and_scalars_keep_their_classes():
    state = RichState(received=np.ones((2, 2), np.complex64), effort=np.float32(0.5), pairs=[Pair(1, 2.0)])
    arrived = across(Slot(position=SlotPosition(frame=1, slot=2, sample=3), state=state))
    assert type(arrived.state) is RichState and arrived.position.sample == 3
    assert arrived.state.colour is Colour.RED and arrived.state.pairs[0].right == 2.0
    assert type(arrived.state.effort) is np.float32


def test_a_clone_shares_no_memory():
    box = Box([np.zeros(3), np.zeros(50_000)])
    assert not any(map(np.shares_memory, box.content, wire.clone(box).content))


@pytest.mark.parametrize("value", [object(), np.array([None]), len])
def test_what_is_not_data_cannot_be_sent(value):
    with pytest.raises(wire.WireError, match="cannot hold"):
        wire.encode(Box(value))


@pytest.mark.parametrize("name", ["this.s", "subprocess.Popen", "blocks.runtime.options.RunOptions"])
def test_a_name_from_the_wire_is_neither_imported_nor_built(name):
    with pytest.raises(wire.WireError, match="unknown class"):
        wire.decode(forged(name, {}))
    assert "this" not in sys.modules


def test_settings_are_checked_on_arrival():
    (header,) = wire.encode(Waveform(slots=77))
    with pytest.raises(wire.WireError, match="slots must be"):
        wire.decode([header.replace(b"slots\x4d", b"slots\x00")])


@pytest.mark.parametrize(
    "frames",
    [
        forged("array", ["|O", [1], bytes(8)]),
        forged("array", ["<f8", [10**12], 1], bytes(8)),
        forged("array", ["<f8", [1], 0]),
        forged("tuple", [{TAG: "array", "": ["<f8", [1], 1]}] * 2, bytes(8)),
        forged("blocks.packets.Samples", {"start": 0}),
        [pickle.dumps(Box(1))],
        [],
    ],
)
def test_malformed_messages_are_refused(frames):
    with pytest.raises(wire.WireError):
        wire.decode(frames)


def test_another_version_is_refused_by_name():
    with pytest.raises(wire.VersionMismatch, match="wire format 1, and this one 2"):
        wire.decode([msgpack.packb([1, b"", None])])


def test_another_run_is_foreign():
    with pytest.raises(wire.ForeignMessage):
        wire.decode(wire.encode(Box(1), b"theirs"), b"ours")


@seeded
@given(st.data())
def test_a_damaged_header_gives_a_value_or_a_wire_error(data):
    header, *rest = wire.encode(Box([np.ones(3), np.ones(5000), (1, 2j), Pair(1, 2.0), Waveform()]))
    start = data.draw(st.integers(0, len(header) - 1))
    damage = data.draw(st.binary(min_size=1, max_size=4))
    try:
        wire.encode(wire.decode([header[:start] + damage + header[start + len(damage) :], *rest]))
    except wire.WireError as error:
        assert len(str(error)) < 300


def test_arrays_in_a_berth_stay_put_while_others_come_and_go():
    memory, chance = shared_memory(), np.random.default_rng(5)
    here, there = ItemBuffers(memory), ItemBuffers(memory)
    os.close(memory)
    kept = np.arange(30_000, dtype=np.complex64)
    box, wanted = Box([kept]), [kept]
    for _ in range(50):
        fresh = chance.random(chance.integers(2_000, 40_000))
        box.content, wanted = ([old[0], *old[1:][-2:], fresh] for old in (box.content, wanted))
        message = across(here.store(3, box))
        box, here, there = there.load(message), there, here
        assert message.frames[0] == [0, kept.nbytes] and max(map(sum, message.frames)) < 3e6
        assert all(map(np.array_equal, box.content, wanted))
