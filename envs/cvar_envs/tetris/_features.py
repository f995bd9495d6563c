"""The features of every placement on a board, 16 placements at a time."""

from typing import Any

import numpy as np

from cvar_envs._compile import inline
from cvar_envs.tetris._board import column_heights, drop, skyline
from cvar_envs.tetris._extended import EXTRA, put_extra_features
from cvar_envs.tetris._lanes import (
    Block,
    cast,
    count_bits,
    fold_or,
    load,
    nonzero,
    or_pairs,
    popcount,
    row_after,
    row_before,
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
from cvar_envs.tetris._table import put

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
FEATURE_SETS = {"paper": _PAPER, "extended": _PAPER + EXTRA}
_NUM_PAPER = len(_PAPER)
_NARROW_STACK = 11  # With a piece on top and one empty row above, such a stack fits 16 bits.


@inline
def _count(cells: Block) -> Block:
    return cast(count_bits(cells), np.float32)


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
    holes = skyline(columns) & ~columns
    # Each empty run in a row has two ends, and so does each row above those that the columns hold.
    # No two runs start side by side.
    put(table, 2, at, (_count(or_pairs(left & ~columns)) + (height - rows)) * 2)
    put(table, 3, at, _count(columns ^ (columns << 1 | 1)))
    put(table, 4, at, _count(holes))
    put(table, 5, at, _wells(columns, left, right))
    # Adding 1 carries through the cells that stand on the floor, and leaves those over a gap.
    put(table, 6, at, _count(columns & (columns + 1)))
    put(table, 7, at, cast(popcount(fold_or(holes)), np.float32))


@inline
def _fill(table: np.ndarray, board: Block, run: int, height: int, rows: int, word: Any) -> None:
    before, heights = cast(board, word), cast(column_heights(board), word)
    for group in range(FIRST_GROUP[run], FIRST_GROUP[run + 1]):
        at = (group - FIRST_GROUP[run]) * LANES
        cells = cast(load(CELLS_BY_GROUP, group * GROUP_CELLS, WIDTH, LANES), word)
        bottoms = cast(load(BOTTOM_BY_GROUP, group * GROUP_CELLS, WIDTH, LANES), word)
        span = cast(load(SPAN, group * LANES, 1, LANES), word)
        columns, row, lines, own_cells = drop(before, heights, cells, bottoms)
        put(table, 0, at, cast(row + row + span - 1, np.float32) * 0.5)
        put(table, 1, at, cast(lines * own_cells, np.float32))
        _put_board_features(table, at, columns, rows, height)
        if len(table) - 1 > _NUM_PAPER:
            put_extra_features(table, at, columns, lines, word)
        legality = where(row + span <= height, cast(row & 0, np.float32), -np.inf)
        put(table, len(table) - 1, at, legality)


@inline
def fill_table(table: np.ndarray, board: Block, run: int, height: int) -> None:
    """Describe each placement of a piece (or of ALL_PIECES), from the table's first column on."""
    if nonzero(board >> _NARROW_STACK):
        _fill(table, board, run, height, height, np.uint32)
    else:  # Most boards are low, and half the bits take half the time.
        _fill(table, board, run, height, min(height, 16), np.uint16)
