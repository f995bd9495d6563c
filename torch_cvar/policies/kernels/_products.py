"""Matrix products at the sizes of a small network.

BLAS copies both matrices into a layout of its own first, which is costly at these sizes. The
tiled product reads them in place, and applies a layer's bias and ReLU as it goes.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

from torch_cvar.policies.kernels._jit import kernel

# A tile of the result is summed in 12 vector registers, of the 16 that AVX2 has.
_LANES = 16 if "+avx512f" in get_host_cpu_features() else 8
_TILE_ROWS, _TILE_COLUMNS = 6, 2 * _LANES
MOST_ENTRIES = 2**16  # Of the right-hand matrix. Past this, BLAS makes better use of the cache.


@intrinsic
def _tile(
    _: Any, left: Any, right: Any, bias: Any, floor: Any, out: Any, row: Any, column: Any
) -> Any:
    """One tile of `tiled_product`, from this row and column on. Rows past the last repeat it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kinds, vector = signature.args, ir.VectorType(ir.FloatType(), _LANES)
        arrays = {
            i: context.make_array(kinds[i])(context, builder, values[i]) for i in (0, 1, 2, 4)
        }
        count, depth = cgutils.unpack_tuple(builder, arrays[0].shape)
        last = builder.sub(count, count.type(1))
        rows = [builder.add(values[5], count.type(i)) for i in range(_TILE_ROWS)]
        rows = [builder.select(builder.icmp_signed("<", i, last), i, last) for i in rows]
        columns = [builder.add(values[6], count.type(j)) for j in range(0, _TILE_COLUMNS, _LANES)]

        def address(argument: int, *index: Any) -> Any:
            array = kinds[argument], arrays[argument]
            return cgutils.get_item_pointer(context, builder, *array, index)

        def lanes(argument: int, *index: Any) -> Any:
            return builder.bitcast(address(argument, *index), vector.as_pointer())

        def repeated(number: Any) -> Any:
            first = builder.insert_element(vector(None), number, ir.IntType(32)(0))
            return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), _LANES)(None))

        starts = [builder.load(lanes(2, j), align=4) for j in columns]
        sums = [[cgutils.alloca_once_value(builder, start) for start in starts] for _ in rows]
        with cgutils.for_range(builder, depth) as loop:
            terms = [builder.load(lanes(1, loop.index, j), align=4) for j in columns]
            for i, slots in zip(rows, sums, strict=True):
                factor = repeated(builder.load(address(0, i, loop.index)))
                for term, slot in zip(terms, slots, strict=True):
                    part = builder.fmul(factor, term, flags=["contract"])
                    builder.store(builder.fadd(builder.load(slot), part, flags=["contract"]), slot)
        least = repeated(values[3])
        for i, slots in zip(rows, sums, strict=True):
            for j, total in zip(columns, map(builder.load, slots), strict=True):
                raised = builder.select(builder.fcmp_ordered("<", total, least), least, total)
                builder.store(raised, lanes(4, i, j), align=4)

    return types.void(left, right, bias, types.float32, out, types.intp, types.intp), generate


@kernel
def has_tiles(depth: int, width: int) -> bool:
    """Whether `tiled_product` takes a right-hand matrix of this shape."""
    return width >= _TILE_COLUMNS and depth * width <= MOST_ENTRIES


@kernel
def tiled_product(
    left: np.ndarray, right: np.ndarray, bias: np.ndarray, floor: float, out: np.ndarray
) -> None:
    """`out = maximum(left @ right + bias, floor)` in float32. Only `left` may be a transpose."""
    width = out.shape[1]
    for column in range(0, width, _TILE_COLUMNS):
        for row in range(0, len(out), _TILE_ROWS):
            # The last tile of a row overlaps the one before, where it would not fit.
            _tile(left, right, bias, floor, out, row, min(column, width - _TILE_COLUMNS))


@kernel
def product(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """`out = left @ right`, at any size."""
    if has_tiles(*right.shape):
        tiled_product(left, right, np.zeros(out.shape[1], np.float32), -np.inf, out)
    else:
        np.dot(left, right, out)


@kernel
def transpose(matrix: np.ndarray, out: np.ndarray) -> None:
    for i in range(matrix.shape[1]):
        for j in range(matrix.shape[0]):
            out[i, j] = matrix[j, i]
