"""The kernels behind the environments: one move, and one observation, for many games."""

import numpy as np

from cvar_envs._compile import kernel
from cvar_envs.tetris._board import place
from cvar_envs.tetris._features import fill_table
from cvar_envs.tetris._lanes import cast, load, store
from cvar_envs.tetris._pieces import ACTION, COUNT, FIRST_GROUP, LANES, PLACEMENT, WIDTH


@kernel
def make_moves(
    boards: np.ndarray,
    pieces: np.ndarray,
    games: np.ndarray,
    actions: np.ndarray,
    height: int,
    lines: np.ndarray,
) -> None:
    """Update the listed games' boards. An illegal action changes nothing and clears -1 lines."""
    for row, game in enumerate(games):
        lines[row] = -1
        placement = PLACEMENT[pieces[game], actions[row]]
        if placement >= 0:
            board, cleared, reached = place(load(boards, game * WIDTH, WIDTH, 1), placement)
            if reached <= height:
                store(boards, game * WIDTH, board)
                lines[row] = cleared


@kernel
def find_stuck(
    boards: np.ndarray, pieces: np.ndarray, games: np.ndarray, height: int, stuck: np.ndarray
) -> None:
    """Mark the listed games whose piece has no legal placement."""
    for row, game in enumerate(games):
        first = FIRST_GROUP[pieces[game]] * LANES
        stuck[row] = True
        for placement in range(first, first + COUNT[pieces[game]]):
            if place(load(boards, game * WIDTH, WIDTH, 1), placement)[2] <= height:
                stuck[row] = False
                break


@kernel
def describe(
    boards: np.ndarray,
    pieces: np.ndarray,
    table: np.ndarray,
    features: np.ndarray,
    masks: np.ndarray,
    cells: np.ndarray,
) -> None:
    """Fill the observations. `features` and `masks` arrive as zeros."""
    height, num_features = cells.shape[1], len(table) - 1
    for game, piece in enumerate(pieces):
        board = load(boards, game * WIDTH, WIDTH, 1)
        for row in range(height):
            store(cells, ((game + 1) * height - 1 - row) * WIDTH, cast(board >> row & 1, np.int8))
        fill_table(table, board, piece, height)
        for index in range(COUNT[piece]):
            if table[num_features, index] == 0:
                action = np.uintp(ACTION[FIRST_GROUP[piece] * LANES + index])
                masks[game, action] = 1
                for k in range(num_features):
                    features[game, action, k] = table[k, index]
