"""The paper's features on a low board, as changes from those of the board itself.

A placement that clears no line only adds cells on top of a few columns. That takes about half the
work of describing the new board from nothing.
"""

import numpy as np

from cvar_envs._compile import inline
from cvar_envs.tetris._board import clear_lines, landing, skyline
from cvar_envs.tetris._features import (
    NUM_PAPER,
    WALLED_CELLS,
    put_placement,
    put_sideways_features,
    put_vertical_features,
    set_columns,
    set_walls,
)
from cvar_envs.tetris._lanes import (
    Block,
    cast,
    excess,
    fold_add,
    fold_and,
    fold_or,
    load,
    load_like,
    minimum,
    nonzero,
    popcount,
    stack_array,
    store,
    union,
)
from cvar_envs.tetris._pieces import (
    BOTTOM_BY_GROUP,
    CELLS_BY_GROUP,
    EDGE,
    FIRST_GROUP,
    GROUP_CELLS,
    LANES,
    ONLY_AT_EDGE,
    SPAN,
    WIDTH,
)
from cvar_envs.tetris._table import STRIDE, put

_LIFT = 32  # Added to heights, so that a column which the piece misses can lie under them all.
_LIFTED_BOTTOMS = np.where(CELLS_BY_GROUP > 0, BOTTOM_BY_GROUP + _LIFT, 0).astype(np.uint16)
_LANDING_BOTTOMS = BOTTOM_BY_GROUP + np.uint16(_LIFT)
_CELL_COUNTS = np.bitwise_count(CELLS_BY_GROUP).astype(np.uint16)
# For each group and each row of its pieces, from the lowest, the cells in that row.
_ROW_BITS = (1 << np.arange(4)).astype(np.uint16)
_ROW_COUNTS = (CELLS_BY_GROUP.reshape(-1, 1, WIDTH, LANES) & _ROW_BITS[:, None, None] > 0).sum(
    2, dtype=np.uint16
)
_INNER = WIDTH - EDGE  # The columns to the left of the edge.
_FIRST_OF_BOARD = 2  # The features before this one are of the placement.


@inline
def start_game(now: np.ndarray, height: int) -> None:
    """Give `now` the features of an empty board."""
    for k in range(NUM_PAPER):
        now[k] = 0
    now[2], now[3] = 2 * height, WIDTH


@inline
def follow_move(now: np.ndarray, table: np.ndarray, placement: int) -> None:
    for k in range(_FIRST_OF_BOARD, NUM_PAPER):
        now[k] = table[k, np.uintp(placement)]


@inline
def _put_changes(
    table: np.ndarray,
    at: int,
    now: np.ndarray,
    holes: int,
    first: int,
    heights: Block,
    row: Block,
    piece: Block,
    after: Block,
) -> None:
    """`put_vertical_features`, from the columns whose entries in the tables begin at `first`."""
    gaps = excess(row + load_like(_LIFTED_BOTTOMS, first, piece), heights)  # Under the piece.
    counts = load_like(_CELL_COUNTS, first, piece)
    covered = excess(piece, 1) & ~after  # The gaps, and any older holes under them.
    put(table, 3, at, cast(fold_add(minimum(gaps, 1)) << 1, np.float32) + now[3])
    put(table, 4, at, cast(fold_add(gaps), np.float32) + now[4])
    put(table, 6, at, cast(fold_add(minimum(covered, 1) * counts), np.float32) + now[6])
    put(table, 7, at, cast(popcount(fold_or(covered) | holes), np.float32))


@inline
def _put_edge(
    table: np.ndarray,
    at: int,
    now: np.ndarray,
    holes: int,
    spare: np.ndarray,
    columns: np.ndarray,
    group: int,
    height: int,
) -> bool:
    """Place a group on the last columns alone, unless one of its placements clears a line."""
    first, heights = group * GROUP_CELLS + _INNER * LANES, load(spare, LANES + _INNER, EDGE, 1)
    cells = load(CELLS_BY_GROUP, first, EDGE, LANES)
    row, piece = landing(heights, cells, load(_LANDING_BOTTOMS, first, EDGE, LANES))
    after = load(spare, _INNER, EDGE, 1) | piece
    if nonzero(fold_and(after) & fold_and(load(spare, 0, _INNER, 1))):
        return False
    set_columns(columns, _INNER - 1, row & 0 | spare[_INNER - 1])
    set_columns(columns, _INNER, after)
    put_placement(table, at, row, load(SPAN, group * LANES, 1, LANES), row & 0, height)
    _put_changes(table, at, now, holes, first, heights, row, piece, after)
    return True


@inline
def _put_whole(
    table: np.ndarray,
    at: int,
    now: np.ndarray,
    holes: int,
    spare: np.ndarray,
    columns: np.ndarray,
    group: int,
    height: int,
) -> None:
    """Place a group on all columns, and give it all features but the sideways ones."""
    first, heights = group * GROUP_CELLS, load(spare, LANES, WIDTH, 1)
    cells, span = load(CELLS_BY_GROUP, first, WIDTH, LANES), load(SPAN, group * LANES, 1, LANES)
    row, piece = landing(heights, cells, load(_LANDING_BOTTOMS, first, WIDTH, LANES))
    after = load(spare, 0, WIDTH, 1) | piece
    full = fold_and(after)
    if nonzero(full):
        after, lines, _ = clear_lines(after, piece)
        set_columns(columns, 0, after)
        cleared = minimum(full & load(_ROW_BITS, 0, 4, 1) * (2 << row >> 1), 1)
        own_cells = fold_add(cleared * load(_ROW_COUNTS, group * 4 * LANES, 4, LANES))
        put_placement(table, at, row, span, lines * own_cells, height)
        put_vertical_features(table, at, columns)
    else:
        set_columns(columns, 0, after)
        put_placement(table, at, row, span, row & 0, height)
        _put_changes(table, at, now, holes, first, heights, row, piece, after)


@inline
def fill_table_from(
    table: np.ndarray, now: np.ndarray, spare: np.ndarray, board: Block, run: int, height: int
) -> None:
    """`fill_table`, given the board's own features. `spare` is two rows of zeros at first."""
    store(spare, 0, cast(board, np.uint16))
    before, rows = load(spare, 0, 1, LANES), min(height, 16)  # Now with a lane for each column.
    store(spare, LANES, popcount(skyline(before)) + _LIFT)
    holes = union(skyline(before) ^ before)
    columns = stack_array(np.uint16, WALLED_CELLS)
    set_walls(columns, rows)
    for group in range(FIRST_GROUP[run], FIRST_GROUP[run + 1]):
        at = (group - FIRST_GROUP[run]) * LANES
        placing = table, at, now, holes, spare, columns, group, height
        at_edge = ONLY_AT_EDGE[group] and _put_edge(*placing)
        if not at_edge:
            _put_whole(*placing)
        put_sideways_features(table, at, columns, _INNER if at_edge else 0, height - rows)
        if at_edge:  # The last lane places nothing, so it shows what these columns gave before.
            for k in (2, 5):
                rest = now[k] - table[k, np.uintp(at + LANES - 1)]
                put(table, k, at, load(table, k * STRIDE + at, 1, LANES) + rest)
