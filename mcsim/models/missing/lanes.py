"""A SIMD value of LANES floats for kernels, and the few instructions that numba does not expose.

numba's vectoriser leaves short loops scalar, and sums too unless fastmath may reorder them. With explicit lanes
the order of every sum is fixed, so results do not depend on how a kernel was inlined or cached. LLVM splits the
lanes over whatever registers the CPU has. `load` and `store` do not check bounds.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

from mcsim.models._shared.compiled import kernel

intrinsic: Any = extending.intrinsic  # its annotations count the typing context among a call's arguments

LANES = 24  # a row's quadrature weights usually fit in one value
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_lanes = _LanesType()


def padded(count: int) -> int:
    """The next multiple of LANES."""
    return -(-count // LANES) * LANES


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    index = cgutils.unpack_tuple(builder, arguments[1]) if array_type.ndim > 1 else [arguments[1]]
    kinds = index_type if array_type.ndim > 1 else [index_type]
    index = [context.cast(builder, value, kind, types.intp) for value, kind in zip(index, kinds, strict=True)]
    return builder.bitcast(cgutils.get_item_pointer(context, builder, array_type, array, index), _VECTOR.as_pointer())


def _holds_lanes(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float64 and array.layout == "C"


def _pick(builder: Any, vector: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, len(lanes)), list(lanes)))


def _fold(builder: Any, vector: Any, combine: Any) -> Any:
    folded = _pick(builder, vector, range(8))
    for start in range(8, LANES, 8):
        folded = combine(folded, _pick(builder, vector, range(start, start + 8)))
    for half in (4, 2, 1):
        folded = combine(_pick(builder, folded, range(half)), _pick(builder, folded, range(half, 2 * half)))
    return builder.extract_element(folded, _INDEX(0))


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The LANES floats that start at array[index]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return (_lanes(array, index), generate) if _holds_lanes(array) else None


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return (types.none(array, index, _lanes), generate) if _holds_lanes(array) else None


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """One float in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _pick(builder, builder.insert_element(_VECTOR(ir.Undefined), arguments[0], _INDEX(0)), [0] * LANES)

    return _lanes(types.float64), generate


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, for three floats or three lanes."""
    kind, suffix = (_lanes, f"v{LANES}f64") if a == _lanes else (types.float64, "f64")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shape = ir.FunctionType(arguments[0].type, [arguments[0].type] * 3)
        return builder.call(cgutils.get_or_insert_function(builder.module, shape, f"llvm.fmuladd.{suffix}"), arguments)

    return kind(kind, kind, kind), generate


@intrinsic
def multiply(typing: Any, a: Any, b: Any) -> Any:
    return _lanes(_lanes, _lanes), lambda context, builder, signature, arguments: builder.fmul(*arguments)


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
