"""How every numba kernel is compiled, and kept on disk.

numba's own cache watches only the file that a kernel is in. This one watches all that the kernel uses: its
callees, intrinsics and constants, wherever they are.
"""

import gc
import hashlib
import inspect
import logging
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, cached_property, partial, wraps
from pathlib import Path
from types import CodeType, FunctionType, ModuleType, UnionType
from typing import Annotated, Any, TypeVar, Union, cast, get_args, get_origin, get_type_hints

import numba
import numpy as np
from llvmlite.binding import add_symbol, parse_bitcode
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import is_jitted, lower_builtin, type_callable

from txsim._support.arrays import Bits, Complexes, Flags, Indices, Reals

Function = TypeVar("Function", bound=Callable[..., Any])

before_next_compilation: list[Callable[[], None]] = []  # each is called once, if the result can be saved

_OPTIONS: dict[str, Any] = {"fastmath": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_TYPES = {
    bool: types.boolean,
    int: types.int64,
    float: types.float64,
    Flags: types.Array(types.boolean, 1, "C"),
    Indices: types.Array(types.int64, 1, "C"),
    Reals: types.Array(types.float32, 1, "C"),
    Bits: types.Array(types.uint8, 2, "C"),
    Complexes: types.Array(types.complex64, 2, "C"),
}
_LINKED: dict[str, "_Callee"] = {}
_LIBRARIES = {"llvmlite", "numba", "numpy", "scipy", *sys.stdlib_module_names}
_NO_FOLDER = "Set NUMBA_CACHE_DIR to a writable folder."
_OTHER_NUMBA = (
    f"The cache does not work with numba {numba.__version__}: upgrade urasdr, or use an older numba."
)


def kernel(function: Function) -> Function:
    """Compile on first use, keep the result on disk, and run without the GIL."""
    dispatcher = _dispatcher(function, nogil=True)
    with _or_plain_compilation():
        dispatcher._cache = _KernelCache(dispatcher)
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """Compile as a part of each kernel that calls it. Python cannot call it.

    It counts no references, which speeds up loops over rows. So it must not make, return or store an array.
    """
    return cast(Function, _dispatcher(function, forceinline=True, no_cpython_wrapper=True, _nrt=False))


def _dispatcher(function: Any, **options: Any) -> Any:
    """numba would compile a callee again for each constant that it is given. This one gets their types."""
    dispatcher: Any = numba.njit(**_OPTIONS, **options)(function)
    choose, dispatcher.compile = dispatcher.get_call_template, _seldom_collecting()(dispatcher.compile)
    dispatcher.get_call_template = lambda given, named: choose(tuple(map(types.unliteral, given)), named)
    return dispatcher


@contextmanager
def _seldom_collecting() -> Iterator[None]:
    """Else a seventh of the compiler's time goes to looking for garbage among its own objects."""
    thresholds = gc.get_threshold()
    gc.set_threshold(100_000, 10, 1000)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def linked(function: Function) -> Function:
    """A kernel for the types in its annotations, which other kernels call by its address.

    numba compiles a kernel once more into each kernel that calls it, and for a large one that takes seconds.
    """
    dispatcher: Any = kernel(function)
    symbol = f"{function.__module__}.{function.__name__}"
    *parameters, returned = map(numba_type, get_type_hints(function, include_extras=True).values())
    signature = (returned or types.none)(*parameters)

    @cache
    def load() -> Any:
        try:
            dispatcher.compile(signature)
        except RuntimeError:
            if not dispatcher.overloads:  # else another thread was first
                raise
        dispatcher.disable_compile()
        compiled = dispatcher.overloads[signature.args]
        add_symbol(symbol, compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))
        # numba's choice among signatures takes a microsecond. Only arrays need it, to check their types.
        target = dispatcher if any(map(_holds_arrays, parameters)) else compiled.entry_point
        entry.__setstate__((target, (), {}, vars(entry)))
        return target

    # A partial adds no Python frame to a call, and can be pointed at the kernel once that is loaded.
    entry: Any = wraps(function)(partial(lambda *arguments: load()(*arguments)))

    def call(context: Any, builder: Any, _: Any, values: Any) -> Any:
        load()
        kinds = signature.return_type, signature.args
        callee = get_or_insert_function(builder.module, context.call_conv.get_function_type(*kinds), symbol)
        status, result = context.call_conv.call_function(builder, callee, *kinds, values)
        with builder.if_then(status.is_error, likely=False):
            context.call_conv.return_status_propagate(builder, status)
        return result

    def typer(*_: Any) -> Any:
        return signature

    vars(typer)["pysig"] = inspect.signature(function)
    type_callable(entry)(lambda _: typer)
    lower_builtin(entry, *signature.args)(call)
    vars(entry)["callee"] = _LINKED[symbol] = _Callee(symbol, str(signature), load)
    return cast(Function, entry)


def load_linked(package: str) -> None:
    """Compile or load a package's linked kernels now, also those that few inputs reach. The last go first."""
    for symbol, callee in list(_LINKED.items())[::-1]:
        if symbol.startswith(f"{package}."):
            callee.load()


def _holds_arrays(kind: Any) -> bool:
    return isinstance(kind, types.Array | types.BaseTuple | types.Optional)


def numba_type(hint: Any) -> Any:
    """What an annotation means in a kernel, or None if kernels have no such type.

    Arrays are C-ordered and in single precision. `Annotated` gives another number of axes, or a numba type.
    """
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Annotated:
        detail = arguments[1]
        return numba_type(arguments[0]).copy(ndim=detail) if isinstance(detail, int) else detail
    if origin in (Union, UnionType):
        return types.Optional(kind) if isinstance(kind := numba_type(arguments[0]), types.Array) else None
    if origin is tuple:
        return types.BaseTuple.from_types(list(map(numba_type, arguments)))
    if hasattr(hint, "_fields"):
        fields = get_type_hints(hint, include_extras=True).values()
        return types.BaseTuple.from_types(list(map(numba_type, fields)), hint)
    return _TYPES.get(hint) or getattr(hint, "_numba_type_", None)


@dataclass(frozen=True)
class _Callee:
    """All that the callers of a linked kernel depend on. It must be loaded before they are."""

    symbol: str
    signature: str
    load: Callable[[], Any] = field(repr=False)


class _KernelCache:
    """One file for each signature and processor, so that processes compiling at once cannot mix them up.

    It stands on numba's private classes. Whatever goes wrong with those costs the cache, and nothing else.
    """

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher, self._no_cache = dispatcher, dispatcher._cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._no_cache, name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (compiled := self._load(signature, context)) is None:
            _say_compiling()
            while before_next_compilation and self._is_writable():
                before_next_compilation.pop()()
        return compiled

    def _is_writable(self) -> bool:
        with _or_plain_compilation():
            return self._store is not None
        return False

    def _load(self, signature: Any, context: Any) -> Any:
        with _or_plain_compilation():
            context.refresh()
            if self._store is None:
                return None
            try:
                stamp, content = pickle.loads(self._path(signature, context.codegen()).read_bytes())
            except (OSError, EOFError, pickle.UnpicklingError):
                return None
            if stamp != self._stamp:
                return None
            for used in self._uses:
                if isinstance(used, _Callee):
                    used.load()
            parts = pickle.loads(content)
            compiled = self._store.rebuild(context, parts)
            _parse_only_to_link(compiled.library, bitcode=parts[0][2][1])
            return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with _or_plain_compilation():
            from numba.core.serialize import dumps

            if self._store is None or not self._store.check_cachable(compiled):
                return
            path = self._path(signature, compiled.codegen)
            draft = path.with_suffix(f".{uuid.uuid4().hex}")
            try:
                draft.write_bytes(pickle.dumps((self._stamp, dumps(self._store.reduce(compiled)))))
                draft.replace(path)
            except OSError:
                _warn_of_no_cache(_NO_FOLDER)
                with suppress(OSError):
                    draft.unlink()

    @cached_property
    def _store(self) -> Any:
        """numba's choice of a writable folder, with its way to save machine code."""
        from numba.core.caching import CompileResultCacheImpl

        try:
            return CompileResultCacheImpl(self._dispatcher.py_func)
        except RuntimeError:
            _warn_of_no_cache(_NO_FOLDER)
            return None

    @cached_property
    def _uses(self) -> list[object]:
        return list(_describe(self._dispatcher, set()))

    @cached_property
    def _stamp(self) -> str:
        return digest(numba.__version__, np.__version__, *self._uses)

    def _path(self, signature: Any, codegen: Any) -> Path:
        function = self._dispatcher.py_func
        variant = digest(sys.implementation.cache_tag, signature, codegen.magic_tuple())
        name = f"{Path(function.__code__.co_filename).stem}.{function.__name__}.{variant}.nbc"
        return Path(self._store.locator.get_cache_path(), name)


def _parse_only_to_link(library: Any, bitcode: bytes) -> None:
    """numba keeps a loaded kernel's parsed LLVM, in case a caller is compiled. That is most of its memory."""
    library._shared_module.close()
    library._shared_module, library._get_module_for_linking = None, cache(lambda: parse_bitcode(bitcode))


@contextmanager
def _or_plain_compilation() -> Iterator[None]:
    try:
        yield
    except (ImportError, AttributeError, TypeError, ValueError):
        _warn_of_no_cache(_OTHER_NUMBA)


@cache
def _warn_of_no_cache(remedy: str) -> None:
    logging.getLogger(__name__).warning("Compiled code cannot be saved, so every start is slow. %s", remedy)


@cache
def _say_compiling() -> None:
    if sys.stderr and sys.stderr.isatty():
        logging.getLogger("txsim.compiling").warning(
            "Compiling for this processor takes up to a minute. Later runs start at once."
        )


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


@cache
def source_digest(path: str) -> str:
    return digest(Path(path).read_bytes())


def _describe(value: Any, seen: set[object], names: tuple[str, ...] = ()) -> Iterator[object]:
    """All about a value that can change the code compiled from it. Of a module, only `names` count."""
    if isinstance(value, int | float | complex | str | bytes | np.generic | np.dtype | type | None):
        yield value
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, tuple | frozenset):
        for item in value if isinstance(value, tuple) else sorted(value, key=repr):
            yield from _describe(item, seen)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names
        yield from _describe(value.co_consts, seen)
    elif (id(value), names) not in seen:
        seen.add((id(value), names))
        if isinstance(value, ModuleType):
            yield value.__name__
            if not _is_library(value.__name__):
                yield from _describe_members(vars(value), names, seen)
        elif callable(value):
            yield from _describe_callable(value, seen)


def _describe_callable(value: Any, seen: set[object]) -> Iterator[object]:
    if isinstance(callee := getattr(value, "callee", None), _Callee):
        yield callee
        return
    function = value.py_func if is_jitted(value) else inspect.unwrap(value)
    yield getattr(function, "__name__", None)
    if not isinstance(function, FunctionType) or _is_library(function.__module__):
        return
    if is_jitted(value):
        yield sorted(value.targetoptions.items())
    else:
        # An intrinsic's module may also register types and operators, which no name leads to.
        with suppress(OSError):
            yield source_digest(function.__code__.co_filename)
    captured = tuple(cell.cell_contents for cell in function.__closure__ or ())
    yield from _describe((function.__code__, function.__defaults__, captured), seen)
    yield from _describe_members(function.__globals__, _names(function.__code__), seen)


def _describe_members(members: dict[str, Any], names: tuple[str, ...], seen: set[object]) -> Iterator[object]:
    for name in names:
        if name in members:
            yield from _describe(members[name], seen, names if isinstance(members[name], ModuleType) else ())


def _names(code: CodeType) -> tuple[str, ...]:
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return sum(map(_names, inner), code.co_names)


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES
