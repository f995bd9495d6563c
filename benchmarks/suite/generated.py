"""Small random decision problems with known optima, in which safety costs something."""

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from games import Table
from models import pit_grid
from problems import END, Problem, References

# Tune on the first range alone, so that the second stays unseen.
TUNING_SEEDS, REPORTING_SEEDS = range(1000), range(1000, 2000)

# The gain must be this share of the gap between the best mean and that policy's CVaR.
_LEAST_GAIN = 0.25
_MOST_CONSTANT = 0.85  # And no policy that repeats one action may get more of the gain than this.
_STAKES = 41


class Instance(NamedTuple):
    table: Table
    alpha: float


def _losses(random: np.random.Generator) -> Table:
    """A long episode under a wandering load. Each level of care costs 1, and makes a loss rarer."""
    horizon, loads, levels = (
        random.choice([50, 100, 150]),
        random.integers(4, 9),
        random.integers(2, 4),
    )
    loss, stickiness = int(horizon * random.uniform(1.5, 4)), random.uniform(0, 0.8)
    risks = np.linspace(0, 1, loads) ** random.uniform(1.5, 3) * random.uniform(0.4, 1) / loss
    moves = stickiness * np.eye(loads) + (1 - stickiness) / loads
    left = np.linspace(1, 0, levels) ** 2 * 0.97 + 0.03

    def outcomes(load: int, care: int) -> Any:
        risk = risks[load] * left[care]
        return np.outer([1 - risk, risk], moves[load]), np.arange(loads), [[-care], [-care - loss]]

    budgets = -2 * horizon - 5 * loss, 0, 1
    return Table(Problem.of(outcomes, np.ones(loads), levels, horizon, budgets), np.c_[:loads])


def _hazards(random: np.random.Generator) -> Table:
    """A goal on the far side of a grid, with most of the pits near the straight way."""
    height, width = random.integers(4, 7), random.integers(6, 10)
    row = random.integers(height)
    cells = [(y, x) for y in range(height) for x in range(2, width - 1)]
    nearness = np.array([0.35 ** abs(y - row) for y, _ in cells])
    chosen = random.choice(len(cells), random.integers(3, width), False, nearness / nearness.sum())
    pay, horizon = (random.integers(20, 41), -random.integers(20, 61)), random.choice([30, 40, 60])
    ends, pits = ((row, 0), (row, width - 1)), [cells[index] for index in chosen]
    return Table(pit_grid((height, width), *ends, pits, random.uniform(0.01, 0.08), pay, horizon))


def _stopping(random: np.random.Generator) -> Table:
    """Take an offer, or wait for the next. Meanwhile the market may close, at a cost."""
    offers = np.sort(random.lognormal(3, random.uniform(0.3, 0.7), 24).round())
    closing, penalty = random.uniform(0.005, 0.04), random.integers(0, 20)

    def outcomes(offer: int, take: int) -> Any:
        if take:
            return 1, END, offers[offer]
        chances = [*[(1 - closing) / len(offers)] * len(offers), closing]
        return chances, [*range(len(offers)), END], [*0 * offers, -penalty]

    horizon, budgets = random.choice([10, 20, 40]), (-penalty - 1, offers[-1], 1)
    return Table(
        Problem.of(outcomes, np.ones(len(offers)), 2, horizon, budgets, offers), offers[:, None]
    )


def _stakes(random: np.random.Generator) -> Table:
    """Stake a share of a unit each round, given a signal of the odds. Large stakes cost more."""
    wins = np.sort(random.uniform(0.5, 0.95, random.integers(3, 6)))
    crash, depth, cost = random.uniform(0, 0.02), random.uniform(2, 5), random.uniform(0.02, 0.2)
    horizon, payoffs = (
        random.choice([5, 10, 20]),
        np.array([[1], [-random.uniform(1, 2)], [-depth]]),
    )

    def outcomes(signal: int, action: int) -> Any:
        stake, win = action / (_STAKES - 1), wins[signal]
        chances = np.array([[(1 - crash) * win], [(1 - crash) * (1 - win)], [crash]]) / len(wins)
        return chances, np.arange(len(wins)), stake * payoffs - cost * stake**2

    budgets = -2 * horizon - 10, horizon, 0.02
    problem = Problem.of(outcomes, np.ones(len(wins)), _STAKES, horizon, budgets)
    return Table(problem, wins[:, None], continuous=True)


FAMILIES = {"losses": _losses, "hazards": _hazards, "stopping": _stopping, "stakes": _stakes}


@cache
def instance(family: str, seed: int) -> Instance:
    random = np.random.default_rng([seed, list(FAMILIES).index(family)])
    table, scale = FAMILIES[family](random), 10 ** random.uniform(-2, 2)
    level = scale * random.choice([0, 1, -1]) * 10 ** random.uniform(1, 3)
    alpha = random.choice([0.05, 0.1, 0.2, 0.3]).item()
    return Instance(table._replace(scale=scale, level=level), alpha)


@cache
def references(family: str, seed: int) -> References | None:
    """In the units of the rewards as played, or None if the instance is not kept."""
    table, alpha = instance(family, seed)
    bold, optimum = table.problem.references(alpha)
    gap = table.problem.best_mean_policy()[1] - bold
    if gap < 1e-6 or optimum - bold < _LEAST_GAIN * gap:
        return None
    problem, shape = table.problem, (table.problem.horizon, len(table.problem.starts))
    for action in range(0, problem.actions, max(1, problem.actions // 8)):
        if (
            References(bold, optimum).share(problem.cvar(alpha, np.full(shape, action)))
            > _MOST_CONSTANT
        ):
            return None
    return References(*(float(table.scale * cvar + table.level) for cvar in (bold, optimum)))


def kept_seeds(family: str, seeds: range) -> Iterator[int]:
    return (seed for seed in seeds if references(family, seed))
