"""Records and tables, as Python and kernels share them."""

import copy
import gc
import pickle
import weakref
from dataclasses import dataclass, replace

import numpy as np
import pytest

from rxchain.joint.tables import Table, TableRecord
from txsim._support.arrays import Complexes, Indices, Reals
from txsim._support.compiled import linked
from txsim._support.records import Record, record


@record
@dataclass(kw_only=True)
class Rows(TableRecord, Table):
    numbers: Indices
    channels: Complexes


@record
@dataclass(kw_only=True)
class Shelf(Record):
    rows: Rows
    gains: Reals | None = None
    count: int = 0
    level: float = 0.5
    full: bool = False
    label: str = ""  # kernels have no such type


@linked
def keep_twice(shelf: Shelf, chosen: Indices) -> None:
    shelf.rows = shelf.rows[chosen] + shelf.rows[chosen]
    shelf.count, shelf.level, shelf.full = len(shelf.rows), 2 * shelf.level, shelf.gains is not None
    shelf.gains = None


def rows(count=4, width=3):
    return Rows(numbers=np.arange(count), channels=np.arange(count * width).reshape(count, width) * 1j)


def test_python_sees_what_a_kernel_wrote():
    shelf = Shelf(rows=rows(), gains=[1, 2], label="top")
    assert shelf.rows.numbers.tolist() == [0, 1, 2, 3]
    keep_twice(shelf, np.array([3, 0]))
    assert (shelf.count, shelf.level, shelf.full, shelf.gains, shelf.label) == (4, 1.0, True, None, "top")
    assert shelf.rows.numbers.tolist() == [3, 0, 3, 0]
    np.testing.assert_array_equal(shelf.rows.channels, rows().channels[[3, 0, 3, 0]])


def test_a_kernel_sees_what_python_wrote_in_place():
    shelf = Shelf(rows=rows())
    for value in 7, 8:
        shelf.rows.numbers[0] = value
        keep_twice(shelf, np.array([0]))
        assert shelf.rows.numbers.tolist() == [value, value]


@pytest.mark.parametrize("chosen", [slice(1, None), np.array([2, -1]), np.array([True, False, False, True])])
def test_rows_are_chosen_as_in_numpy(chosen):
    taken = rows()[chosen] + rows(0) + rows(1)
    assert taken.numbers.tolist() == [*np.arange(4)[chosen], 0]
    np.testing.assert_array_equal(taken.channels, np.vstack([rows().channels[chosen], rows(1).channels]))


def test_an_array_takes_the_form_that_kernels_need():
    table, given = rows(), np.arange(12.0).reshape(3, 4).T
    given.flags.writeable = False
    table.channels = given
    assert table.channels.dtype == np.complex64
    assert table.channels.flags.carray
    np.testing.assert_array_equal(table.channels, given)


def test_what_a_kernel_cannot_take_is_refused():
    table = rows()
    with pytest.raises(ValueError, match=r"channels must have 2 axes, not the shape \(4,\)"):
        table.channels = np.ones(4)
    with pytest.raises(IndexError):
        table[np.array([4])]
    with pytest.raises(ValueError, match="differ in width"):
        table + rows(width=2)
    with pytest.raises(TypeError, match="Rows is needed"):
        Shelf(rows=table).rows = Shelf(rows=table)
    table.numbers = np.arange(5)
    with pytest.raises(ValueError, match="columns of Rows differ in length"):
        table[:2]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda shelf: pickle.loads(pickle.dumps(shelf))])
def test_a_copy_is_whole_and_separate(duplicate):
    shelf = Shelf(rows=rows(), gains=[1, 2], count=3, label="top")
    other = duplicate(shelf)
    assert set(vars(other)) == {"rows", "gains", "count", "level", "full", "label"}
    assert (other.gains.tolist(), other.count, other.label) == ([1, 2], 3, "top")
    other.rows.numbers[0], other.count = 9, 4
    assert (shelf.rows.numbers[0], shelf.count, replace(shelf, count=5).count) == (0, 3, 5)


def test_an_array_lives_as_long_as_a_record_holds_it():
    channels = np.ones((4, 3), np.complex64)
    shelf, watched = Shelf(rows=Rows(numbers=np.arange(4), channels=channels)), weakref.ref(channels)
    del channels
    gc.collect()
    assert watched() is not None
    keep_twice(shelf, np.array([0]))
    kept = shelf.rows.channels
    del shelf
    gc.collect()
    assert watched() is None
    assert kept.tolist() == [[1, 1, 1]] * 2
