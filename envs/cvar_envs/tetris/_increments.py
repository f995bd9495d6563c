"""The paper's features on a low board, as changes from those of the board itself.

A placement that clears no line only adds cells on top of a few columns. That takes about half the
work of describing the new board from nothing.
"""

import numpy as np

from cvar_envs._compile import inline
from cvar_envs.tetris._board import clear_lines, column_heights, landing
from cvar_envs.tetris._features import (
    NUM_PAPER,
    put_placement,
    put_sideways_features,
    put_vertical_features,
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
    store,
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
    holes: Block,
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
    holes: Block,
    spare: np.ndarray,
    first: int,
    span: Block,
    height: int,
) -> bool:
    """Describe a group from the last columns alone, unless one of its placements clears a line."""
    first, heights = first + _INNER * LANES, load(spare, WIDTH + _INNER, EDGE, 1)
    cells = load(CELLS_BY_GROUP, first, EDGE, LANES)
    row, piece = landing(heights, cells, load(_LANDING_BOTTOMS, first, EDGE, LANES))
    after = load(spare, _INNER, EDGE, 1) | piece
    if nonzero(fold_and(after) & fold_and(load(spare, 0, _INNER, 1))):
        return False
    put_placement(table, at, row, span, row & 0, height)
    _put_changes(table, at, now, holes, first, heights, row, piece, after)
    put_sideways_features(table, at, after, spare[_INNER - 1], (1 << min(height, 16)) - 1, 0)
    for k in (2, 5):  # The last lane places nothing, so it shows what these columns gave before.
        rest = now[k] - table[k, np.uintp(at + LANES - 1)]
        put(table, k, at, load(table, k * STRIDE + at, 1, LANES) + rest)
    return True


@inline
def fill_table_from(
    table: np.ndarray, now: np.ndarray, spare: np.ndarray, board: Block, run: int, height: int
) -> None:
    """`fill_table`, given the board's own features. `spare` has room for two rows of columns."""
    tops, rows = column_heights(board), min(height, 16)
    before, heights = cast(board, np.uint16), cast(tops + _LIFT, np.uint16)
    holes, wall = cast(fold_or(((1 << tops) - 1) ^ board), np.uint16), (1 << rows) - 1
    store(spare, 0, before)
    store(spare, WIDTH, heights)
    for group in range(FIRST_GROUP[run], FIRST_GROUP[run + 1]):
        at, first = (group - FIRST_GROUP[run]) * LANES, group * GROUP_CELLS
        span = load(SPAN, group * LANES, 1, LANES)
        if ONLY_AT_EDGE[group] and _put_edge(table, at, now, holes, spare, first, span, height):
            continue
        bottoms = load(_LANDING_BOTTOMS, first, WIDTH, LANES)
        row, piece = landing(heights, load(CELLS_BY_GROUP, first, WIDTH, LANES), bottoms)
        after = before | piece
        if nonzero(fold_and(after)):
            after, lines, own_cells = clear_lines(after, piece)
            put_placement(table, at, row, span, lines * own_cells, height)
            put_vertical_features(table, at, after)
        else:
            put_placement(table, at, row, span, row & 0, height)
            _put_changes(table, at, now, holes, first, heights, row, piece, after)
        put_sideways_features(table, at, after, wall, wall, height - rows)
