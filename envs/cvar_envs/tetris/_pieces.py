"""The seven pieces, and tables of all their placements in the layout that the kernels load."""

from typing import NamedTuple

import numpy as np

WIDTH = 10
NUM_ACTIONS = 40
PIECES = "IOTSZJL"
LANES = 16  # Placements scored at once: a group.
GROUP_CELLS = WIDTH * LANES
_UNTOUCHED = 64  # Above any stack, so that a column which the piece misses never stops it.

_DRAWINGS = ("####", "##/##", ".#./###", ".##/##.", "##./.##", "#../###", "..#/###")


class _Placement(NamedTuple):
    action: int
    cells: list[int]  # Per board column, the piece's cells as bits, with its lowest row at bit 0.
    span: int  # The rows that it takes.


def _placements(drawing: str) -> list[_Placement]:
    first = np.array([[cell == "#" for cell in row] for row in drawing.split("/")])
    turns = [np.rot90(first, -turn) for turn in range(4)]  # Clockwise.
    found = []
    for rotation, shape in enumerate(turns):
        if any(np.array_equal(shape, earlier) for earlier in turns[:rotation]):
            continue
        span, width = shape.shape
        bits = ((1 << np.arange(span)) @ shape[::-1]).tolist()
        for left in range(WIDTH - width + 1):
            cells = [0] * left + bits + [0] * (WIDTH - width - left)
            found.append(_Placement(WIDTH * rotation + left, cells, span))
    return found


def _padded(placements: list[_Placement]) -> list[_Placement]:
    return placements + [_Placement(-1, [0] * WIDTH, _UNTOUCHED)] * (-len(placements) % LANES)


def _by_group(table: np.ndarray) -> np.ndarray:
    """(placement, column) to (group, column, lane), flat."""
    return table.reshape(-1, LANES, WIDTH).transpose(0, 2, 1).astype(np.uint16).ravel()


_BY_PIECE = [_placements(drawing) for drawing in _DRAWINGS]
# Eight runs of groups: one for each piece, then all 162 placements packed together.
_RUNS = [_padded(run) for run in (*_BY_PIECE, [p for run in _BY_PIECE for p in run])]
_ALL = [placement for run in _RUNS for placement in run]

ALL_PIECES = len(PIECES)  # The index of the last run.
FIRST_GROUP = np.cumsum([0] + [len(run) // LANES for run in _RUNS])
COUNT = np.array([len(run) for run in _BY_PIECE])
PACKED_START = np.cumsum(COUNT) - COUNT  # Where each piece begins in the last run.

ACTION = np.array([placement.action for placement in _ALL])
SPAN = np.array([placement.span for placement in _ALL], dtype=np.uint16)
CELLS = np.array([placement.cells for placement in _ALL], dtype=np.uint32)
BOTTOM = np.where(CELLS > 0, np.bitwise_count(~CELLS & (CELLS - 1)), _UNTOUCHED).astype(np.uint32)
CELLS_BY_GROUP = _by_group(CELLS)
BOTTOM_BY_GROUP = _by_group(BOTTOM)

# Most runs end with a group of one or two placements by the right wall. It marks the groups that
# change nothing, not even a well, outside the last EDGE columns.
EDGE = 4
ONLY_AT_EDGE = np.array(
    [not cells[:, : 1 - EDGE].any() for cells in CELLS.reshape(-1, LANES, WIDTH)]
)

PLACEMENT = np.full((len(PIECES), NUM_ACTIONS), -1)  # The inverse of ACTION.
for _piece, _count in enumerate(COUNT):
    _indices = FIRST_GROUP[_piece] * LANES + np.arange(_count)
    PLACEMENT[_piece, ACTION[_indices]] = _indices
