"""`Lanes`: four float64 that a kernel keeps in one vector register, with +, - and * for each.

numba vectorises only an innermost loop, whose running sums then live in memory. That is several times too slow for the
factorisation of small matrices. Importing this module imports numba, so kernels reach it through `jit.lanes_function`.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

from bidsbayes.common.jit import LANES_WIDTH

_VECTOR = ir.VectorType(ir.DoubleType(), LANES_WIDTH)
_ALIGNMENT = 8  # bytes, which is all that numpy promises


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _LanesType()
_MATRIX = types.Array(types.float64, 3, "C")  # (rows, columns, 4)


def _address(context: Any, builder: Any, arguments: Any) -> Any:
    matrix, row, column = arguments[:3]
    array = context.make_array(_MATRIX)(context, builder, matrix)
    columns = builder.extract_value(array.shape, 1)
    offset = builder.add(builder.mul(row, columns), column)
    return cgutils.gep(builder, builder.bitcast(array.data, _VECTOR.as_pointer()), offset)


@intrinsic
def load(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """``matrix[row, column]``, for indices that are not negative."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, arguments), align=_ALIGNMENT)

    return _LANES(_MATRIX, types.intp, types.intp), build


@intrinsic
def store(_: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """``matrix[row, column] = value``."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        builder.store(arguments[3], _address(context, builder, arguments), align=_ALIGNMENT)

    return types.void(_MATRIX, types.intp, types.intp, _LANES), build


@intrinsic
def pack(_: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """Lanes of four numbers."""

    def build(_: Any, builder: Any, __: Any, numbers: Any) -> Any:
        vector = ir.Constant(_VECTOR, None)
        for lane, number in enumerate(numbers):
            vector = builder.insert_element(vector, number, ir.Constant(ir.IntType(32), lane))
        return vector

    return _LANES(*[types.float64] * LANES_WIDTH), build


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def build(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=["contract"])

        return _LANES(_LANES, _LANES), build

    @overload(operation)
    def choose(left, right):  # type: ignore[no-untyped-def]  # numba wants the signature of the lambda
        return (lambda left, right: apply(left, right)) if left == right == _LANES else None


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
