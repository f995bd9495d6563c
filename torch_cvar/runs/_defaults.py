"""The defaults for each environment and algorithm. They need no torch, so `--help` is quick."""

import math
from typing import Any

from torch_cvar.runs._config import Config
from torch_cvar.runs._options import rules_of

ENV_IDS = {
    "tetris": "CVaR/Tetris-v0",
    "betting": "CVaR/Betting-v0",
    "guarded-maze": "CVaR/GuardedMaze-v0",
    "hedging": "CVaR/Hedging-v0",
}
SHORT_NAMES = {prefix + id: name for name, id in ENV_IDS.items() for prefix in ("", "cvar_envs:")}

_GCVAR = {"optimizer": "adam", "lr": 3e-3, "episodes": 200, "iterations": 200}
# `CappedPPOSettings` has the same step size and batch, for callers that have no run.
_CAPPED = {"optimizer": "adam", "lr": 4e-3, "entropy": None}
_OUR_ALPHAS = {"betting": 0.2, "hedging": 0.1}
_OUR_STEPS = {"betting": 1_000_000, "guarded-maze": 3_000_000, "hedging": 5_000_000}
_STEPS = 500_000
_UPDATES, _BATCH_STEPS = 300, (512, 32_768)  # A run's aim, and the limits on its batches.
_BATCH_STEPS_BY_ITERATIONS = 2048  # Where only the number of iterations is given.
_EVALUATIONS = 10
# For the periodic and the closing evaluations: the fewest episodes in the tail, the share of the
# run's steps that each may take, and the steps that it may take in any case.
_EVALUATION_SIZES = {"eval": (2, 1 / 40, 4000), "final": (10, 1 / 2, 25_000)}
_FEWEST_JUDGED, _MOST_JUDGED = 20, {"eval": 100_000, "final": 1_000_000}
_FEWEST_WEIGHTED = {"eval": 100, "final": 1000}  # Enough for any tail of conditions.
_GCVAR_GAMES: dict[str, dict[str, Any]] = {
    "betting": {"lr": 1e-2, "iterations": None, "max_env_steps": 1_000_000, "eval_every": 20},
    "guarded-maze": {"episodes": 400, "iterations": 249, "eval_every": 20},
}
_TETRIS_MLP = {
    "features": "extended",
    "hidden": (16,),
    "optimizer": "adam",
    "linear_iterations": 600,
    "iterations": 400,
    "alpha_start": 1.0,
}
_TETRIS_HEIGHT, _TETRIS_PILOT = 20, 200
_TETRIS_LR = {"sgd": 2e-4, "adam": 0.03, "natural": 0.05}

_NEEDS = rules_of(Config, "needs")


def with_defaults(given: dict[str, Any]) -> Config:
    """From options that have been checked one by one."""
    algorithm = given.get("algorithm") or _default_algorithm(given)
    chosen: dict[str, Any] = {"algorithm": algorithm} | _defaults(given, algorithm)
    return Config(**chosen | _tilt_defaults(given) | given)


def with_implied(given: dict[str, Any]) -> dict[str, Any]:
    """A count of episodes is exact, and either kind of length replaces the other."""
    for kind in _EVALUATION_SIZES:
        if f"{kind}_episodes" in given:
            given = {f"{kind}_steps": 0} | given
    if given.get("iterations") is not None or given.get("max_env_steps") is not None:
        given = {"iterations": None, "max_env_steps": None} | given
    return given


def _default_algorithm(given: dict[str, Any]) -> str:
    if given.get("objective") == "frontier":
        return "capped-ppo"
    only_gcvar = (
        given.get("env", "tetris") == "tetris"
        or given.get("objective", "cvar") == "wang"
        or given.get("policy") == "custom"
        or (given.get("importance_sampling") and not given.get("conditions"))
        or given.get("optimizer", "adam") != "adam"
        or any(
            given.get(name) for name, needs in _NEEDS.items() if needs.get("algorithm") == "gcvar"
        )
    )
    return "gcvar" if only_gcvar else "capped-ppo"


def _capped_defaults(given: dict[str, Any], env: str) -> dict[str, Any]:
    length = {"iterations": None, "max_env_steps": _OUR_STEPS.get(env, _STEPS)} | given
    steps, batch = length["max_env_steps"], _BATCH_STEPS_BY_ITERATIONS
    if given.get("episodes"):
        return _CAPPED | length | {"eval_every": 10}
    if steps:
        batch = min(max(steps // _UPDATES, _BATCH_STEPS[0]), _BATCH_STEPS[1])
    batch = given.get("batch_steps") or batch
    every = max(10, (length["iterations"] or (steps or 0) // batch) // _EVALUATIONS)
    return (
        _CAPPED
        | length
        | {"episodes": None, "batch_steps": batch, "eval_every": every, "refit_every": 2 * every}
    )


def _gcvar_defaults(given: dict[str, Any], env: str) -> dict[str, Any]:
    defaults = _GCVAR | {"eval_every": 10} | _GCVAR_GAMES.get(env, {})
    if env == "betting":  # Past some 400 iterations, steps do more in larger batches.
        defaults["episodes"] = max(1000, (given.get("max_env_steps") or 0) // 2500)
    return defaults


def _evaluation_defaults(options: dict[str, Any], alpha: float) -> dict[str, Any]:
    """The closing evaluation always has enough episodes for the CVaR's interval."""
    batch = options.get("batch_steps") or options.get("episodes") or 0
    steps = options.get("max_env_steps") or (options.get("iterations") or 0) * batch
    weighted, sizes = options.get("importance_sampling") and options.get("conditions"), {}
    for kind, (in_tail, share, least) in _EVALUATION_SIZES.items():
        fewest = min(max(math.ceil(in_tail / alpha), _FEWEST_JUDGED), _MOST_JUDGED[kind])
        sizes[f"{kind}_episodes"] = _FEWEST_WEIGHTED[kind] if weighted else fewest
        sizes[f"{kind}_steps"] = max(round(share * steps), least)
    return sizes


def _defaults(given: dict[str, Any], algorithm: str) -> dict[str, Any]:
    env = given.get("env", "tetris")
    if env != "tetris" or algorithm != "gcvar":
        alpha = given.get("alpha", _OUR_ALPHAS.get(env, Config.alpha))
        own = (_gcvar_defaults if algorithm == "gcvar" else _capped_defaults)(given, env)
        judged = _evaluation_defaults(own | given, alpha)
        return {"policy": "mlp", "warm_start": 0, "alpha": alpha} | judged | own
    if given.get("policy") == "custom":
        return _GCVAR | {"warm_start": 0}
    if given.get("policy") == "mlp":
        return _TETRIS_MLP | {"lr": 1e-4 if given.get("optimizer") == "sgd" else 1e-2}
    # The paper's SGD is tuned for the paper's runs. The natural gradient needs no tuning.
    as_paper = given.get("objective", "cvar") in ("cvar", "mean") and not given.get("features")
    optimizer = given.get("optimizer", "sgd" if as_paper else "natural")
    if optimizer == "sgd" and given.get("objective") == "mean":
        return {"lr": 3e-4}
    # The gradient's noise grows as the tail thins.
    tail = given.get("alpha", 0.05) * given.get("episodes", 1000)
    shrink = min(1, tail / 50) ** 0.7 if optimizer == "sgd" else 1
    return {"optimizer": optimizer, "lr": _TETRIS_LR[optimizer] * shrink}


def _tilt_defaults(given: dict[str, Any]) -> dict[str, Any]:
    """A fitted tilt of Tetris spares the low stacks, where it costs much and finds little."""
    fitted = given.get("importance_sampling") and given.get("tilt") is None
    if given.get("env", "tetris") != "tetris" or given.get("conditions") or not fitted:
        return {}
    rules = given.get("env_kwargs", {})
    height = rules.get("height", _TETRIS_HEIGHT)
    high = 3 * height // 5 if isinstance(height, int) else 0  # The game itself refuses any other.
    return {"tilt_height": rules.get("tilt_height", high), "refit_episodes": _TETRIS_PILOT}
