"""The features of every placement on a board, 16 placements at a time."""

from typing import Any

import numpy as np

from cvar_envs._compile import inline
from cvar_envs.tetris._board import clear_lines, column_heights, count_bits, landing, skyline
from cvar_envs.tetris._extended import EXTRA, put_extra_features
from cvar_envs.tetris._lanes import (
    Block,
    add_bytes,
    byte_counts,
    cast,
    fold_or,
    load,
    nonzero,
    or_pairs,
    pair,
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
NUM_PAPER = len(_PAPER)
_NARROW_STACK = 11  # With a piece on top and one empty row above, such a stack fits 16 bits.


@inline
def _count(cells: Block) -> Block:
    return cast(count_bits(cells), np.float32)


@inline
def _add_pair(totals: Any, columns: Block, left: Block, right: Block) -> tuple[Block, ...]:
    """Add two columns' part of `put_sideways_features`'s totals.

    Neither two well cells nor the starts of two runs touch sideways, so the two share one count.
    """
    starts, wells, deeper = totals
    empty = ~columns
    one = empty & left & right
    two = one & empty << 1
    three = two & empty << 2
    four = three & empty << 3
    # Each of those sets lies within the one before, so the depths are counted by binary digit.
    fours = or_pairs(four)
    twos = or_pairs(two) ^ fours
    ones = or_pairs(one) ^ or_pairs(three) ^ twos
    depths = byte_counts(ones) + (byte_counts(twos) + (byte_counts(fours) << 1) << 1)
    starts = starts + byte_counts(or_pairs(left & empty))
    deep, under = four & empty << 4, empty << 5
    while nonzero(deep):
        for _ in range(2):  # Wasted work costs less than a mispredicted exit.
            deeper, deep, under = deeper + count_bits(or_pairs(deep)), deep & under, under << 1
    return starts, wells + depths, deeper


@inline
def put_sideways_features(
    table: np.ndarray, at: int, columns: Block, leftmost: int, wall: int, rows_above: int
) -> None:
    """Row transitions and wells, of columns that lie between `leftmost` and the right wall.

    A well cell counts once for itself, and once for each empty cell straight under it.
    """
    left, right = row_before(columns, leftmost), row_after(columns, wall)
    zero = fold_or(columns) & 0
    # Two columns at a time, so that the work stays in AVX2's sixteen registers.
    totals = _add_pair((zero, zero, zero), pair(columns, 0), pair(left, 0), pair(right, 0))
    totals = _add_pair(totals, pair(columns, 2), pair(left, 2), pair(right, 2))
    totals = _add_pair(totals, pair(columns, 4), pair(left, 4), pair(right, 4))
    totals = _add_pair(totals, pair(columns, 6), pair(left, 6), pair(right, 6))
    starts, wells, deeper = _add_pair(totals, pair(columns, 8), pair(left, 8), pair(right, 8))
    # Each empty run in a row has two ends, and so does each row above those that the columns hold.
    put(table, 2, at, (cast(add_bytes(starts), np.float32) + rows_above) * 2)
    put(table, 5, at, cast(add_bytes(wells) + deeper, np.float32))


@inline
def put_placement(
    table: np.ndarray, at: int, row: Block, span: Block, eroded: Block, height: int
) -> None:
    """The paper's first two features, and whether the placement is legal."""
    put(table, 0, at, cast(row + row + span - 1, np.float32) * 0.5)
    put(table, 1, at, cast(eroded, np.float32))
    put(table, len(table) - 1, at, where(row + span <= height, cast(row & 0, np.float32), -np.inf))


@inline
def put_vertical_features(table: np.ndarray, at: int, columns: Block) -> None:
    """Column transitions, holes, their depth and their rows."""
    holes = skyline(columns) & ~columns
    put(table, 3, at, _count(columns ^ (columns << 1 | 1)))
    put(table, 4, at, _count(holes))
    # Adding 1 carries through the cells that stand on the floor, and leaves those over a gap.
    put(table, 6, at, _count(columns & (columns + 1)))
    put(table, 7, at, cast(popcount(fold_or(holes)), np.float32))


@inline
def _fill(table: np.ndarray, board: Block, run: int, height: int, rows: int, word: Any) -> None:
    """The columns hold `rows` of the board's `height` rows."""
    before, heights, wall = cast(board, word), cast(column_heights(board), word), (1 << rows) - 1
    for group in range(FIRST_GROUP[run], FIRST_GROUP[run + 1]):
        at = (group - FIRST_GROUP[run]) * LANES
        cells = cast(load(CELLS_BY_GROUP, group * GROUP_CELLS, WIDTH, LANES), word)
        bottoms = cast(load(BOTTOM_BY_GROUP, group * GROUP_CELLS, WIDTH, LANES), word)
        span = cast(load(SPAN, group * LANES, 1, LANES), word)
        row, piece = landing(heights, cells, bottoms)
        columns, lines, own_cells = clear_lines(before | piece, piece)
        put_placement(table, at, row, span, lines * own_cells, height)
        put_vertical_features(table, at, columns)
        put_sideways_features(table, at, columns, wall, wall, height - rows)
        if len(table) - 1 > NUM_PAPER:
            put_extra_features(table, at, columns, lines, word)


@inline
def is_low(board: Block) -> bool:
    """Most boards are, and 16 bits a column take half the time."""
    return not nonzero(board >> _NARROW_STACK)


@inline
def fill_table(table: np.ndarray, board: Block, run: int, height: int) -> None:
    """Describe each placement of a piece (or of ALL_PIECES), from the table's first column on."""
    if is_low(board):
        _fill(table, board, run, height, min(height, 16), np.uint16)
    else:
        _fill(table, board, run, height, height, np.uint32)
