"""Checks the suite's fast tasks against the packages that they come from.

Each takes random actions in the original, and requires every step to be one that ours can take.
Where the step is random, the outcomes must also be as frequent as ours.
"""

import tempfile
import warnings
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
import tyro
from scipy import stats

import models
from games import FishingGames, Table
from problems import END
from results import LAST_POLICY, trained_run
from tasks import TASKS
from torch_cvar.evaluation import with_interval

_LEAST_P = 1e-4


class PushYourLuck(gym.Env[Any, Any]):
    """Instance 2 of the 2018 planning competition's domain, in pyRDDLGym, with our spaces."""

    observation_space, action_space = gym.spaces.Box(0, 1, (10,)), gym.spaces.Discrete(2)

    def __init__(self) -> None:
        import pyRDDLGym

        self._env = pyRDDLGym.make("PushYourLuck_ippc2018", "2")

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        return self._flags(self._env.reset(seed=seed)[0]), {}

    def step(self, action: Any) -> Any:
        state, *outcome = self._env.step({"roll___d1" if action else "cash-out": True})
        return self._flags(state), *outcome

    @staticmethod
    def _flags(state: dict[str, Any]) -> np.ndarray:
        return np.float32([state[f"die-value-seen___{face}"] for face in range(1, 11)])


def _gathering() -> gym.Env[Any, Any]:
    import mo_gymnasium

    env = mo_gymnasium.make("resource-gathering-v0", max_episode_steps=16)
    return mo_gymnasium.wrappers.LinearReward(env, np.ones(3))


def _places_in_table(env: Any, table: Table, chances: Any, episodes: int) -> Iterator[float]:
    """For each step, a uniform draw from its outcome's stretch of our cumulative distribution."""
    problem, random = table.problem, np.random.default_rng(0)
    number = {tuple(row): state for state, row in enumerate(np.float32(table.features).tolist())}
    for seed in range(episodes):
        state, ended, steps = number[tuple(env.reset(seed=seed)[0].tolist())], False, 0
        assert problem.starts[state] == 1
        while not ended:
            action, steps = random.choice(problem.actions, p=chances), steps + 1
            seen, reward, terminated, truncated, _ = env.step(action)
            row = slice(*problem.offsets[state * problem.actions + action :][:2])
            state, ended = (
                END if terminated else number[tuple(seen.tolist())],
                terminated or truncated,
            )
            keys, key = problem.nexts[row] + 1j * problem.rewards[row], state + 1j * reward
            assert (keys == key).any(), f"we have no step to state {state} that pays {reward}"
            assert truncated == (steps == problem.horizon)
            yield problem.chances[row] @ ((keys < key) + random.random() * (keys == key))


def _check_fishing() -> None:
    from gym_fishing.envs import FishingCtsEnv

    theirs, ours, random = FishingCtsEnv(sigma=0.3), FishingGames(1), np.random.default_rng(0)
    for episode in range(200):
        seen, done, steps = theirs.reset(), False, 0
        assert seen + 1 == ours.first_states(np.zeros(1))
        while not done:
            action, steps = np.float32(random.uniform(-1, -0.99 + episode / 1000, 1)), steps + 1
            np.random.seed(seed := 1000 * episode + steps)
            draw = stats.norm.cdf(np.random.RandomState(seed).normal())
            stock, catch, ended = ours.move(
                seen + 1.0, action.astype(float), np.array([[draw]]), False
            )
            seen, reward, done, _ = theirs.step(action)
            assert np.allclose([*seen + 1, reward], [*stock, *catch], atol=1e-6)
            assert done == (ended[0] or steps == ours.horizon)


def main(judged_episodes: int = 1000) -> None:
    """Check fishing, resource gathering and push your luck.

    Args:
        judged_episodes: Then train on our push-your-luck, and judge it on the original.
    """
    warnings.simplefilter("ignore")
    _check_fishing()
    print("fishing: every step agrees")
    for name, *trial in (
        ("gathering", _gathering(), models.resource_gathering(), [0.45, 0.15, 0.15, 0.25], 5000),
        ("luck", PushYourLuck(), models.push_your_luck(), [0.25, 0.75], 150),
    ):
        p = stats.kstest(places := list(_places_in_table(*trial)), "uniform").pvalue
        assert p > _LEAST_P, f"{name}'s outcomes have other frequencies (p = {p:.2g})"
        print(f"{name}: all {len(places):,} steps agree, and so do their frequencies (p = {p:.2f})")
    if judged_episodes:
        with tempfile.TemporaryDirectory() as folder:
            run = trained_run(TASKS["luck"], "cvar", 0, folder, LAST_POLICY)
        for label, env, count in (
            ("ours", None, 20_000),
            ("the original", PushYourLuck(), judged_episodes),
        ):
            result = run.evaluate(count, greedy=True, env=env)
            print(f"luck, judged on {label}: {with_interval(result.cvar, result.cvar_interval)}")


if __name__ == "__main__":
    tyro.cli(main)
