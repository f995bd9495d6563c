"""The tasks of the learning suite, and how a policy is judged on them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import gymnasium as gym
import numpy as np

import cvar_envs  # noqa: F401 (it registers the CVaR/ ids)
import generated
import models
import unsolved
from games import FishingGames, ReserveGames, Table, TableGames, TradingGames, register
from problems import Problem, References

JUDGING_SEED = 10**9  # No training run resets an environment with the seeds from here on.
_GENERATED_STEPS, _GENERATED_JUDGING_STEPS = 250_000, 1_000_000


@dataclass(frozen=True)
class Task:
    env: str
    alpha: float
    steps: int
    episodes: int  # Fresh ones, to judge the final policy.
    kwargs: dict[str, Any] = field(default_factory=dict)
    solve: Callable[["Task"], References | None] = lambda task: None

    def make(self) -> gym.Env[Any, Any]:
        return gym.make(self.env, **self.kwargs)


def _solved(model: Callable[[], Problem]) -> Callable[[Task], References]:
    return lambda task: model().references(task.alpha)


def _of_table(name: str, table: Callable[[], Table], steps: int, episodes: int) -> Task:
    env = register(name, lambda count: TableGames(count, table()))
    return Task(env, 0.1, steps, episodes, solve=_solved(lambda: table().problem))


def _toy_text(task: Task) -> References:
    return References(None, models.toy_text(task.make()).cvar(task.alpha))


# The mean and the tail conflict.
TRADE_OFFS = {
    "reserve": Task(
        register("Reserve", ReserveGames), 0.1, 1_000_000, 10_000, solve=_solved(models.reserve)
    ),
    "ridge": _of_table("Ridge", models.ridge, 500_000, 30_000),
    "luck": _of_table("PushYourLuck", models.push_your_luck, 500_000, 20_000),
    "trading": Task(
        register("Trading", TradingGames), 0.5, 500_000, 100_000, solve=_solved(models.trading)
    ),
    "gathering": _of_table("ResourceGathering", models.resource_gathering, 300_000, 20_000),
    "fishing": Task(
        register("Fishing", FishingGames), 0.1, 400_000, 10_000, solve=_solved(models.fishing)
    ),
    "betting": Task(
        "CVaR/Betting-v0", 0.2, 1_000_000, 300_000, solve=lambda task: models.betting(task.alpha)
    ),
    "maze": Task("CVaR/GuardedMaze-v0", 0.05, 3_000_000, 50_000, solve=_solved(models.maze)),
    "hedging": Task("CVaR/Hedging-v0", 0.1, 5_000_000, 100_000, solve=_solved(models.hedging)),
}
# The best-mean policy has about the best tail too.
PLAIN = {
    "lake": Task("FrozenLake8x8-v1", 0.2, 600_000, 5000, solve=_toy_text),
    "cliff": Task(
        "CliffWalkingSlippery-v1", 0.1, 600_000, 4000, {"max_episode_steps": 200}, _toy_text
    ),
    "taxi": Task("Taxi-v4", 0.1, 600_000, 4000, {"is_rainy": True}, _toy_text),
    "cartpole": Task("CartPole-v1", 0.1, 100_000, 400),
    "acrobot": Task("Acrobot-v1", 0.1, 300_000, 500),
    "pendulum": Task("Pendulum-v1", 0.1, 400_000, 1000),
    "pendulum-short": Task("Pendulum-v1", 0.1, 100_000, 500),
    "car": Task("MountainCarContinuous-v0", 0.1, 300_000, 100),
}
# They are slow, and need the `benchmarks` extra.
HEAVY = {
    "lander": Task("LunarLander-v3", 0.1, 1_000_000, 400, {"enable_wind": True}),
    "hopper": Task("Hopper-v5", 0.1, 500_000, 200),
    "inventory": Task("gym_invmgmt:GymInvMgmt/Serial-v0", 0.1, 600_000, 1000),
}
# The mean and the tail conflict, and the optimum is not known.
UNSOLVED = {
    kind.__name__.lower(): Task(unsolved.registered(kind), 0.1, 300_000, 4000)
    for kind in (unsolved.Perishables, unsolved.Bursts, unsolved.Detour)
}
# For the ablations, since no trade-off task has an alpha under 0.05.
_THIN = {"reserve-thin": replace(TRADE_OFFS["reserve"], alpha=0.02)}
# For starting from a rule: the inventory as a run with no options has it.
_DEFAULT = {
    "inventory-default": replace(HEAVY["inventory"], alpha=0.05, steps=500_000, episodes=2000)
}
TASKS = TRADE_OFFS | PLAIN | HEAVY | UNSOLVED | _THIN | _DEFAULT

_GENERATED = register(
    "Generated",
    lambda count, family, number: TableGames(count, generated.instance(family, number).table),
)


def generated_names(
    each: int, seeds: range, families: Iterable[str] = generated.FAMILIES
) -> list[str]:
    """The first instances of each family that are kept, such as `hazards-1003`."""
    kept = {family: islice(generated.kept_seeds(family, seeds), each) for family in families}
    return [f"{family}-{seed}" for family in kept for seed in kept[family]]


def task_named(name: str) -> Task:
    if name in TASKS:
        return TASKS[name]
    family, _, number = name.partition("-")
    if family not in generated.FAMILIES or not number.isdecimal():
        raise SystemExit(
            f"there is no task {name!r}. Choose from {', '.join(TASKS)}, or FAMILY-SEED"
        )
    table, alpha = generated.instance(family, int(number))
    episodes = min(_GENERATED_JUDGING_STEPS // int(table.problem.horizon), 100_000)
    keywords = {"family": family, "number": int(number)}
    return Task(
        _GENERATED,
        alpha,
        _GENERATED_STEPS,
        episodes,
        keywords,
        lambda _: generated.references(family, int(number)),
    )


def first_returns(envs: Any, act: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Of each copy's first episode in a vector environment."""
    observations, _ = envs.reset(seed=JUDGING_SEED)
    returns, going = np.zeros(envs.num_envs), np.ones(envs.num_envs, dtype=bool)
    while going.any():
        observations, rewards, terminated, truncated, _ = envs.step(act(observations))
        returns += going * rewards
        going &= ~(terminated | truncated)
    return returns


def fresh_returns(task: Task, act: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The returns of a policy from another library, which maps observations to actions."""
    if task.env.startswith(("CVaR/", "Suite/")):
        return first_returns(gym.make_vec(task.env, task.episodes, **task.kwargs), act)
    copies, returns = [task.make() for _ in range(100)], np.zeros(task.episodes)
    for first in range(0, task.episodes, len(copies)):
        indices = range(min(len(copies), task.episodes - first))
        live = {i: copies[i].reset(seed=JUDGING_SEED + first + i)[0] for i in indices}
        while live:
            for i, action in zip(list(live), act(np.array(list(live.values()))), strict=True):
                live[i], reward, terminated, truncated, _ = copies[i].step(action)
                returns[first + i] += float(reward)
                if terminated or truncated:
                    del live[i]
    return returns
