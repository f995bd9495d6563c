"""The suite's named tasks as `Problem`s. Those with a continuous state are put on a grid."""

from collections.abc import Collection
from functools import cache
from typing import Any

import numpy as np
from scipy.special import ndtr

from cvar_envs import guarded_maze
from cvar_envs.betting_optimum import _game_graph, betting_optimum
from games import FishingGames, Table, TradingGames
from problems import END, Problem, References
from torch_cvar import conditional_value_at_risk

Cell = tuple[int, int]  # A row and a column.


def _only(state: int, count: int) -> np.ndarray:
    return np.arange(count) == state


def _bell(gaps: np.ndarray) -> np.ndarray:
    """Chances for points this many deviations from a normal's mean, on a fine, even grid."""
    density = np.exp(-(gaps**2) / 2) * (np.abs(gaps) < 5)
    return density / density.sum()


def toy_text(env: Any) -> Problem:
    """From a Gymnasium environment that lists its outcomes as `P`."""
    model = env.unwrapped.P

    def outcomes(state: int, action: int) -> Any:
        chances, nexts, rewards, ended = np.transpose(model[state][action])
        return chances, np.where(ended, END, nexts), rewards

    starts, horizon = env.unwrapped.initial_state_distrib, env.spec.max_episode_steps
    return Problem.of(outcomes, starts, len(model[0]), horizon, (-400, 400, 1))


def pit_grid(
    shape: Cell,
    start: Cell,
    goal: Cell,
    pits: Collection[Cell],
    slip: float,
    pay: tuple[int, int],
    horizon: int,
) -> Problem:
    """Each step costs 1, and goes another way with chance `slip`. The goal and a pit `pay`."""
    moves, width = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)]), shape[1]
    bonus = np.zeros(shape)
    bonus[goal], bonus[*zip(*pits, strict=True)] = pay

    def outcomes(state: int, action: int) -> Any:
        rows, columns = (divmod(state, width) + moves).clip(0, np.subtract(shape, 1)).T
        chances, paid = np.where(_only(action, 4), 1 - slip, slip / 3), bonus[rows, columns]
        return chances, np.where(paid, END, rows * width + columns), paid - 1

    starts = _only(start[0] * width + start[1], bonus.size)
    return Problem.of(outcomes, starts, 4, horizon, (pay[1] - horizon, pay[0], 1))


@cache
def ridge() -> Table:
    pits = [*((0, column) for column in range(2, 7)), (2, 3), (2, 6)]
    return Table(pit_grid((5, 9), (0, 0), (0, 8), pits, 0.03, (30, -40), 40))


@cache
def push_your_luck() -> Table:
    """The state has a bit for each face seen. A repeat loses them. Cashing out pays 2 ** n."""
    faces = 1 << np.arange(10)

    def outcomes(seen: int, roll: int) -> Any:
        if roll:
            return 0.1, np.where(seen & faces, 0, seen | faces), 0
        return 1, 0, 2 ** seen.bit_count() if seen else 0

    flags = np.arange(1024)[:, None] & faces > 0
    return Table(Problem.of(outcomes, _only(0, 1024), 2, 40, (0, 200, 2)), flags)


@cache
def resource_gathering() -> Table:
    """A state is (row, column, has gold, has gem). Each pays 1 at home. An attack costs 1."""
    shape, moves = (5, 5, 2, 2), [(-1, 0), (1, 0), (0, -1), (0, 1)]
    home, gold, gem, enemies = (4, 2), (0, 2), (1, 4), [(0, 3), (1, 2)]
    states = np.array(list(np.ndindex(shape)))

    def outcomes(state: int, action: int) -> Any:
        cell = tuple((states[state, :2] + moves[action]).clip(0, 4).tolist())
        carried = states[state, 2:] | [cell == gold, cell == gem]
        if cell == home:
            return 1, END, carried.sum()
        attack = 0.1 * (cell in enemies)
        return [1 - attack, attack], [np.ravel_multi_index((*cell, *carried), shape), END], [0, -1]

    starts = _only(np.ravel_multi_index((*home, 0, 0), shape), len(states))
    return Table(Problem.of(outcomes, starts, 4, 16, (-2, 3, 1)), states)


def reserve() -> Problem:
    edges = np.linspace(0, 1, 41)
    risks, count = 0.003 * np.diff(edges**3) / np.diff(edges) / 3, len(edges) - 1

    def outcomes(strain: int, spare: int) -> Any:
        if spare:
            return 1 / count, np.arange(count), 0.75
        return (
            [[(1 - risks[strain]) / count], [risks[strain] / count]],
            np.arange(count),
            [[1], [-99]],
        )

    return Problem.of(outcomes, np.ones(count), 2, 200, (-300, 200, 0.25))


def trading() -> Problem:
    """The rewards are marked to market, which gives the same return and a narrower budget."""
    prices, holdings = np.linspace(-1.1, 3.1, 29), np.linspace(-9, 9, 91)
    count = len(holdings)

    def outcomes(state: int, action: int) -> Any:
        price, before = prices[state // count], state % count
        after = min(max(before + action - 10, 0), count - 1)
        expected = 1 + TradingGames.PERSISTENCE * (price - 1)
        gains = (
            holdings[after] * (prices - price) - 0.005 * (holdings[after] - holdings[before]) ** 2
        )
        return (
            _bell((prices - expected) / TradingGames.NOISE),
            np.arange(len(prices)) * count + after,
            gains,
        )

    starts = _only(len(prices) // 2 * count + count // 2, len(prices) * count)
    return Problem.of(
        outcomes, starts, 21, 10, (-8, 8, 0.04), np.tile(-(holdings**2) / 2, len(prices))
    )


def fishing() -> Problem:
    """An action is the stock to leave in the sea."""
    size = 0.025
    stocks = np.r_[0, np.geomspace(1e-3, 0.2, 40)[:-1], size * np.arange(8, 101)]
    edges = np.r_[-np.inf, 0, (stocks[1:-1] + stocks[2:]) / 2, np.inf]

    def outcomes(state: int, action: int) -> Any:
        if not (left := min(stocks[state], size * action)):
            return 1, END, stocks[state]
        expected = left * (1 + FishingGames.GROWTH * (1 - left))
        chances = np.diff(ndtr((edges - expected) / (FishingGames.NOISE * left)))
        return chances, np.arange(len(stocks)), stocks[state] - left

    return Problem.of(outcomes, np.isclose(stocks, 0.75), 41, FishingGames.horizon, (0, 10, size))


def hedging() -> Problem:
    daily, holdings, jumps = 0.2 / np.sqrt(250), np.linspace(0, 1, 26), np.arange(-9, 10)
    prices, count = np.exp(daily / 2 * np.arange(-40, 41)), len(holdings)
    chances = _bell(jumps / 2 + daily / 2)

    def outcomes(state: int, action: int) -> Any:
        level, before = divmod(state, count)
        change, traded = np.expm1(daily / 2 * jumps), abs(holdings[action] - holdings[before])
        nexts = (level + jumps).clip(0, len(prices) - 1) * count + action
        return chances, nexts, prices[level] * (holdings[action] * change - 0.005 * traded)

    starts, payoffs = _only(40 * count, len(prices) * count), np.maximum(prices - 1, 0)
    return Problem.of(outcomes, starts, count, 20, (-0.3, 0.1, 0.0005), -payoffs.repeat(count))


def maze() -> Problem:
    """A state is a place, and whether the guard's cell has been crossed.

    Steps after the 32nd are free, so an episode that is still going then reaches the goal.
    """
    side, noise = 0.6 + 0.2 * np.arange(30), np.array(list(np.ndindex(7, 7))) - 3
    places = np.array(list(np.ndindex(30, 30)))
    chances = _bell(np.hypot(*noise.T))
    edges = np.r_[np.arange(0, 240, 8.0), 1e4]  # Of the guard's charge, which is exponential.
    masses = -np.diff(np.exp(-edges / 32))
    charges = np.r_[0, -np.diff((edges + 32) * np.exp(-edges / 32)) / masses]
    odds = np.r_[0.8, 0.2 * masses]
    terrain = vars(guarded_maze)["_terrain"]
    wall, guard, goal = (vars(guarded_maze)[name] for name in ("_WALL", "_GUARD", "_GOAL"))

    def outcomes(state: int, action: int) -> Any:
        crossed, start = divmod(state, len(places))
        ends = places[start] + 5 * np.array([(-1, 0), (1, 0), (0, -1), (0, 1)][action]) + noise
        midway = terrain(0.6 + 0.1 * (places[start] + ends))
        blocked = (midway == wall) | (terrain(0.6 + 0.2 * ends) == wall)
        ends[blocked] = places[start]
        here = terrain(side[ends])
        met = ((here == guard) | (midway == guard)) & (not crossed)
        nexts = np.where(here == goal, END, (crossed | met) * len(places) + ends @ [30, 1])
        weights = np.where(met, odds[:, None], _only(0, len(odds))[:, None])
        return weights * chances, nexts, np.where(here == goal, 16, -1) - charges[:, None]

    along = np.interp(side, (0.6, 0.8, 3.4, 3.6, 3.8), (0.5, 1, 1, 0.5, 0))
    starts = np.r_[np.outer(along, along).ravel(), np.zeros(len(places))]
    return Problem.of(outcomes, starts, 4, 32, (-300, 20, 1), 16.0)


def betting(alpha: float) -> References:
    returns, successors = _game_graph(6)
    values, moves = returns, []
    for won, lost in reversed(successors):
        options = 0.8 * values[won] + 0.2 * values[lost]
        chosen = options.argmax(0), np.arange(options.shape[1])
        values, moves = options[chosen], [(won[chosen], lost[chosen]), *moves]
    states, chances = np.zeros(1, np.intp), np.ones(1)
    for won, lost in moves:
        states, chances = np.r_[won[states], lost[states]], np.r_[0.8 * chances, 0.2 * chances]
    bold = conditional_value_at_risk(
        returns[states], alpha, log_weights=np.log(chances * len(states))
    )
    return References(bold.item(), betting_optimum(alpha).cvar)
