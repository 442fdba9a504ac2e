"""A vector register or two of numbers as one value, through Numba's extension interface.

The compiler vectorises loops, but cannot keep a block of a matrix product in registers by itself.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import models, register_model

from qsr_lab.arrays import Array
from qsr_lab.estimation.kernel.structs import aligned_zeros, intrinsic


def _has_wide_registers() -> bool:
    try:
        return bool(binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:  # LLVM cannot tell on every processor.
        return False


LANES = 32 if _has_wide_registers() else 16
DOUBLE_LANES = 8


class _Lanes(types.Type):
    def __init__(self, element: types.Type) -> None:
        is_single = element == types.float32
        self.vector = ir.VectorType(
            *((ir.FloatType(), LANES) if is_single else (ir.DoubleType(), DOUBLE_LANES))
        )
        super().__init__(f"Lanes({element})")


register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))


def in_blocks(matrix: Array, dtype: type = np.float32) -> Array:
    """(blocks · rows, lanes): each block of that many columns in turn, from its last row to its first.

    A stack of matrices is laid out one after the other.
    """
    (*stack, rows, columns), lanes = matrix.shape, LANES if dtype is np.float32 else DOUBLE_LANES
    laid_out = aligned_zeros((*stack, -(-columns // lanes), rows, lanes), dtype)
    for block, first in enumerate(range(0, columns, lanes)):
        laid_out[..., block, :, : columns - first] = matrix[..., ::-1, first : first + lanes]
    return laid_out.reshape(-1, lanes)


def _place(builder: Any, kind: _Lanes, vector: Any, first: Any) -> Any:
    start = builder.gep(builder.extract_value(vector, 0), [first], inbounds=True)
    return builder.bitcast(start, kind.vector.as_pointer())


@intrinsic
def load_lanes(typing: Any, vector: Any, first: Any) -> Any:
    """`vector[first : first + lanes]`."""
    kind = _Lanes(vector.element)

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_place(builder, kind, *arguments), align=4)

    return kind(vector, types.int64), lower


@intrinsic
def store_lanes(typing: Any, vector: Any, first: Any, lanes: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _place(builder, lanes, *arguments[:2]), align=4)
        return context.get_dummy_value()

    return types.none(vector, types.int64, _Lanes(vector.element)), lower


@intrinsic
def all_lanes(typing: Any, number: Any) -> Any:
    """The same number in every lane, in its own precision."""
    kind = _Lanes(number)

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        first = builder.insert_element(kind.vector(ir.Undefined), arguments[0], ir.IntType(32)(0))
        places = ir.VectorType(ir.IntType(32), kind.vector.count)([0] * kind.vector.count)
        return builder.shuffle_vector(first, first, places)

    return kind(number), lower


@intrinsic
def plus_product(typing: Any, total: Any, one: Any, other: Any) -> Any:
    """total + one · other."""

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        product = builder.fmul(*arguments[1:], flags=["contract"])
        return builder.fadd(arguments[0], product, flags=["contract"])

    return total(total, total, total), lower
