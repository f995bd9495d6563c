"""The rules, on column bitboards: bit r of a column is its cell in row r, counted from the floor.

A block has a row for each of the ten columns, and a lane for each board: one board, or a group of
16. The same functions serve both, at 16 or 32 bits a column.
"""

import numpy as np

from cvar_envs._compile import inline
from cvar_envs.tetris._lanes import (
    Block,
    add_bytes,
    byte_counts,
    excess,
    fold_and,
    fold_max,
    leading_zeros,
    load,
    nonzero,
    popcount,
    total,
)
from cvar_envs.tetris._pieces import BOTTOM, CELLS, SPAN, WIDTH


@inline
def count_bits(cells: Block) -> Block:
    """`fold_add(popcount(cells))`, and quicker."""
    return add_bytes(byte_counts(cells))


@inline
def column_heights(board: Block) -> Block:
    """For 32-bit columns."""
    return 32 - leading_zeros(board)


@inline
def skyline(columns: Block) -> Block:
    """Fill every cell below a column's top, by smearing its bits downward."""
    columns = columns | columns >> 1
    columns = columns | columns >> 2
    columns = columns | columns >> 4
    columns = columns | columns >> 8
    return columns | columns >> 8 >> 8  # Two shifts, as one of 16 is undefined on 16 bits.


@inline
def landing(heights: Block, cells: Block, bottoms: Block) -> tuple[Block, Block]:
    """The row at which a piece comes to rest, and its cells there."""
    row = fold_max(excess(heights, bottoms))
    # This is cells << row. AVX2 cannot shift 16-bit lanes each by its own count, but can multiply.
    # Written as 1 << row, the factor would be turned back into ten shifts.
    return row, cells * (2 << row >> 1)


@inline
def clear_lines(after: Block, piece: Block) -> tuple[Block, Block, Block]:
    """The new columns, the lines cleared, and how many of the piece's cells went with them."""
    full = fold_and(after)
    lines = own_cells = popcount(full)
    if nonzero(full):
        own_cells = count_bits(piece & full)
        while nonzero(full):
            # The rows under the lowest full one stay; with no full row, that is all of them.
            stay = (full - 1) & ~full
            after = (after & stay) | (after >> 1 & ~stay)
            full = (full & (full - 1)) >> 1  # Forget the lowest, and follow the others down.
    return after, lines, own_cells


@inline
def place(board: Block, placement: int) -> tuple[Block, np.intp, np.intp]:
    """One placement on one board: the new board, the lines cleared, and the height it reached."""
    at = placement * WIDTH
    cells, bottoms = load(CELLS, at, WIDTH, 1), load(BOTTOM, at, WIDTH, 1)
    row, piece = landing(column_heights(board), cells, bottoms)
    board, lines, _ = clear_lines(board | piece, piece)
    return board, np.intp(total(lines)), np.intp(total(row)) + SPAN[placement]


@inline
def place_at(board: Block, placement: int, middle: float) -> tuple[Block, np.intp]:
    """The new board and the lines cleared, where the height of the piece's middle is known."""
    at = np.uintp(placement)
    row = (np.intp(middle + middle) + 1 - np.intp(SPAN[at])) >> 1
    piece = load(CELLS, placement * WIDTH, WIDTH, 1) << row
    board, lines, _ = clear_lines(board | piece, piece)
    return board, np.intp(total(lines))
