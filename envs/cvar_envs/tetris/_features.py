"""The features of every placement on a board, 16 placements at a time.

Results go to a table with a row per feature and a column per placement. Its last row is 0 for a
legal placement and -inf for an illegal one, ready to be added to the logits.
"""

from typing import Any

import numpy as np

from cvar_envs._compile import inline
from cvar_envs.tetris._board import column_heights, drop
from cvar_envs.tetris._lanes import (
    Block,
    cast,
    count_bits,
    excess,
    fold_add,
    fold_and,
    fold_max,
    fold_min,
    fold_or,
    load,
    maximum,
    minimum,
    nonzero,
    or_pairs,
    popcount,
    row_after,
    row_before,
    store,
    where,
)
from cvar_envs.tetris._pieces import (
    BOTTOM_BY_GROUP,
    CELLS_BY_GROUP,
    FIRST_GROUP,
    GROUP_CELLS,
    LANES,
    SPAN,
    WIDTH,
)

_PAPER = (
    "landing_height",
    "eroded_piece_cells",
    "row_transitions",
    "column_transitions",
    "holes",
    "board_wells",
    "hole_depth",
    "rows_with_holes",
)
_EXTRA = (
    "single",
    "double",
    "triple",
    "tetris",
    "ready_rows",
    "tetris_ready",
    "main_well",
    "well_to_wall",
    "bumpiness",
    "step_variety",
    "height_squared",
    "lines_by_height",
)
FEATURE_SETS = {"paper": _PAPER, "extended": _PAPER + _EXTRA}
_NUM_PAPER = len(_PAPER)
STRIDE = 208  # The table's width: room to read 48 lanes from any piece's start in the packed run.
_COLUMN = np.arange(WIDTH, dtype=np.uint16)
_NARROW_STACK = 11  # With a piece on top and one empty row above, such a stack fits 16 bits.
_SKY = 63  # Taller than any column.


def new_table(num_features: int) -> np.ndarray:
    """Zeros of shape (num_features + 1, STRIDE), with every group on one cache line."""
    size = (num_features + 1) * STRIDE
    memory = np.zeros(size + LANES, dtype=np.float32)
    start = -memory.ctypes.data % 64 // memory.itemsize
    return memory[start : start + size].reshape(-1, STRIDE)


@inline
def _skyline(columns: Block) -> Block:
    """Fill every cell below a column's top, by smearing its bits downward."""
    columns = columns | columns >> 1
    columns = columns | columns >> 2
    columns = columns | columns >> 4
    columns = columns | columns >> 8
    return columns | columns >> 8 >> 8  # Two shifts, as one of 16 is undefined on 16 bits.


@inline
def _count(cells: Block) -> Block:
    return cast(count_bits(cells), np.float32)


@inline
def _put(table: np.ndarray, feature: int, at: int, values: Block) -> None:
    store(table, feature * STRIDE + at, values)


@inline
def _wells(columns: Block, left: Block, right: Block) -> Block:
    """Let every well cell sink until it meets a filled cell, and count the cells it visits."""
    sinking = ~columns & left & right
    # Two well cells never touch sideways, so neighbouring columns can share one count.
    visited = count_bits(or_pairs(sinking))
    while True:
        # Three rows a turn: wasted work costs less than a mispredicted exit.
        for _ in range(3):
            sinking = sinking >> 1 & ~columns
            visited = visited + count_bits(or_pairs(sinking))
        if not nonzero(sinking):
            return cast(visited, np.float32)


@inline
def _put_board_features(table: np.ndarray, at: int, columns: Block, rows: int, height: int) -> None:
    """The paper's last six features. The columns hold `rows` of the board's `height` rows."""
    wall = (1 << rows) - 1
    left, right = row_before(columns, wall), row_after(columns, wall)
    holes = _skyline(columns) & ~columns
    # Each empty run in a row has two ends, and so does each row above those that the columns hold.
    # No two runs start side by side.
    _put(table, 2, at, (_count(or_pairs(left & ~columns)) + (height - rows)) * 2)
    _put(table, 3, at, _count(columns ^ (columns << 1 | 1)))
    _put(table, 4, at, _count(holes))
    _put(table, 5, at, _wells(columns, left, right))
    # Adding 1 carries through the cells that stand on the floor, and leaves those over a gap.
    _put(table, 6, at, _count(columns & (columns + 1)))
    _put(table, 7, at, cast(popcount(fold_or(holes)), np.float32))


@inline
def _put_extra_features(
    table: np.ndarray, at: int, columns: Block, lines: Block, word: Any
) -> None:
    """The extended set. The main well is the lowest column, and the leftmost of equals."""
    covered = _skyline(columns)
    heights = popcount(covered)
    index = cast(load(_COLUMN, 0, WIDTH, 1), word)
    well_index = fold_min(heights << 4 | index) & 15  # Sorts by height, then by index.
    is_well = index == well_index
    ready = popcount(fold_and(where(is_well, ~covered, columns)))
    left, right = row_before(heights, _SKY), row_after(heights, _SKY)
    depth = fold_max(where(is_well, excess(minimum(left, right), heights), 0))
    # Steps from each column to the next, but for those that touch the main well or the wall.
    counted = ~is_well & (index + 1 != well_index) & (index < WIDTH - 1)
    step = maximum(heights, right) - minimum(heights, right)
    kinds = where(counted & (step <= 2), 1 << ((right + 2 - heights) & 7), 0)
    top = cast(fold_max(heights), np.float32)
    for cleared in range(1, 5):
        _put(table, 7 + cleared, at, cast(lines == cleared, np.float32))
    _put(table, 12, at, cast(minimum(ready, 4), np.float32))
    _put(table, 13, at, cast(ready >= 4, np.float32))
    _put(table, 14, at, cast(depth * (depth + 1) >> 1, np.float32))
    _put(table, 15, at, cast(minimum(well_index, WIDTH - 1 - well_index), np.float32))
    _put(table, 16, at, cast(fold_add(where(counted, step, 0)), np.float32))
    _put(table, 17, at, cast(popcount(fold_or(kinds)), np.float32))
    _put(table, 18, at, top * top * 0.0625)
    _put(table, 19, at, top * cast(lines, np.float32) * 0.125)


@inline
def _fill(table: np.ndarray, board: Block, run: int, height: int, rows: int, word: Any) -> None:
    before, heights = cast(board, word), cast(column_heights(board), word)
    for group in range(FIRST_GROUP[run], FIRST_GROUP[run + 1]):
        at = (group - FIRST_GROUP[run]) * LANES
        cells = cast(load(CELLS_BY_GROUP, group * GROUP_CELLS, WIDTH, LANES), word)
        bottoms = cast(load(BOTTOM_BY_GROUP, group * GROUP_CELLS, WIDTH, LANES), word)
        span = cast(load(SPAN, group * LANES, 1, LANES), word)
        columns, row, lines, own_cells = drop(before, heights, cells, bottoms)
        _put(table, 0, at, cast(row + row + span - 1, np.float32) * 0.5)
        _put(table, 1, at, cast(lines * own_cells, np.float32))
        _put_board_features(table, at, columns, rows, height)
        if len(table) - 1 > _NUM_PAPER:
            _put_extra_features(table, at, columns, lines, word)
        legality = where(row + span <= height, cast(row & 0, np.float32), -np.inf)
        _put(table, len(table) - 1, at, legality)


@inline
def fill_table(table: np.ndarray, board: Block, run: int, height: int) -> None:
    """Describe each placement of a piece (or of ALL_PIECES), from the table's first column on."""
    if nonzero(board >> _NARROW_STACK):
        _fill(table, board, run, height, height, np.uint32)
    else:  # Most boards are low, and half the bits take half the time.
        _fill(table, board, run, height, min(height, 16), np.uint16)
