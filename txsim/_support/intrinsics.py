"""What the processor offers, and a writer of LLVM vector code for the kernels that loops cannot express."""

from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils, config, types
from numba.core.codegen import get_host_cpu_features

_CHOSEN_FEATURES = vars(config)["CPU_FEATURES"]  # from NUMBA_CPU_FEATURES
_FEATURES = (get_host_cpu_features() if _CHOSEN_FEATURES is None else _CHOSEN_FEATURES).split(",")
HAS_AVX2 = "+avx2" in _FEATURES and "-avx" not in _FEATURES
HAS_AVX512 = HAS_AVX2 and "+avx512bw" in _FEATURES and "-avx512f" not in _FEATURES
HAS_BF16 = HAS_AVX512 and "+avx512bf16" in _FEATURES

FLOATS = 16 if HAS_AVX512 else 8  # in a vector
STACK_BYTES = 1 << 18

intrinsic: Any = extending.intrinsic  # its own annotations count the typing context as an argument

I32, I64, FLOAT = ir.IntType(32), ir.IntType(64), ir.FloatType()


@intrinsic
def stack_memory(typing: Any) -> Any:
    """The address of `STACK_BYTES` of scratch memory, which last until the kernel returns."""

    def build(context: Any, builder: Any, *_: Any) -> Any:
        with builder.goto_entry_block():  # numba's `alloca_once` would also fill it with zeros
            memory = builder.alloca(ir.IntType(8), STACK_BYTES)
        return builder.ptrtoint(memory, I64)

    return types.int64(), build


class VectorWriter:
    """Writes operations on vectors of floats. Addresses are integers, and a mask of None means all lanes."""

    def __init__(self, builder: Any, lanes: int = FLOATS) -> None:
        self.builder, self.lanes, self.vector = builder, lanes, ir.VectorType(FLOAT, lanes)

    def along(self, floats: Any, write: Callable[[Any, Any], None]) -> None:
        """A loop over `floats` floats. `write` takes each vector's offset in bytes, and its mask."""
        builder, lanes = self.builder, I64(self.lanes)
        whole, rest = builder.udiv(floats, lanes), builder.urem(floats, lanes)
        with cgutils.for_range(builder, whole) as loop:
            write(self.at(I64(0), loop.index, 4 * self.lanes), None)
        with builder.if_then(builder.icmp_unsigned("!=", rest, I64(0))):
            write(self.at(I64(0), whole, 4 * self.lanes), self.mask(rest))

    def at(self, address: Any, index: Any, step: Any = 1) -> Any:
        """address + index·step."""
        index, step = (I64(value) if isinstance(value, int) else value for value in (index, step))
        return self.builder.add(address, self.builder.mul(index, step))

    def mask(self, floats: Any) -> Any:
        """The first `floats` lanes."""
        numbers = ir.VectorType(I32, self.lanes)(list(range(self.lanes)))
        return self.builder.icmp_signed("<", numbers, self.repeat(self.builder.trunc(floats, I32)))

    def load(self, address: Any, mask: Any = None, kind: Any = None) -> Any:
        pointer = self.builder.inttoptr(address, (kind or self.vector).as_pointer())
        if mask is None:
            return self.builder.load(pointer, align=4)
        return self.call("llvm.masked.load.{}.p0", self.vector, pointer, I32(4), mask, self.vector(None))

    def store(self, value: Any, address: Any, mask: Any = None) -> None:
        pointer = self.builder.inttoptr(address, value.type.as_pointer())
        if mask is None:
            self.builder.store(value, pointer, align=4)
        else:
            self.call("llvm.masked.store.{}.p0", ir.VoidType(), value, pointer, I32(4), mask)

    def repeat(self, *scalars: Any) -> Any:
        """A vector of these, again and again."""
        vector = ir.VectorType(scalars[0].type, self.lanes)(None)
        for lane, scalar in enumerate(scalars):
            vector = self.builder.insert_element(vector, scalar, I32(lane))
        return self.shuffle(vector, vector, (lane % len(scalars) for lane in range(self.lanes)))

    def shuffle(self, first: Any, second: Any, order: Iterable[int]) -> Any:
        lanes = list(order)
        return self.builder.shuffle_vector(first, second, ir.VectorType(I32, len(lanes))(lanes))

    def fma(self, first: Any, second: Any, added: Any) -> Any:
        return self.call("llvm.fmuladd.{}", self.vector, first, second, added)

    def turned(self, vector: Any, real: Any, imaginary: Any) -> Any:
        """A vector of complex numbers, times one."""
        swapped = self.shuffle(vector, vector, (lane ^ 1 for lane in range(self.lanes)))
        crossed = self.builder.fmul(swapped, self.repeat(self.builder.fneg(imaginary), imaginary))
        return self.fma(vector, self.repeat(real), crossed)

    def total(self, vector: Any) -> Any:
        """The sum of the lanes."""
        return self.call("llvm.vector.reduce.fadd.{}", FLOAT, FLOAT(0), vector, fastmath=("fast",))

    def call(self, name: str, result: Any, *arguments: Any, fastmath: tuple[str, ...] = ()) -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, kind, name.format(f"v{self.lanes}f32"))
        return self.builder.call(function, arguments, fastmath=fastmath)
