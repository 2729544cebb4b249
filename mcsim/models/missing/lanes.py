"""A SIMD value of LANES floats for kernels, and the few instructions that numba does not expose.

numba's vectoriser leaves short loops scalar, and sums too unless fastmath may reorder them. With explicit lanes
the order of every sum is fixed, so results do not depend on how a kernel was inlined or cached. LLVM splits the
lanes over whatever registers the CPU has. `load` and `store` do not check bounds.
"""

import functools
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

from mcsim.models._shared.compiled import kernel

intrinsic: Any = extending.intrinsic  # its annotations count the typing context among a call's arguments

LANES = 24  # a row's quadrature weights usually fit in one value
# LLVM keeps a vector in registers between loop iterations only if its length is a power of two.
_PART = ir.VectorType(ir.DoubleType(), 8)
_PARTS = ir.LiteralStructType([_PART] * (LANES // 8))
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _PARTS)


_lanes = _LanesType()


def padded(count: int) -> int:
    """The next multiple of LANES."""
    return -(-count // LANES) * LANES


def table(rows: int, columns: int) -> np.ndarray:
    """Zeros that start on a cache line: loads and stores that straddle two lines take twice as long."""
    memory = np.zeros(rows * columns + 7)
    return np.ndarray((rows, columns), buffer=memory.data, offset=-memory.ctypes.data % 64)


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    index = cgutils.unpack_tuple(builder, arguments[1]) if array_type.ndim > 1 else [arguments[1]]
    kinds = index_type if array_type.ndim > 1 else [index_type]
    index = [context.cast(builder, value, kind, types.intp) for value, kind in zip(index, kinds, strict=True)]
    first = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return [builder.bitcast(builder.gep(first, [_INDEX(at)]), _PART.as_pointer()) for at in range(0, LANES, 8)]


def _holds_lanes(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float64 and array.layout == "C"


def _pick(builder: Any, vector: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, len(lanes)), list(lanes)))


def _by_part(builder: Any, operation: Any, operands: Any) -> Any:
    parts = zip(*(cgutils.unpack_tuple(builder, operand) for operand in operands), strict=True)
    return cgutils.make_anonymous_struct(builder, [operation(*part) for part in parts])


def _fold(builder: Any, value: Any, combine: Any) -> Any:
    folded = functools.reduce(combine, cgutils.unpack_tuple(builder, value))
    for half in (4, 2, 1):
        folded = combine(_pick(builder, folded, range(half)), _pick(builder, folded, range(half, 2 * half)))
    return builder.extract_element(folded, _INDEX(0))


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The LANES floats that start at array[index]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _addresses(context, builder, signature, arguments)
        return cgutils.make_anonymous_struct(builder, [builder.load(address, align=8) for address in addresses])

    return (_lanes(array, index), generate) if _holds_lanes(array) else None


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for at, address in enumerate(_addresses(context, builder, signature, arguments)):
            builder.store(builder.extract_value(arguments[2], at), address, align=8)
        return context.get_dummy_value()

    return (types.none(array, index, _lanes), generate) if _holds_lanes(array) else None


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """One float in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        part = _pick(builder, builder.insert_element(_PART(ir.Undefined), arguments[0], _INDEX(0)), [0] * 8)
        return cgutils.make_anonymous_struct(builder, [part] * len(_PARTS))

    return _lanes(types.float64), generate


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, for three floats or three lanes."""
    kind, operand, suffix = (_lanes, _PART, "v8f64") if a == _lanes else (types.float64, ir.DoubleType(), "f64")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shape = ir.FunctionType(operand, [operand] * 3)
        function = cgutils.get_or_insert_function(builder.module, shape, f"llvm.fmuladd.{suffix}")
        if kind == _lanes:
            return _by_part(builder, lambda *parts: builder.call(function, parts), arguments)
        return builder.call(function, arguments)

    return kind(kind, kind, kind), generate


@intrinsic
def multiply(typing: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _by_part(builder, builder.fmul, arguments)

    return _lanes(_lanes, _lanes), generate


@intrinsic
def lane_sum(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _fold(builder, arguments[0], builder.fadd)

    return types.float64(_lanes), generate


@intrinsic
def lane_min(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _fold(builder, arguments[0], lambda a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))

    return types.float64(_lanes), generate


@intrinsic
def as_exponent(typing: Any, value: Any) -> Any:
    """The float whose exponent field is the lowest bits of `value`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], ir.IntType(64))
        return builder.bitcast(builder.shl(bits, bits.type(52)), ir.DoubleType())

    return types.float64(types.float64), generate


@kernel
def dot(a: np.ndarray, b: np.ndarray, weight: np.ndarray) -> float:
    """The sum of a * b * weight."""
    whole = a.size - a.size % LANES
    sums = splat(0.0)
    for i in range(0, whole, LANES):
        sums = fma(multiply(load(a, i), load(b, i)), load(weight, i), sums)
    total = lane_sum(sums)
    for i in range(whole, a.size):
        total += a[i] * b[i] * weight[i]
    return total
