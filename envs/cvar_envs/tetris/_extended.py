"""The features beyond the paper's, which describe stacking up for four-line clears.

The main well is the lowest column, and the leftmost of equals.
"""

from typing import Any

import numpy as np

from cvar_envs._compile import inline
from cvar_envs.tetris._board import skyline
from cvar_envs.tetris._lanes import (
    Block,
    cast,
    excess,
    fold_add,
    fold_and,
    fold_max,
    fold_min,
    fold_or,
    load,
    maximum,
    minimum,
    popcount,
    row_after,
    row_before,
    where,
)
from cvar_envs.tetris._pieces import WIDTH
from cvar_envs.tetris._table import put

EXTRA = (
    *("single", "double", "triple", "tetris"),
    *("ready_rows", "tetris_ready", "well_to_wall", "well_at_wall", "above_well"),
    *("bumpiness", "no_flat", "few_flats", "sz_misfits", "peaks"),
    *("dips_1", "dips_2", "dips_3", "dip_by_well", "dip_by_wall"),
    *("any_holes", "first_hole_depth"),
    *("height_squared", "area_squared", "lines_by_height", "ready_by_height"),
)
# The table's row for the first feature on each of those lines. The paper's eight come before.
_CLEARS, _WELL, _SURFACE, _DIPS, _HOLES, _HEIGHT = 8, 12, 17, 22, 27, 29
_COLUMN = np.arange(WIDTH, dtype=np.uint16)
_LAST = WIDTH - 1
_SKY = 63  # Taller than any column.


@inline
def _real(values: Block) -> Block:
    return cast(values, np.float32)


@inline
def _lower_neighbour(heights: Block) -> Block:
    return minimum(row_before(heights, _SKY), row_after(heights, _SKY))


@inline
def _put_well(
    table: np.ndarray, at: int, heights: Block, index: Block, well: Block, ready: Block
) -> None:
    rim = fold_max(where(index == well, _lower_neighbour(heights), 0))
    to_wall = minimum(well, _LAST - well)
    put(table, _WELL, at, _real(minimum(ready, 4)))
    put(table, _WELL + 1, at, _real(ready >= 4))
    put(table, _WELL + 2, at, _real(to_wall))
    put(table, _WELL + 3, at, _real(to_wall == 0))
    put(table, _WELL + 4, at, _real(fold_max(heights) - rim))


@inline
def _put_surface(
    table: np.ndarray, at: int, heights: Block, index: Block, well: Block, word: Any
) -> None:
    left, right = row_before(heights, _SKY), row_after(heights, _SKY)
    # Steps from each column to the next, but for those that touch the main well or the wall.
    counted = (index != well) & (index + 1 != well) & (index < _LAST)
    step = maximum(heights, right) - minimum(heights, right)
    flat = cast(counted & (step == 0), word)
    up = cast(counted & (right == heights + 1), word)
    down = cast(counted & (right + 1 == heights), word)
    # An S stands on a step down, or lies on a flat step and then one up. A Z is its mirror image.
    s_fits = fold_or(down | flat & row_after(up, 0))
    z_fits = fold_or(up | flat & row_before(down, 0))
    flats = fold_add(flat)
    put(table, _SURFACE, at, _real(fold_add(where(counted, step, 0))))
    put(table, _SURFACE + 1, at, _real(flats == 0))
    put(table, _SURFACE + 2, at, _real(flats <= 1))
    put(table, _SURFACE + 3, at, _real(2 - s_fits - z_fits))
    put(table, _SURFACE + 4, at, _real(fold_add(excess(heights, maximum(left, right)))))


@inline
def _put_dips(
    table: np.ndarray, at: int, heights: Block, index: Block, well: Block, word: Any
) -> None:
    """A dip is a column under both its neighbours, with the main well taken as a wall."""
    walled = where(index == well, _SKY, heights)
    # A column between the main well and the wall is as deep as this limit.
    depth = minimum(excess(_lower_neighbour(walled), walled), 4)
    by_well = (index + 1 == well) | (index == well + 1)
    by_wall = cast((index == 0) | (index == _LAST), word)
    put(table, _DIPS, at, _real(fold_add(cast(depth == 1, word))))
    put(table, _DIPS + 1, at, _real(fold_add(cast(depth == 2, word))))
    put(table, _DIPS + 2, at, _real(fold_add(cast(depth >= 3, word))))
    put(table, _DIPS + 3, at, _real(fold_add(where(by_well, depth, 0))))
    put(table, _DIPS + 4, at, _real(fold_add(depth * by_wall)))


@inline
def _put_holes(table: np.ndarray, at: int, columns: Block, holes: Block) -> None:
    under = skyline(fold_or(holes))  # The highest row with a hole, and all rows below it.
    highest = under ^ under >> 1
    cover = where(holes & highest != 0, popcount(columns & ~under), 0)
    put(table, _HOLES, at, _real(under != 0))
    put(table, _HOLES + 1, at, _real(fold_max(cover)))


@inline
def put_extra_features(table: np.ndarray, at: int, columns: Block, lines: Block, word: Any) -> None:
    covered = skyline(columns)
    heights = popcount(covered)
    index = cast(load(_COLUMN, 0, WIDTH, 1), word)
    well = fold_min(heights << 4 | index) & 15  # Sorts by height, then by index.
    ready = popcount(fold_and(where(index == well, ~covered, columns)))
    for cleared in range(4):
        put(table, _CLEARS + cleared, at, _real(lines == cleared + 1))
    _put_well(table, at, heights, index, well, ready)
    _put_surface(table, at, heights, index, well, word)
    _put_dips(table, at, heights, index, well, word)
    _put_holes(table, at, columns, covered & ~columns)
    top, area = _real(fold_max(heights)), _real(fold_add(heights))
    put(table, _HEIGHT, at, top * top * 0.0625)
    put(table, _HEIGHT + 1, at, area * area * (1 / 1024))
    put(table, _HEIGHT + 2, at, top * _real(lines) * 0.125)
    put(table, _HEIGHT + 3, at, top * _real(ready >= 4) * 0.125)
