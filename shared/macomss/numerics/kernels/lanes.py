"""Eight numbers that a kernel adds, multiplies and divides as one.

The compiler vectorises long loops by itself, but a row's blanks make short ones, in which each step waits for
the last. Lanes do that work for eight rows side by side, in whatever registers the machine has.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from macomss.numerics.arrays import Floats

LANES = 8
Lanes: TypeAlias = Any  # exists only inside a kernel

_in_kernels: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic  # numba supplies `_typing`
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):
    pass


_lanes = _LanesType("lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def aligned(*shape: int) -> Floats:
    """Zeros that start on a cache line, so that no load of lanes straddles two."""
    size = int(np.prod(shape))
    spare = np.zeros(size + LANES)
    start = -spare.ctypes.data // 8 % LANES
    return spare[start : start + size].reshape(shape)


def padded(matrix: Floats, fill: float = 0.0) -> Floats:
    """A copy whose rows are whole numbers of lanes."""
    out = aligned(len(matrix), -(-matrix.shape[1] // LANES) * LANES)
    out[:, : matrix.shape[1]], out[:, matrix.shape[1] :] = matrix, fill
    return out


def _as_vector(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [each.type for each in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, arguments, fastmath=("reassoc",))


def _arithmetic(instruction: str, *operators: Callable[..., Any]) -> None:
    """Between lanes, or between lanes and one number."""
    pairs = ((_lanes, _lanes), (_lanes, types.float64), (types.float64, _lanes))

    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*(_as_vector(builder, v) for v in values), flags=("contract",))

    for each in operators:
        type_callable(each)(lambda _: lambda left, right: _lanes if (left, right) in pairs else None)
        for pair in pairs:
            lower_builtin(each, *pair)(lower)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, array = signature.args[0], context.make_array(signature.args[0])(context, builder, values[0])
    index = cgutils.unpack_tuple(builder, values[1])
    index += [context.get_constant(types.intp, 0)] * (kind.ndim - len(index))
    return builder.bitcast(
        cgutils.get_item_pointer(context, builder, kind, array, index), _VECTOR.as_pointer()
    )


def _index(array: Any, index: Any) -> Any:
    assert array.layout == "C" and array.dtype == types.float64
    return types.UniTuple(types.intp, len(index))


@_in_kernels
def load(_typing: Any, array: Any, index: Any) -> Any:
    """The eight numbers from array[index] on. Indices that are left out are 0, and none is checked."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return _lanes(array, _index(array, index)), generate


@_in_kernels
def store(_typing: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=8)

    return types.none(array, _index(array, index), _lanes), generate


@_in_kernels
def repeat(_typing: Any, number: Any) -> Any:
    return _lanes(types.float64), lambda _c, builder, _s, values: _as_vector(builder, values[0])


@_in_kernels
def sqrt(_typing: Any, value: Any) -> Any:
    return _lanes(_lanes), lambda _c, builder, _s, values: _call(builder, "sqrt", _VECTOR, values[0])


@_in_kernels
def larger(_typing: Any, left: Any, right: Any) -> Any:
    """The second, where either is NaN."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values), *values)

    return _lanes(_lanes, _lanes), generate


@_in_kernels
def total(_typing: Any, value: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return _call(builder, "vector.reduce.fadd", ir.DoubleType(), ir.DoubleType()(-0.0), values[0])

    return types.float64(_lanes), generate


@_in_kernels
def largest(_typing: Any, value: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return _call(builder, "vector.reduce.fmax", ir.DoubleType(), values[0])

    return types.float64(_lanes), generate


@_in_kernels
def count_up_to(_typing: Any, value: Any, limit: Any) -> Any:
    """How many are at most the limit. NaN never counts."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        flags = builder.fcmp_ordered("<=", values[0], _as_vector(builder, values[1]))
        return builder.zext(builder.ctpop(builder.bitcast(flags, ir.IntType(LANES))), ir.IntType(64))

    return types.int64(_lanes, types.float64), generate
