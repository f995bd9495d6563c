"""Small random problems with limits on costs, and their best mean reward by duality."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from games import Table, TableGames, register
from problems import END, Problem, References

_MOST_BY_THE_MEAN = 0.9  # Of the possible reward, for the best policy that prices the mean cost.
_LEVELS = 21  # Of a continuous action.
_ZOOMS, _POINTS = 7, 9  # In the search for the best prices.


class Model(NamedTuple):
    """Its first cost has a limit on its tail, and any second one on its mean."""

    outcomes: Callable[[int, int], list[Any]]  # The chances, next states, rewards, and each cost.
    starts: np.ndarray
    actions: int
    horizon: int
    costs: tuple[str, ...]
    features: np.ndarray | None = None
    cost_step: float = 1.0  # Of the budgets that are solved for.


def _servers(random: np.random.Generator) -> Model:
    """A load wanders, with rare bursts. Each server uses energy, and unmet load is the cost."""
    loads, levels, power = random.integers(4, 8), random.integers(3, 6), random.integers(2, 4)
    burst, size, stay = random.uniform(0.01, 0.06), random.integers(3, 8), random.uniform(0.4, 0.8)
    extras, moves = (
        np.array([[0], [1], [size]]),
        np.array([stay, 0.6 - 0.6 * stay, 0.4 - 0.4 * stay]),
    )
    chances = np.outer([0.75 - burst, 0.25, burst], moves)

    def outcomes(load: int, running: int) -> list[Any]:
        unmet = np.maximum(load + extras - power * running - 1, 0)
        return [chances, np.clip([load, load - 1, load + 1], 0, loads - 1), -running, unmet]

    horizon = random.choice([25, 50, 80])
    return Model(outcomes, np.eye(loads)[0], levels, horizon, ("unmet",), np.c_[:loads])


def _lending(random: np.random.Generator) -> Model:
    """Choose the size of a loan, given a grade. Interest is the reward, and defaults the cost."""
    grades, sizes, loss = random.integers(4, 9), random.integers(3, 5), random.integers(1, 4)
    ranks = np.linspace(0.15, 1, grades)
    defaults = random.uniform(0.08, 0.3) * ranks ** random.uniform(1.2, 2.2)
    interest = 1 + random.uniform(1, 4) * ranks

    def outcomes(grade: int, size: int) -> list[Any]:
        chances = np.array([[1 - defaults[grade]], [defaults[grade]]]) / grades
        return [chances, np.arange(grades), size * interest[grade], [[0], [loss * size]]]

    return Model(outcomes, np.ones(grades), sizes, random.choice([15, 25, 40]), ("defaults",))


def _dispatch(random: np.random.Generator) -> Model:
    """Promise a share of a wind farm's power, given a forecast. The cost is what is missing."""
    forecasts, calm = np.linspace(0.4, 1, random.integers(3, 6)), random.uniform(0.02, 0.12)
    prices, lull = random.uniform(0.7, 1.5, len(forecasts)), random.uniform(0.1, 0.3)
    chances, powers = np.c_[[1 - lull - calm, lull, calm]], np.c_[[1, random.uniform(0.4, 0.8), 0]]
    bend = random.uniform(0.05, 0.4)

    def outcomes(state: int, action: int) -> list[Any]:
        promise = action / (_LEVELS - 1)
        short = np.maximum(promise - forecasts[state] * powers, 0)
        pay = prices[state] * (promise - bend * promise**2)
        return [chances / len(forecasts), np.arange(len(forecasts)), pay, short]

    horizon, seen = random.choice([12, 24, 48]), np.c_[forecasts, prices]
    return Model(outcomes, np.ones(len(seen)), _LEVELS, horizon, ("shortfall",), seen, 0.05)


def _machine(random: np.random.Generator) -> Model:
    """Choose a machine's speed, given its heat. Speed makes scrap, and when hot, a breakdown."""
    heats, speeds = random.integers(4, 7), random.integers(3, 5)
    jam, batch = random.uniform(0.05, 0.2), random.integers(1, 4)
    horizon = random.choice([20, 30, 50])
    risk = random.uniform(0.5, 2) / horizon

    def outcomes(heat: int, speed: int) -> list[Any]:
        fast, hot = speed / (speeds - 1), heat / (heats - 1)
        breaks, jams, warms = risk * fast * hot**2, jam * fast * (1.2 - hot), 0.2 + 0.5 * fast
        chances = np.outer(
            [1 - jams, jams], [(1 - breaks) * (1 - warms), (1 - breaks) * warms, breaks]
        )
        nexts = [max(heat - 1, 0), min(heat + 1, heats - 1), END]
        return [chances, nexts, speed, [[0], [batch * speed]], [0, 0, 1]]

    return Model(
        outcomes, np.eye(heats)[0], speeds, horizon, ("scrap", "breakdowns"), np.c_[:heats]
    )


FAMILIES = {"servers": _servers, "lending": _lending, "dispatch": _dispatch, "machine": _machine}


class Instance(NamedTuple):
    table: Table
    alpha: float
    limits: dict[str, Any]  # As `train` takes them.
    references: References  # Mean rewards: of the safest policy, and the best under the limits.
    by_the_mean: float  # The share that the best policy which prices the mean costs gets.


class _Solver:
    """It has a `Problem` for the reward, and one for each cost with its sign changed."""

    def __init__(self, model: Model, alpha: float) -> None:
        def problem(column: int, sign: int) -> Problem:
            def outcomes(state: int, action: int) -> list[Any]:
                parts = np.broadcast_arrays(*map(np.atleast_1d, model.outcomes(state, action)))
                return [*parts[:2], sign * parts[column]]

            return Problem.of(outcomes, model.starts, model.actions, model.horizon, (0, 0, 1))

        self.reward, self._alpha = problem(2, 1), alpha
        self.costs = [problem(3 + at, -1) for at in range(len(model.costs))]
        most = self.costs[0].rewards.min() * model.horizon
        self.costs[0] = replace(self.costs[0], budgets=(most, 0, model.cost_step))

    def priced(self, prices: Any) -> np.ndarray:
        """The mean reward and limited figures of the best policy at these prices on the costs."""
        rewards = self.reward.rewards + sum(
            p * c.rewards for p, c in zip(prices, self.costs, strict=True)
        )
        policy = replace(self.reward, rewards=rewards).best_mean_policy()[0]
        reward, _, *means = (
            each.best_mean_policy(policy)[1] for each in (self.reward, *self.costs)
        )
        return np.array([reward, -self.costs[0].cvar(self._alpha, policy), *np.negative(means)])

    def optimum(self, limits: np.ndarray) -> float:
        """For a fixed cap, the limits bound expectations, so their dual has the optimum's value."""
        tail = replace(self.costs[0], budgets=(-limits[0], 0, self.costs[0].budgets[2]))
        rewards, _, *others = (each.expected(each.rewards) for each in (self.reward, *self.costs))

        def duals(logs: Any) -> np.ndarray:
            price, *more = np.exp(logs)
            caps, values = tail.capped_values(None, (rewards + np.dot(more, others)) / price)
            return price * (values + self._alpha * (limits[0] + caps)) + np.dot(more, limits[1:])

        tried, found, centre, reach = [], [], np.full(len(limits), 2.0), 7.0
        for _ in range(_ZOOMS):
            grid = [*product(*np.linspace(centre - reach, centre + reach, _POINTS).T)]
            tried, found = [*tried, *grid], [*found, *map(duals, grid)]
            cap = np.min(found, 0).argmax()
            centre, reach = np.array(tried[np.array(found)[:, cap].argmin()]), reach / 2
        return np.min(found, 0).max()


@cache
def instance(family: str, seed: int) -> Instance | None:
    """None unless the limits bind, and pricing the mean cost is clearly worse."""
    random = np.random.default_rng([seed, list(FAMILIES).index(family), 1])
    model, alpha = FAMILIES[family](random), random.choice([0.05, 0.1, 0.2]).item()
    solver, count = _Solver(model, alpha), len(model.costs)
    safest, boldest = solver.priced([1e6] * count), solver.priced([0] * count)
    limits = safest[1:] + random.uniform(0.15, 0.5, count) * (boldest - safest)[1:]
    if boldest[0] - safest[0] < 1e-3:
        return None
    references = References(safest[0], solver.optimum(limits))
    prices = [[0, *np.geomspace(0.03, 300, 100 if count == 1 else 25)]] * count
    priced = np.array([safest, *map(solver.priced, product(*prices))])
    by_the_mean = references.share(priced[(priced[:, 1:] <= limits).all(1), 0].max())
    binds = all(
        solver.optimum(limits * (1 + 0.1 * one))
        > references.optimum + 0.005 * (boldest - safest)[0]
        for one in np.eye(count)
    )
    if by_the_mean > _MOST_BY_THE_MEAN or not binds:
        return None
    scale, unit = 10 ** random.uniform(-2, 2, 2)
    units = np.array([unit, 1])[:count]
    costs = tuple(
        zip(
            model.costs,
            (-u * c.rewards for u, c in zip(units, solver.costs, strict=True)),
            strict=True,
        )
    )
    table = Table(solver.reward, model.features, model.actions == _LEVELS, scale, costs=costs)
    named = dict(
        zip(model.costs, zip((units * limits).tolist(), (alpha, 1.0), strict=False), strict=True)
    )
    return Instance(table, alpha, named, References(*scale * np.array(references)), by_the_mean)


def kept_seeds(family: str, seeds: range) -> Iterator[int]:
    return (seed for seed in seeds if instance(family, seed))


ENV = register(
    "Limited", lambda count, family, number: TableGames(count, instance(family, number).table)
)
