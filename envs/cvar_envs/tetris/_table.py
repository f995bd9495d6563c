"""The table of features: a row for each feature, and a column for each placement.

Its last row is 0 for a legal placement and -inf for an illegal one, to be added to the logits.
"""

import numpy as np

from cvar_envs._compile import inline
from cvar_envs.tetris._lanes import Block, store
from cvar_envs.tetris._pieces import LANES

STRIDE = 208  # The table's width: room to read 48 lanes from any piece's start in the packed run.


def new_table(num_features: int) -> np.ndarray:
    """Zeros of shape (num_features + 1, STRIDE), with every group on one cache line."""
    size = (num_features + 1) * STRIDE
    memory = np.zeros(size + LANES, dtype=np.float32)
    start = -memory.ctypes.data % 64 // memory.itemsize
    return memory[start : start + size].reshape(-1, STRIDE)


@inline
def put(table: np.ndarray, feature: int, at: int, values: Block) -> None:
    store(table, feature * STRIDE + at, values)
