"""The kernel that plays whole games."""

import math
from typing import Any, NamedTuple

import numpy as np

from cvar_envs._compile import inline, kernel
from cvar_envs._streams import advance
from cvar_envs.tetris._board import place_at
from cvar_envs.tetris._features import NUM_PAPER, fill_table, is_low
from cvar_envs.tetris._increments import fill_table_from, follow_move, start_game
from cvar_envs.tetris._lanes import largest, load, nonzero
from cvar_envs.tetris._pieces import (
    ACTION,
    ALL_PIECES,
    COUNT,
    FIRST_GROUP,
    LANES,
    PACKED_START,
    WIDTH,
)
from cvar_envs.tetris._softmax import choose, put_logits, window
from cvar_envs.tetris._table import STRIDE

_EMPTY = np.zeros(WIDTH, dtype=np.uint32)


class Settings(NamedTuple):
    height: int
    max_steps: int
    rewards: np.ndarray  # (5,), by lines cleared
    theta: np.ndarray
    hidden: np.ndarray  # See put_logits.
    greedy: bool
    tilted: bool
    omega: float
    tilt_height: int  # Pieces are tilted only on a stack of this many rows or more.


class Scratch(NamedTuple):
    table: np.ndarray
    logits: np.ndarray  # (STRIDE,)
    sums: np.ndarray  # (features, LANES), or no rows to skip the score vector
    board_features: np.ndarray  # (NUM_PAPER,)
    columns: np.ndarray  # (2 * LANES,): the board's columns, and their heights
    values: np.ndarray  # (7,)
    chances: np.ndarray  # (7,)


class Totals(NamedTuple):
    """What is kept of each game."""

    returns: np.ndarray
    lengths: np.ndarray
    log_probs: np.ndarray
    log_weights: np.ndarray  # log(f / g) of the pieces drawn
    scores: np.ndarray  # (games, features): the gradient of log_probs, for a linear policy


class Trace(NamedTuple):
    """What happened at each draw of a piece in one game. The last piece may have had no move."""

    pieces: np.ndarray  # (draws,)
    values: np.ndarray  # (draws, 7): each piece's best logit where the draw was tilted, or 0
    actions: np.ndarray  # (steps,)
    picks: np.ndarray  # (steps,): the chosen placement's index among the legal ones
    counts: np.ndarray  # (steps,): how many were legal
    features: np.ndarray  # (sum of counts, features)


@inline
def _tilted_piece(scratch: Scratch, omega: float, uniform: float) -> tuple[int, float]:
    """Draw a piece with chance proportional to exp(-omega * value); give log(f / g) too."""
    values, chances = scratch.values, scratch.chances
    lowest, highest = np.inf, -np.inf
    for piece in range(ALL_PIECES):
        values[piece] = largest(window(scratch.logits, PACKED_START[piece], COUNT[piece]))
        if values[piece] > -np.inf:
            lowest, highest = min(lowest, values[piece]), max(highest, values[piece])
    if highest == -np.inf:
        lowest = highest = 0.0
    anchor = lowest if omega > 0 else highest  # Keeps every exponent at or below zero.
    total = 0.0
    for piece in range(ALL_PIECES):
        values[piece] = max(values[piece], lowest)  # A piece with no move counts as the worst.
        total += math.exp(-omega * (values[piece] - anchor))
        chances[piece] = total
    drawn = 0
    for piece in range(ALL_PIECES - 1):
        drawn += chances[piece] <= uniform * total
    return drawn, math.log(total / ALL_PIECES) + omega * (values[drawn] - anchor)


@inline
def _reaches(board: Any, rows: int) -> bool:
    return rows == 0 or nonzero(board >> (rows - 1))


@inline
def _record_move(
    trace: Trace, step: int, row: int, table: np.ndarray, start: int, piece: int, pick: int
) -> int:
    """Append the legal placements' features from `row` on, and give the next free row."""
    features, first_row = len(table) - 1, row
    for index in range(COUNT[piece]):
        if index == pick:
            trace.picks[step] = row - first_row
        if table[features, start + index] == 0:
            for k in range(features):
                trace.features[row, k] = table[k, start + index]
            row += 1
    trace.counts[step] = row - first_row
    trace.actions[step] = ACTION[FIRST_GROUP[piece] * LANES + pick]
    return row


@inline
def _play_game(
    game: int, stream: Any, settings: Settings, scratch: Scratch, totals: Totals, trace: Trace
) -> None:
    table, logits, recording = scratch.table, scratch.logits, len(trace.pieces) > 0
    board = load(_EMPTY, 0, WIDTH, 1)
    now = scratch.board_features
    start_game(now, settings.height)
    score = log_prob = log_weight = 0.0
    chance = 1.0  # Multiplying is cheaper than a logarithm a step.
    steps = row = 0
    while steps < settings.max_steps:
        stream, piece_draw = advance(stream)
        stream, move_draw = advance(stream)
        piece, start = int(piece_draw * ALL_PIECES), 0
        tilted = settings.tilted and _reaches(board, settings.tilt_height)
        run = ALL_PIECES if tilted else piece
        if len(table) - 1 == NUM_PAPER and is_low(board):
            fill_table_from(table, now, scratch.columns, board, run, settings.height)
        else:
            fill_table(table, board, run, settings.height)
        groups = FIRST_GROUP[run + 1] - FIRST_GROUP[run]
        put_logits(logits, table, groups, settings.theta, settings.hidden)
        if tilted:  # The drawn piece's features are already in the table.
            piece, log_ratio = _tilted_piece(scratch, settings.omega, piece_draw)
            start = PACKED_START[piece]
            log_weight += log_ratio
        if recording:
            trace.pieces[steps] = piece
            for other in range(ALL_PIECES):
                trace.values[steps, other] = scratch.values[other] if tilted else 0
        count, greedy = COUNT[piece], settings.greedy
        pick, own_chance = choose(logits, table, scratch.sums, start, count, move_draw, greedy)
        if pick >= count:
            if largest(window(table, (len(table) - 1) * STRIDE + start, COUNT[piece])) == 0:
                log_prob = np.nan  # A move was legal, so the logits overflowed.
            break
        board, lines = place_at(board, FIRST_GROUP[piece] * LANES + pick, table[0, start + pick])
        follow_move(now, table, start + pick)
        chance *= own_chance
        if chance < 1e-200:
            log_prob, chance = log_prob + math.log(chance), 1.0
        if recording:
            row = _record_move(trace, steps, row, table, start, piece, pick)
        score += settings.rewards[lines]
        steps += 1
    totals.returns[game], totals.lengths[game] = score, steps
    totals.log_probs[game], totals.log_weights[game] = log_prob + math.log(chance), log_weight


@kernel
def play_games(
    streams: np.ndarray, settings: Settings, scratch: Scratch, totals: Totals, trace: Trace
) -> None:
    """Play one game per stream. A trace with room in it records the game."""
    for game in range(len(streams)):
        _play_game(game, streams[game], settings, scratch, totals, trace)
        for k in range(len(scratch.sums)):
            for index in range(LANES):
                totals.scores[game, k] += scratch.sums[k, index]
                scratch.sums[k, index] = 0
