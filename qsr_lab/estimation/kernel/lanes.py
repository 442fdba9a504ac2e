"""Two vector registers of single-precision numbers as one value, through Numba's extension interface.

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
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_PLACES = ir.VectorType(ir.IntType(32), LANES)


class _Lanes(types.Type):
    pass


_LANES = _Lanes("Lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def in_blocks(matrix: Array) -> Array:
    """(blocks · rows, LANES): each block of `LANES` columns in turn, from its last row to its first.

    A stack of matrices is laid out one after the other.
    """
    *stack, rows, columns = matrix.shape
    laid_out = aligned_zeros((*stack, -(-columns // LANES), rows, LANES), np.float32)
    for block, first in enumerate(range(0, columns, LANES)):
        laid_out[..., block, :, : columns - first] = matrix[..., ::-1, first : first + LANES]
    return laid_out.reshape(-1, LANES)


def _place(builder: Any, vector: Any, first: Any) -> Any:
    start = builder.gep(builder.extract_value(vector, 0), [first], inbounds=True)
    return builder.bitcast(start, _VECTOR.as_pointer())


@intrinsic
def load_lanes(typing: Any, vector: Any, first: Any) -> Any:
    """`vector[first : first + LANES]`."""

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_place(builder, *arguments), align=4)

    return _LANES(vector, types.int64), lower


@intrinsic
def store_lanes(typing: Any, vector: Any, first: Any, lanes: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _place(builder, *arguments[:2]), align=4)
        return context.get_dummy_value()

    return types.none(vector, types.int64, lanes), lower


@intrinsic
def all_lanes(typing: Any, number: Any) -> Any:
    """The same number in every lane."""

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, _PLACES([0] * LANES))

    return _LANES(types.float32), lower


@intrinsic
def plus_product(typing: Any, total: Any, one: Any, other: Any) -> Any:
    """total + one · other."""

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        product = builder.fmul(*arguments[1:], flags=["contract"])
        return builder.fadd(arguments[0], product, flags=["contract"])

    return _LANES(total, one, other), lower
