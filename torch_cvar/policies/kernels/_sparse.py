"""A first layer whose inputs are mostly zero, as one-hot states are.

The inputs are then kept as entries: rows of (row, column, value), in float32. Indices are
unsigned, since numba's test for a negative one would keep the loops from vectorising.
"""

import numpy as np
from numpy import float32, uintp

from torch_cvar.policies.kernels._jit import kernel

_BLOCK = 8  # Columns that are tested for zero together.
_LEAST_COLUMNS, _COLUMNS_AN_ENTRY = 96, 16  # With fewer, the dense product is as fast.


@kernel
def find_entries(inputs: np.ndarray, rows: np.ndarray, room: np.ndarray) -> int:
    """Write these rows' entries to `room`, and give their number, or -1 if they are not sparse."""
    width, found, bits = inputs.shape[1], 0, inputs.view(np.int32)
    if width < _LEAST_COLUMNS:
        return -1
    for i in range(len(rows)):
        row, most = uintp(rows[i]), found + width // _COLUMNS_AN_ENTRY
        for start in range(0, width, _BLOCK):
            first, some = uintp(min(start, width - _BLOCK)), np.int32(0)
            for j in range(_BLOCK):
                some |= bits[row, first + uintp(j)]
            for j in range(start, min(start + _BLOCK, width) if some else start):
                if bits[row, uintp(j)]:
                    if found == most:
                        return -1
                    room[3 * found], room[3 * found + 1] = i, j
                    room[3 * found + 2] = inputs[row, j]
                    found += 1
    return found


@kernel
def sparse_layer(
    entries: np.ndarray, matrix: np.ndarray, bias: np.ndarray, floor: float, out: np.ndarray
) -> None:
    """`out = maximum(inputs @ matrix.T + bias, floor)`."""
    width, below = matrix.shape
    columns, copied = np.empty((below, width), float32), np.zeros(below, np.bool_)
    for i in range(len(out)):
        for j in range(width):
            out[i, j] = bias[j]
    for k in range(len(entries)):
        row, column, value = uintp(entries[k, 0]), uintp(entries[k, 1]), entries[k, 2]
        if not copied[column]:
            copied[column] = True
            for j in range(width):
                columns[column, j] = matrix[j, column]
        for j in range(width):
            out[row, j] += value * columns[column, j]
    flat = out.reshape(-1)
    for k in range(len(flat)):
        flat[k] = float32(floor) if flat[k] < float32(floor) else flat[k]


@kernel
def sparse_gradient(gradients: np.ndarray, entries: np.ndarray, out: np.ndarray) -> None:
    """`out = gradients.T @ inputs`."""
    width, below = out.shape
    columns, used = np.empty((below, width), float32), np.zeros(below, np.bool_)
    for k in range(len(entries)):
        row, column, value = uintp(entries[k, 0]), uintp(entries[k, 1]), entries[k, 2]
        if not used[column]:
            used[column], columns[column] = True, 0
        for j in range(width):
            columns[column, j] += value * gradients[row, j]
    out[:] = 0
    for i in range(below):
        for j in range(width if used[i] else 0):
            out[j, i] = columns[i, j]
