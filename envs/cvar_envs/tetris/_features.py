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
    load,
    nonzero,
    or_pairs,
    popcount,
    stack_array,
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
WALLED_CELLS = (WIDTH + 2) * LANES  # Of a group's columns, with a wall on each side.
_NARROW_STACK = 11  # With a piece on top and one empty row above, such a stack fits 16 bits.


@inline
def set_walls(columns: np.ndarray, rows: int) -> None:
    """`columns` holds a group's boards, column by column, between two walls of this height."""
    for lane in range(LANES):
        columns[lane] = columns[(WIDTH + 1) * LANES + lane] = (1 << rows) - 1


@inline
def set_columns(columns: np.ndarray, first: int, block: Block) -> None:
    store(columns, (first + 1) * LANES, block)


@inline
def _total(counts: Block) -> Block:
    return cast(add_bytes(counts), np.float32)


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
    table: np.ndarray, at: int, columns: np.ndarray, first: int, rows_above: int
) -> None:
    """Row transitions and wells, of the columns from this even one on.

    A well cell counts once for itself, and once for each empty cell straight under it.
    """
    zero = load(columns, 0, 1, LANES) & 0
    starts, wells, deeper = zero, zero, zero
    # A loop over columns in memory is quicker than unrolled code, whose blocks would not fit
    # AVX2's sixteen registers.
    for start in range(first * LANES, WIDTH * LANES, 2 * LANES):
        left, right = load(columns, start, 2, LANES), load(columns, start + 2 * LANES, 2, LANES)
        pair = load(columns, start + LANES, 2, LANES)
        starts, wells, deeper = _add_pair((starts, wells, deeper), pair, left, right)
    # Each empty run in a row has two ends, and so does each row above those that the columns hold.
    put(table, 2, at, (_total(starts) + rows_above) * 2)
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
def put_vertical_features(table: np.ndarray, at: int, columns: np.ndarray) -> None:
    """Column transitions, holes, their depth and their rows."""
    transitions = count = depth = rows = load(columns, 0, 1, LANES) & 0
    for start in range(LANES, (WIDTH + 1) * LANES, LANES):
        column = load(columns, start, 1, LANES)
        holes = skyline(column) & ~column
        transitions = transitions + byte_counts(column ^ (column << 1 | 1))
        count, rows = count + byte_counts(holes), rows | holes
        # Adding 1 carries through the cells that stand on the floor, and leaves those over a gap.
        depth = depth + byte_counts(column & (column + 1))
    put(table, 3, at, _total(transitions))
    put(table, 4, at, _total(count))
    put(table, 6, at, _total(depth))
    put(table, 7, at, cast(popcount(rows), np.float32))


@inline
def _fill(table: np.ndarray, board: Block, run: int, height: int, rows: int, word: Any) -> None:
    """The columns hold `rows` of the board's `height` rows."""
    before, heights = cast(board, word), cast(column_heights(board), word)
    columns = stack_array(word, WALLED_CELLS)
    set_walls(columns, rows)
    for group in range(FIRST_GROUP[run], FIRST_GROUP[run + 1]):
        at = (group - FIRST_GROUP[run]) * LANES
        cells = cast(load(CELLS_BY_GROUP, group * GROUP_CELLS, WIDTH, LANES), word)
        bottoms = cast(load(BOTTOM_BY_GROUP, group * GROUP_CELLS, WIDTH, LANES), word)
        span = cast(load(SPAN, group * LANES, 1, LANES), word)
        row, piece = landing(heights, cells, bottoms)
        after, lines, own_cells = clear_lines(before | piece, piece)
        set_columns(columns, 0, after)
        put_placement(table, at, row, span, lines * own_cells, height)
        put_vertical_features(table, at, columns)
        put_sideways_features(table, at, columns, 0, height - rows)
        if len(table) - 1 > NUM_PAPER:
            put_extra_features(table, at, after, lines, word)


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
