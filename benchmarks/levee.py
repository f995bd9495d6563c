"""Importance sampling of a rare flood of any size, judged by exact answers."""

import itertools
import tempfile
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
import tyro
from gymnasium import spaces
from scipy import optimize, stats
from suite.tables import figure, show
from torch import distributions, nn

from torch_cvar import Agent, CVaRWarning, train
from torch_cvar.algorithms.capped import _constants

ALPHA, LEVELS = 0.0002, 20


class Site(NamedTuple):
    """Build a levee at the price that is shown. Then a flood comes, which may top it."""

    flood: distributions.Distribution
    exact: Any  # The same distribution, from SciPy.
    rise: float  # Of the levee, for each level.
    prices: tuple[float, ...]  # Of a level. They are equally likely.
    damage: float  # For each unit of water over the top.

    def cvar(self, levels: Sequence[int]) -> float:
        """Of the policy that builds these levels at those prices."""
        costs, tops = np.multiply(self.prices, levels), self.rise * np.array(levels)
        grid = np.linspace(0, self.exact.isf(1e-12), 200_001)
        overflow = np.cumsum(self.exact.sf(grid + grid[1] / 2)[::-1])[::-1] * grid[1]

        def bound(loss: float) -> float:
            """Rockafellar and Uryasev's, on the CVaR of the losses."""
            borne = tops + np.maximum(loss - costs, 0) / self.damage
            excess = np.maximum(costs - loss, 0) + self.damage * np.interp(borne, grid, overflow)
            return loss + excess.mean() / ALPHA

        limits = costs.max(), costs.max() + self.damage * grid[-1]
        return -min(optimize.minimize_scalar(bound, bounds=limits).fun, bound(costs.max()))

    def optimum(self) -> float:
        return max(map(self.cvar, itertools.product(range(LEVELS), repeat=len(self.prices))))

    def levels_of(self, policy: nn.Module) -> list[int]:
        agent = Agent(policy, Levee(self), greedy=True)
        return [int(agent.start(np.float32([price]), {})) for price in self.prices]


SITES = {
    "exponential": Site(distributions.Exponential(1.0), stats.expon(), 1, (1,), 20),
    "costly": Site(distributions.Exponential(0.5), stats.expon(scale=2), 2, (3,), 500),
    "log-normal": Site(distributions.LogNormal(0, 0.6), stats.lognorm(0.6), 1, (1, 1.5), 30),
}


class Levee(gym.Env[np.ndarray, int]):
    observation_space, action_space = spaces.Box(0, np.inf, (1,)), spaces.Discrete(LEVELS)

    def __init__(self, site: Site) -> None:
        self.site = site

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.flood, self.price = options["flood"], self.np_random.choice(self.site.prices)
        return np.float32([self.price]), {}

    def step(self, action: int) -> Any:
        over = max(self.flood - self.site.rise * action, 0)
        loss = self.price * action + self.site.damage * over
        return np.float32([self.price]), -float(loss), True, False, {}


def main(
    sites: tyro.conf.Positional[tuple[str, ...]] = tuple(SITES),
    seeds: tuple[int, ...] = (0, 1, 2),
    steps: int = 100_000,
    thin_tails: bool = True,
    save: bool = False,
) -> None:
    """Print how much worse than the optimum each policy's CVaR is.

    `--no-thin-tails` takes out the learner's part of that name, as an ablation.
    """
    if not thin_tails:
        _constants.THIN_TAIL = 0
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", CVaRWarning)  # Of the closing evaluation, which is not used.
    unjudged = {"eval_every": 10**9, "eval_episodes": 1, "final_episodes": 1, "quiet": True}
    unjudged["choice_steps"] = 0
    rows = []
    for name in sites:
        site, best, gaps = SITES[name], SITES[name].optimum(), []
        options = {"alpha": ALPHA, "conditions": {"flood": site.flood}, "max_env_steps": steps}
        options["importance_sampling"] = True
        for seed in seeds:
            with tempfile.TemporaryDirectory() as folder:
                run = train(partial(Levee, site), seed=seed, run_dir=folder, **options | unjudged)
            gaps.append(site.cvar(site.levels_of(run.load_policy())) / best - 1)
        label = name if thin_tails else f"{name}, without the part for thin tails"
        rows.append({"flood": label, "optimum": figure(best), "worse by": figure(gaps, ".1%")})
    show("levee", rows, save=save)


if __name__ == "__main__":
    tyro.cli(main)
