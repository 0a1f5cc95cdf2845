"""Objects whose fields both Python and kernels can read and replace.

Handing an array to a kernel, or getting one back, takes as long as a small kernel's work. A record is handed
over as one pointer, whatever it holds.
"""

import ctypes
import inspect
import operator
import struct
from functools import cache, cached_property
from typing import Any, ClassVar, Self, TypeVar, get_type_hints

import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import cgutils, imputils, types
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.typing.templates import AttributeTemplate, infer_getattr

from txsim._support.compiled import digest, kernel, numba_type, source_digest
from txsim._support.intrinsics import intrinsic

_WORD = 8  # bytes; each field takes whole words
_SCALARS: dict[Any, Any] = {
    types.boolean: ctypes.c_bool,
    types.int64: ctypes.c_int64,
    types.float64: ctypes.c_double,
}
_MEMORY = types.MemInfoPointer(types.voidptr)


class _WithDictionary:
    """Holds the fields that kernels cannot use."""


class Record(_WithDictionary):
    """The base of a class under `record`. It must be the first base."""

    _numba_type_: ClassVar["RecordType"]
    _scalars: Any  # a view of the memory
    _last_read: dict[str, tuple[bytes, Any]]  # each array or record, and what the memory then held

    def __new__(cls, *_: Any, **__: Any) -> Self:
        """All numbers are zero, and all arrays empty."""
        return object.__new__(cls)._hold(cls._numba_type_.allocate())

    @classmethod
    def _around(cls, memory: Any) -> Self:
        return object.__new__(cls)._hold(memory)

    def _hold(self, memory: Any) -> Self:
        kind = self._numba_type_
        setattr(self, kind.attribute, memory)
        self._scalars, self._last_read = kind.scalars.from_address(memory.data), {}
        return self

    def __getstate__(self) -> dict[str, Any]:
        own = self._numba_type_.attribute, "_scalars", "_last_read"
        others = {name: value for name, value in super().__dict__.items() if name not in own}
        return {name: getattr(self, name) for name in self._numba_type_.fields} | others

    def __setstate__(self, values: dict[str, Any]) -> None:
        self._hold(self._numba_type_.allocate())
        for name, value in values.items():
            setattr(self, name, value)

    __dict__ = property(__getstate__, __setstate__)


AnyRecord = TypeVar("AnyRecord", bound=Record)


def record(cls: type[AnyRecord]) -> type[AnyRecord]:
    """Share with kernels each field that `numba_type` knows. A kernel makes one by giving all of those."""
    kind = cls._numba_type_ = RecordType(cls)
    for name in kind.fields:
        setattr(cls, name, _field(kind, name))

    def typer(*_: Any, **__: Any) -> Any:
        return kind(*kind.fields.values())

    def construct(context: Any, builder: Any, _: Any, values: Any) -> Any:
        made = kind.blank(context, builder)
        for name, value in zip(kind.fields, values, strict=True):
            _replace(context, builder, kind.fields[name], kind.place(context, builder, made, name), value)
        return made

    by_name = inspect.Parameter.POSITIONAL_OR_KEYWORD
    vars(typer)["pysig"] = inspect.Signature([inspect.Parameter(name, by_name) for name in kind.fields])
    extending.type_callable(cls)(lambda _: typer)
    extending.lower_builtin(cls, types.VarArg(types.Any))(construct)
    return cls


class RecordType(types.Type):
    """What numba knows of a record. Its name changes with its layout, so that no stale kernel is loaded."""

    def __init__(self, cls: type[Record]) -> None:
        hints = get_type_hints(cls, include_extras=True)
        self.cls = cls
        self.fields = {name: kind for name, hint in hints.items() if (kind := numba_type(hint))}
        self.offsets, self.size = {}, 0
        for name, kind in self.fields.items():
            self.offsets[name], self.size = self.size, self.size + _size(kind)
        sources = [
            source_digest(inspect.getfile(base)) for base in cls.__mro__[1:-1]
        ]  # they may define operators
        super().__init__(f"{cls.__name__}_{digest(cls.__module__, self.fields, sources)[:8]}")
        self.attribute = f"_memory_of_{self.name}"  # so that no kernel takes one record for another

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self.cls, "_numba_type_")

    @cached_property
    def scalars(self) -> Any:
        """A view of the memory, in which numbers are fields."""
        fields: list[tuple[str, Any]] = []
        for name, kind in self.fields.items():
            own = _SCALARS.get(kind, ctypes.c_bool)
            fields += (name, own), (f"{name} rest", ctypes.c_char * (_size(kind) - ctypes.sizeof(own)))
        return type(self.name, (ctypes.Structure,), {"_fields_": fields})

    @cached_property
    def prototype(self) -> Record:
        """An instance that only tells a kernel the type. Its fields must not be used."""
        rtsys.initialize(cpu_target.target_context)
        return self.cls._around(rtsys.meminfo_alloc(self.size))

    def allocate(self) -> Any:
        """The memory of a new record."""
        return _entry(_allocate, self)(self.prototype)

    def blank(self, context: Any, builder: Any) -> Any:
        """A new record, all zeros."""
        size = context.get_constant(types.uintp, self.size)
        memory = context.nrt.meminfo_alloc_dtor(builder, size, _destructor(context, builder.module, self))
        start = context.nrt.meminfo_data(builder, memory)
        cgutils.memset(builder, start, size, 0)
        return cgutils.make_anonymous_struct(builder, [memory, start])

    def place(self, context: Any, builder: Any, value: Any, name: str) -> Any:
        """The pointer to a field."""
        address = builder.gep(builder.extract_value(value, 1), [ir.IntType(64)(self.offsets[name])])
        return builder.bitcast(address, context.get_value_type(self.fields[name]).as_pointer())


def _size(kind: Any) -> int:
    """numba holds an array as five words, then its shape and strides. An optional one has a flag behind."""
    if isinstance(kind, types.Optional):
        return _size(kind.type) + _WORD
    return _WORD * (5 + 2 * kind.ndim if isinstance(kind, types.Array) else 1 if kind in _SCALARS else 2)


def _field(owner: RecordType, name: str) -> property:
    kind, offset, size = owner.fields[name], owner.offsets[name], _size(owner.fields[name])
    if kind in _SCALARS:
        return property(
            operator.attrgetter(f"_scalars.{name}"), lambda self, value: setattr(self._scalars, name, value)
        )
    optional = isinstance(kind, types.Optional)
    kind = kind.type if optional else kind
    is_record = isinstance(kind, RecordType)
    empty: Any = None if is_record else np.empty((0,) * kind.ndim, str(kind.dtype))

    bytes_in = struct.Struct(f"{size}s").unpack_from

    def read(self: Record) -> Any:
        (content,) = bytes_in(self._scalars, offset)
        if optional and not content[-_WORD]:
            return None
        # What was read last is still alive, so nothing else can have its address.
        if (last := self._last_read.get(name)) is None or last[0] != content:
            address = ctypes.addressof(self._scalars) + offset
            value = _entry(_read, types.int64, kind)(address, kind.prototype if is_record else empty)
            last = self._last_read[name] = content, value
        return last[1]

    def write(self: Record, value: Any) -> None:
        address, is_set = ctypes.addressof(self._scalars) + offset, value is not None or not optional
        if not is_record:
            value = _conformed(name, value, empty) if is_set else empty
        _entry(_write, types.int64, kind)(address, value)
        if optional:
            ctypes.c_bool.from_address(address + size - _WORD).value = is_set
        self._last_read[name] = bytes_in(self._scalars, offset)[0], value

    return property(read, write)


@cache
def _entry(function: Any, *kinds: Any) -> Any:
    """A kernel for these types, without the choice among signatures."""
    return function.compile(kinds)


def _conformed(name: str, value: Any, like: np.ndarray) -> np.ndarray:
    """The array in the one form that kernels are compiled for."""
    array = np.asarray(value, like.dtype)
    if array.ndim != like.ndim and array.size:
        raise ValueError(f"{name} must have {like.ndim} axes, not the shape {array.shape}")
    return like if array.ndim != like.ndim else array if array.flags.carray else array.copy()


@extending.register_model(RecordType)
class _RecordModel(extending.models.StructModel):
    def __init__(self, manager: Any, kind: RecordType) -> None:
        super().__init__(manager, kind, [("memory", _MEMORY), ("start", types.voidptr)])


@infer_getattr
class _RecordFields(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, kind: RecordType, name: str) -> Any:  # type: ignore[override]
        return kind.fields.get(name)


@extending.lower_getattr_generic(RecordType)
def _get_field(context: Any, builder: Any, kind: RecordType, value: Any, name: str) -> Any:
    loaded = builder.load(kind.place(context, builder, value, name))
    return imputils.impl_ret_borrowed(context, builder, kind.fields[name], loaded)


@extending.lower_setattr_generic(RecordType)
def _set_field(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    (kind, given), field = signature.args, signature.args[0].fields[name]
    value = context.cast(builder, values[1], given, field)
    _replace(context, builder, field, kind.place(context, builder, values[0], name), value)


def _replace(context: Any, builder: Any, kind: Any, place: Any, value: Any) -> None:
    old = builder.load(place)
    builder.store(value, place)
    if context.data_model_manager[kind].contains_nrt_meminfo():
        context.nrt.incref(builder, kind, value)
        context.nrt.decref(builder, kind, old)


def _destructor(context: Any, module: Any, kind: RecordType) -> Any:
    pointer = cgutils.voidptr_t
    function_type = ir.FunctionType(ir.VoidType(), [pointer, context.get_value_type(types.uintp), pointer])
    function = cgutils.get_or_insert_function(module, function_type, f"release_{kind.name}")
    if function.is_declaration:
        function.linkage, builder = "linkonce_odr", ir.IRBuilder(function.append_basic_block())
        for name, field in kind.fields.items():
            address = builder.gep(function.args[0], [ir.IntType(64)(kind.offsets[name])])
            value = builder.load(builder.bitcast(address, context.get_value_type(field).as_pointer()))
            context.nrt.decref(builder, field, value)
        builder.ret_void()
    return function


@extending.unbox(RecordType)
def _from_python(kind: RecordType, instance: Any, c: Any) -> Any:
    builder, value = c.builder, cgutils.alloca_once(c.builder, c.context.get_value_type(kind), zfill=True)
    holder = c.pyapi.object_getattr(instance, _interned(c, kind.attribute))
    is_other = cgutils.is_null(builder, holder)
    with builder.if_else(is_other, likely=False) as (refuse, accept):
        with refuse:
            c.pyapi.err_set_string("PyExc_TypeError", f"a {kind.cls.__name__} is needed here")
        with accept:
            memory = c.pyapi.nrt_meminfo_from_pyobject(holder)
            start = c.context.nrt.meminfo_data(builder, memory)
            builder.store(cgutils.make_anonymous_struct(builder, [memory, start]), value)
            c.pyapi.decref(holder)
    return extending.NativeValue(builder.load(value), is_error=is_other)


def _interned(c: Any, text: str) -> Any:
    """A Python string that is made only once. An attribute is found much sooner by such a name."""
    builder, module = c.builder, c.builder.module
    kept = ir.GlobalVariable(module, c.pyapi.pyobj, module.get_unique_name("interned"))
    kept.linkage, kept.initializer = "internal", c.pyapi.pyobj(None)
    with builder.if_then(cgutils.is_null(builder, builder.load(kept)), likely=False):
        function_type = ir.FunctionType(c.pyapi.pyobj, [cgutils.voidptr_t])
        intern = cgutils.get_or_insert_function(module, function_type, "PyUnicode_InternFromString")
        builder.store(builder.call(intern, [c.context.insert_const_string(module, text)]), kept)
    return builder.load(kept)


@extending.box(RecordType)
def _to_python(kind: RecordType, value: Any, c: Any) -> Any:
    holder = c.box(_MEMORY, c.builder.extract_value(value, 0))
    cls = c.pyapi.unserialize(c.pyapi.serialize_object(kind.cls))
    instance = c.pyapi.call_method(cls, "_around", (holder,))
    c.pyapi.decref(cls)
    c.pyapi.decref(holder)
    return instance


@intrinsic
def _blank_like(_: Any, like: Any) -> Any:
    return _MEMORY(like), lambda context, builder, *_: builder.extract_value(like.blank(context, builder), 0)


@intrinsic
def _load(_: Any, address: Any, like: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        loaded = builder.load(builder.inttoptr(values[0], values[1].type.as_pointer()))
        return imputils.impl_ret_borrowed(context, builder, like, loaded)

    return like(address, like), build


@intrinsic
def _store(_: Any, address: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        _replace(context, builder, value, builder.inttoptr(values[0], values[1].type.as_pointer()), values[1])

    return types.none(address, value), build


@kernel
def _allocate(like: Any) -> Any:
    return _blank_like(like)


@kernel
def _read(address: int, like: Any) -> Any:
    return _load(address, like)


@kernel
def _write(address: int, value: Any) -> None:
    _store(address, value)
