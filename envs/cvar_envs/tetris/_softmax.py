"""The softmax policy inside the kernel: logits, a draw, and the score vector."""

import numpy as np

from cvar_envs._compile import inline
from cvar_envs.tetris._features import NUM_PAPER
from cvar_envs.tetris._lanes import (
    Block,
    first_true,
    fold_add,
    largest,
    load,
    load_like,
    maximum,
    reinterpret,
    running_sum,
    store,
    total,
    where,
)
from cvar_envs.tetris._pieces import LANES
from cvar_envs.tetris._table import STRIDE

_GROUPS = 3  # Enough for any one piece's placements.
UNITS = 4  # Hidden units computed at once: few enough to stay in AVX2's registers.
_POSITION = np.arange(_GROUPS * LANES, dtype=np.uint32)
_ROUND = 1.5 * 2**23  # Adding this to a float32 rounds it, and leaves the integer in its low bits.


@inline
def put_logits(
    logits: np.ndarray, table: np.ndarray, groups: int, theta: np.ndarray, hidden: np.ndarray
) -> None:
    """theta . phi + head . relu(W phi + b), or -inf for an illegal placement.

    `hidden` is (blocks, features + 2, UNITS): the rows of W transposed, then b, then the head. A
    linear policy has no blocks.
    """
    features = len(theta)
    for at in range(0, groups * LANES, LANES):
        logit = load(table, features * STRIDE + at, 1, LANES)
        for k in range(NUM_PAPER):  # A loop of known length is unrolled.
            logit = logit + load(table, k * STRIDE + at, 1, LANES) * theta[k]
        for k in range(NUM_PAPER, features):
            logit = logit + load(table, k * STRIDE + at, 1, LANES) * theta[k]
        for block in range(len(hidden)):
            start = block * (features + 2) * UNITS
            units = load(hidden, start, UNITS, 1) * load(table, at, 1, LANES)
            for k in range(1, features):
                weights = load(hidden, start + k * UNITS, UNITS, 1)
                units = units + weights * load(table, k * STRIDE + at, 1, LANES)
            bias = load(hidden, start + features * UNITS, UNITS, 1)
            head = load(hidden, start + (features + 1) * UNITS, UNITS, 1)
            logit = logit + fold_add(maximum(units + bias, 0) * head)
        store(logits, at, logit)


@inline
def window(values: np.ndarray, start: int, count: int) -> Block:
    """One piece's `count` values, padded with -inf."""
    wanted = load(_POSITION, 0, _GROUPS, LANES) < count
    return where(wanted, load(values, start, _GROUPS, LANES), -np.inf)


@inline
def _exp(x: Block) -> Block:
    """exp(x) to float32 precision for x <= 0, and 0 below -40, where no draw could land."""
    rounded = x * 1.4426950408889634 + _ROUND
    power = rounded - _ROUND
    r = x - power * 0.6931471805599453  # exp(x) = 2**power * exp(r), with |r| < 0.35.
    square = r * r
    high = (r * (1 / 120) + 1 / 24) + square * (r * (1 / 5040) + 1 / 720)
    series = (r + 1) + square * ((r * (1 / 6) + 0.5) + square * high)
    # Adding to a float's exponent bits multiplies it by a power of two.
    scaled = reinterpret(series) + (reinterpret(rounded) << 23)
    return where(x > -40, reinterpret(scaled), 0)


@inline
def choose(
    logits: np.ndarray,
    table: np.ndarray,
    sums: np.ndarray,
    start: int,
    count: int,
    uniform: float,
    greedy: bool,
) -> tuple[int, float]:
    """One of `count` placements and its probability, or `count` or more if no logit is finite.

    It adds phi[pick] - E[phi] to `sums` (features, LANES), whose lanes are totalled per game.
    """
    choice = logits, table, sums, start, count, uniform, greedy
    if count <= 2 * LANES:
        return _choose(load(_POSITION, 0, 2, LANES), *choice)
    return _choose(load(_POSITION, 0, _GROUPS, LANES), *choice)


@inline
def _choose(
    positions: Block,
    logits: np.ndarray,
    table: np.ndarray,
    sums: np.ndarray,
    start: int,
    count: int,
    uniform: float,
    greedy: bool,
) -> tuple[int, float]:
    options = where(positions < count, load_like(logits, start, positions), -np.inf)
    best = largest(options)
    weights = _exp(options - best)
    whole = total(weights)
    pick = first_true((running_sum(weights) > whole * np.float32(uniform)) & (weights > 0))
    if greedy or pick >= count:  # Rounding can push the draw past the end.
        pick = first_true((options == best) & (weights > 0))
    chances = weights * (np.float32(1) / whole)
    for k in range(len(sums) if pick < count else 0):
        gaps = table[k, np.uintp(start + pick)] - load_like(table, k * STRIDE + start, positions)
        store(sums, k * LANES, load(sums, k * LANES, 1, LANES) + fold_add(gaps * chances))
    return pick, total(where(positions == pick, chances, 0))
