"""A board as text or as a picture."""

import numpy as np

from cvar_envs.tetris._pieces import CELLS, FIRST_GROUP, LANES, PIECES, WIDTH

_CELL = 16  # Pixels.
_GRID, _EMPTY, _FILLED, _PIECE, _SKY = np.array(
    [(38, 42, 54), (24, 27, 36), (86, 180, 233), (230, 159, 0), (38, 42, 54)], dtype=np.uint8
)


def as_text(board: np.ndarray, piece: int, score: float) -> str:
    rows = ["|" + "".join("#" if cell else "." for cell in row) + "|" for row in board]
    return "\n".join([f"piece {PIECES[piece]}  score {score:g}", *rows, f"+{'-' * WIDTH}+", ""])


def as_picture(board: np.ndarray, piece: int) -> np.ndarray:
    """RGB pixels: the piece to be placed, above the board."""
    centred = CELLS[FIRST_GROUP[piece] * LANES + 3]
    waiting = centred * 2 >> np.arange(3, -1, -1)[:, None] & 1
    colours = np.concatenate(
        [np.where(waiting[..., None], _PIECE, _SKY), np.where(board[..., None], _FILLED, _EMPTY)]
    )
    pixels = colours.repeat(_CELL, axis=0).repeat(_CELL, axis=1)
    pixels[::_CELL] = pixels[:, ::_CELL] = _GRID
    return pixels
