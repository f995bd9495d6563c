"""The defaults, which depend on the given options. They need no torch, so `--help` is quick."""

import math
from typing import Any

from torch_cvar.algorithms import ALGORITHMS, DEFAULT_ALGORITHM
from torch_cvar.runs._config import Config
from torch_cvar.runs._games import (
    DEFAULT_ENV,
    GAMES,
    PAPER_ALGORITHM,
    Game,
    paper_defaults,
    tilt_defaults,
    tuned_defaults,
)

# For the periodic and the closing evaluations: the fewest episodes in the tail, the share of the
# run's steps that each may take, and the steps that it may take in any case.
_EVALUATION_SIZES = {"eval": (2, 1 / 40, 4000), "final": (10, 1 / 2, 25_000)}
_FEWEST_JUDGED, _MOST_JUDGED = 20, {"eval": 100_000, "final": 1_000_000}
_FEWEST_WEIGHTED = {"eval": 100, "final": 1000}  # Enough for any tail of conditions.


def with_defaults(given: dict[str, Any]) -> Config:
    """From options that have been checked one by one."""
    env = given.get("env", DEFAULT_ENV)
    called_for = (name for name, each in ALGORITHMS.items() if each.is_called_for(given))
    usual = PAPER_ALGORITHM if env == DEFAULT_ENV else DEFAULT_ALGORITHM
    algorithm = given.get("algorithm") or next(called_for, usual)
    if (env, algorithm) == (DEFAULT_ENV, PAPER_ALGORITHM):
        chosen = paper_defaults(given)
    else:
        game = GAMES.get(env, Game(env))
        own = ALGORITHMS[algorithm].defaults(given, game.steps) | tuned_defaults(
            given, env, algorithm
        )
        chosen = {"policy": "mlp", "warm_start": 0, "alpha": game.alpha}
        chosen |= _evaluation_defaults(own | given, given.get("alpha", game.alpha)) | own
        # A run with no training has no steps to measure its evaluations against.
        trains = given.get("iterations") != 0 or given.get("imitation_steps")
        if (ALGORITHMS[algorithm].limits_evaluations and trains) or given.get("scenarios"):
            for kind in (kind for kind in _EVALUATION_SIZES if not given.get(f"{kind}_steps")):
                chosen |= {f"{kind}_episodes": given.get(f"{kind}_episodes"), f"{kind}_steps": 0}
            if chosen["eval_episodes"] is None:
                chosen["eval_every"] = None
    chosen = {**chosen, "algorithm": algorithm}
    return Config(**chosen | tilt_defaults(given) | given)


def with_implied(given: dict[str, Any]) -> dict[str, Any]:
    """A count of episodes is exact, and either kind of length replaces the other."""
    for kind in _EVALUATION_SIZES:
        if f"{kind}_episodes" in given:
            given = {f"{kind}_steps": 0} | given
    if given.get("iterations") is not None or given.get("max_env_steps") is not None:
        given = {"iterations": None, "max_env_steps": None} | given
    return given


def fewest_episodes(kind: str, alpha: float, *, weighted: bool) -> int:
    """Of an "eval" or a "final" evaluation. The latter are enough for the CVaR's interval."""
    in_tail = math.ceil(_EVALUATION_SIZES[kind][0] / alpha)
    return (
        _FEWEST_WEIGHTED[kind]
        if weighted
        else min(max(in_tail, _FEWEST_JUDGED), _MOST_JUDGED[kind])
    )


def _evaluation_defaults(options: dict[str, Any], alpha: float) -> dict[str, Any]:
    batch = options.get("batch_steps") or options.get("episodes") or 0
    steps = options.get("max_env_steps") or (options.get("iterations") or 0) * batch
    weighted, sizes = options.get("importance_sampling") and options.get("conditions"), {}
    for kind, (_, share, least) in _EVALUATION_SIZES.items():
        sizes[f"{kind}_episodes"] = fewest_episodes(kind, alpha, weighted=bool(weighted))
        sizes[f"{kind}_steps"] = max(round(share * steps), least)
    return sizes
