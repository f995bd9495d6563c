"""Pieces placed per second, by each way of playing Tetris. Run it on an idle machine.

`pip install tetris-gymnasium` adds that package's row.
"""

import runpy
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
import tyro
from suite.tables import figure, show

from torch_cvar import CVaRSurrogateLoss, EpisodeSampler, LinearSoftmaxPolicy, MLPSoftmaxPolicy

# Thiery and Scherrer's weights, over 10. Their softmax plays games of about 1,000 pieces.
WEIGHTS = torch.tensor([-12.63, 6.60, -9.22, -19.77, -13.08, -10.49, -1.61, -24.04]) / 10
TETRIS = "cvar_envs:CVaR/Tetris-v0"
ROUNDS = 5

Trial = Callable[[], float]  # Plays a little, and gives the pieces per second.


def rollouts(
    policy: Any,
    games: int = 1000,
    tilt: float | None = None,
    backward: bool = False,
    **options: Any,
) -> Trial:
    policy.theta.data[:8] = WEIGHTS
    features = "paper" if policy.num_features == 8 else "extended"
    sampler = EpisodeSampler(TETRIS, policy, env_kwargs={"features": features}, **options)

    def trial() -> float:
        start = time.perf_counter()
        episodes = sampler.sample(games, seed=0, tilt=tilt)
        if backward:
            CVaRSurrogateLoss(0.05)(episodes.log_probs, episodes.returns).backward()
        return episodes.lengths.sum().item() / (time.perf_counter() - start)

    return trial


def vector_steps(games: int = 1000, steps: int = 200) -> float:
    env, seconds = gym.make_vec(TETRIS, games), 0.0
    seen, _ = env.reset(seed=0)
    for _ in range(steps):
        scores = np.where(seen["action_mask"], seen["features"] @ WEIGHTS.numpy(), -np.inf)
        actions, start = scores.argmax(1), time.perf_counter()
        seen, *_ = env.step(actions)
        seconds += time.perf_counter() - start
    return games * steps / seconds


def plain_python(steps: int = 50) -> float:
    plain = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "plain_tetris.py"))
    board, weights, start = [[0] * 10] * 20, WEIGHTS.numpy(), time.perf_counter()
    for piece in np.random.default_rng(0).choice(list(plain["SHAPES"]), steps):
        moves = filter(None, map(partial(plain["play"], board, piece), range(40)))
        board = max(moves, key=lambda move: weights @ move[2])[0]
    return steps / (time.perf_counter() - start)


def tetris_gymnasium(steps: int = 100) -> float:
    """Its grouped actions with feature observations, which also describe every placement."""
    from tetris_gymnasium.envs import Tetris
    from tetris_gymnasium.wrappers.grouped import GroupedActionsObservations
    from tetris_gymnasium.wrappers.observation import FeatureVectorObservation

    game = Tetris(gravity=False)
    env = GroupedActionsObservations(game, [FeatureVectorObservation(game)])
    (_, info), random, start = env.reset(seed=0), np.random.default_rng(0), time.perf_counter()
    for _ in range(steps):
        *_, terminated, _, info = env.step(random.choice(np.flatnonzero(info["action_mask"])))
        if terminated:
            _, info = env.reset()
    return steps / (time.perf_counter() - start)


def main(save: bool = False) -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    trials = {
        "linear": rollouts(LinearSoftmaxPolicy(8)),
        "linear, 2 threads": rollouts(LinearSoftmaxPolicy(8), threads=2),
        "linear, 10,000 games": rollouts(LinearSoftmaxPolicy(8), 10_000),
        "linear, tilted": rollouts(LinearSoftmaxPolicy(8), tilt=0.02),
        "linear, extended features": rollouts(LinearSoftmaxPolicy(33)),
        "MLP of 16 units": rollouts(MLPSoftmaxPolicy(8)),
        "MLP, extended features": rollouts(MLPSoftmaxPolicy(33)),
        "MLP, extended features, and backward": rollouts(MLPSoftmaxPolicy(33), backward=True),
        "MLP through the vector environment": rollouts(MLPSoftmaxPolicy(8), compiled=False),
        "vector environment's step": vector_steps,
        "plain Python": plain_python,
    }
    if find_spec("tetris_gymnasium"):
        trials["tetris-gymnasium"] = tetris_gymnasium
    # Taking turns spreads any drift in the machine's speed over all rows.
    rates = np.median([[trial() for trial in trials.values()] for _ in range(ROUNDS)], 0)
    pairs = zip(trials, rates, strict=True)
    rows = [
        {"Tetris": name, "pieces a second": figure(float(f"{rate:.3g}"), ",.0f")}
        for name, rate in pairs
    ]
    show("Tetris speed", rows, save=save)


if __name__ == "__main__":
    tyro.cli(main)
