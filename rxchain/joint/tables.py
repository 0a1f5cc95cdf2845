"""Tables with one array for each column. Rows are chosen by `table[rows]`, and joined by `+`."""

import operator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, type_callable
from numba.np.arrayobj import populate_array

from txsim._support.arrays import Flags, Indices
from txsim._support.compiled import kernel
from txsim._support.records import Record, RecordType

_I64, _CACHE_LINE = ir.IntType(64), 64


@dataclass(kw_only=True)
class Table:
    """K rows."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, chosen: Indices | Flags | slice) -> Self:
        if isinstance(chosen, slice):
            return type(self)(**{name: column[chosen] for name, column in vars(self).items()})
        chosen = chosen.nonzero()[0] if chosen.dtype == bool else chosen
        return type(self)(**{name: column.take(chosen, 0) for name, column in vars(self).items()})

    def __add__(self, other: Self) -> Self:
        if not len(self) or not len(other):
            return self if len(self) else other
        return type(self)(
            **{name: np.concatenate([ours, getattr(other, name)]) for name, ours in vars(self).items()}
        )


class TableRecord(Record):
    """A table that kernels can use too. They choose rows by indices alone, which they do not check."""

    def __len__(self) -> int:
        return len(getattr(self, next(iter(self._numba_type_.fields))))

    def __getitem__(self, chosen: Indices | Flags | slice) -> Self:
        taken: Self = _take(self, np.arange(len(self))[chosen].copy())
        return taken

    def __add__(self, other: Self) -> Self:
        joined: Self = _join(self, other)
        return joined


@kernel
def _take(table: Any, chosen: Indices) -> Any:
    return table[chosen]


@kernel
def _join(first: Any, second: Any) -> Any:
    return first + second if len(first) and len(second) else first if len(first) else second


def _is_table(kind: Any) -> bool:
    return isinstance(kind, RecordType) and issubclass(kind.cls, TableRecord)


_INDICES = types.Array(types.int64, 1, "C")
type_callable(len)(lambda _: lambda table: types.int64 if _is_table(table) else None)
type_callable(operator.getitem)(lambda _: lambda a, rows: a if _is_table(a) and rows == _INDICES else None)
for _add in operator.add, operator.iadd:
    type_callable(_add)(
        lambda _: lambda first, second: first if _is_table(first) and first == second else None
    )


class _Columns:
    """A table's arrays, in the code that is being written."""

    def __init__(self, context: Any, builder: Any, kind: RecordType, table: Any) -> None:
        self.context, self.builder, self.kind, self.table = context, builder, kind, table
        self.arrays = [
            context.make_array(column)(context, builder, ref=kind.place(context, builder, table, name))
            for name, column in kind.fields.items()
        ]
        self.length = builder.extract_value(self.arrays[0].shape, 0)

    def checked(self) -> Self:
        builder, uneven = self.builder, cgutils.false_bit
        for array in self.arrays:
            uneven = builder.or_(
                uneven, builder.icmp_signed("!=", builder.extract_value(array.shape, 0), self.length)
            )
        with builder.if_then(uneven, likely=False):
            message = f"the columns of {self.kind.cls.__name__} differ in length"
            self.context.call_conv.return_user_exc(builder, ValueError, (message,))
        return self

    def row_bytes(self) -> list[Any]:
        sizes = []
        for array, column in zip(self.arrays, self.kind.fields.values(), strict=True):
            width = self.builder.extract_value(array.shape, 1) if column.ndim == 2 else _I64(1)
            sizes.append(self.builder.mul(width, _I64(self._item_bytes(column))))
        return sizes

    def empty(self, length: Any) -> "_Columns":
        """A table of the same widths, whose columns share one allocation."""
        context, builder, row_bytes = self.context, self.builder, self.row_bytes()
        starts = [_I64(0)]
        for size in row_bytes:
            end = builder.add(starts[-1], builder.mul(size, length))
            starts.append(builder.and_(builder.add(end, _I64(_CACHE_LINE - 1)), _I64(-_CACHE_LINE)))
        memory = context.nrt.meminfo_alloc_aligned(builder, starts[-1], _CACHE_LINE)
        made = _Columns(context, builder, self.kind, self.kind.blank(context, builder))
        for index, column in enumerate(self.kind.fields.values()):
            array, item = made.arrays[index], _I64(self._item_bytes(column))
            data = builder.gep(context.nrt.meminfo_data(builder, memory), [starts[index]])
            shape = [length, *cgutils.unpack_tuple(builder, self.arrays[index].shape)[1:]]
            strides = [row_bytes[index], item][: column.ndim]
            populate_array(array, builder.bitcast(data, array.data.type), shape, strides, item, memory)
            if index:
                context.nrt.incref(builder, types.MemInfoPointer(types.voidptr), memory)
        return made

    def copy(self, row: Any, source: "_Columns", source_row: Any, count: Any, row_bytes: list[Any]) -> None:
        builder = self.builder
        for ours, theirs, size in zip(self.arrays, source.arrays, row_bytes, strict=True):
            to, start = (
                cgutils.pointer_add(builder, array.data, builder.mul(first, size))
                for array, first in ((ours, row), (theirs, source_row))
            )
            cgutils.raw_memcpy(builder, to, start, count, size)

    def _item_bytes(self, column: Any) -> int:
        return int(self.context.get_abi_sizeof(self.context.get_data_type(column.dtype)))


@lower_builtin(len, RecordType)
def _write_length(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _Columns(context, builder, signature.args[0], values[0]).length


@lower_builtin(operator.getitem, RecordType, types.Array)
def _write_take(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    source = _Columns(context, builder, signature.args[0], values[0]).checked()
    chosen = context.make_array(_INDICES)(context, builder, values[1])
    taken, row_bytes = source.empty(chosen.nitems), source.row_bytes()
    with cgutils.for_range(builder, chosen.nitems) as loop:
        taken.copy(
            loop.index, source, builder.load(builder.gep(chosen.data, [loop.index])), _I64(1), row_bytes
        )
    return taken.table


@lower_builtin(operator.add, RecordType, RecordType)
@lower_builtin(operator.iadd, RecordType, RecordType)
def _write_join(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    first, second = (_Columns(context, builder, signature.args[0], value).checked() for value in values)
    row_bytes, unlike = first.row_bytes(), cgutils.false_bit
    for ours, theirs in zip(row_bytes, second.row_bytes(), strict=True):
        unlike = builder.or_(unlike, builder.icmp_signed("!=", ours, theirs))
    with builder.if_then(unlike, likely=False):
        context.call_conv.return_user_exc(builder, ValueError, ("the tables' columns differ in width",))
    joined = first.empty(builder.add(first.length, second.length))
    joined.copy(_I64(0), first, _I64(0), first.length, row_bytes)
    joined.copy(first.length, second, _I64(0), second.length, row_bytes)
    return joined.table
