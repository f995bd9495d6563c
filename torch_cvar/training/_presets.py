"""From the few options that a user gives to a whole configuration that trains well."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from torch_cvar.runs import ENV_IDS, Config, OptionError, checked_options, flag

_SHORT_NAMES = {prefix + id: name for name, id in ENV_IDS.items() for prefix in ("", "cvar_envs:")}

_BY_ALGORITHM: dict[str, dict[str, Any]] = {
    "gcvar": {"optimizer": "adam", "lr": 3e-3, "episodes": 200, "iterations": 200},
    "capped-ppo": {
        "optimizer": "adam",
        "lr": 5e-3,
        "entropy": 0.2,
        "episodes": 100,
        "iterations": 100,
    },
}
_BY_ENV: dict[str, dict[str, Any]] = {
    "betting": {
        "alpha": 0.2,
        "lr": 1e-2,
        "final_episodes": 200_000,
        "eval_episodes": 10_000,
        "iterations": None,
        "max_env_steps": 1_000_000,
    },
    "guarded-maze": {"episodes": 400, "iterations": 249},
}
_OTHER_ENV = {"eval_every": 10, "eval_episodes": 200, "final_episodes": 1000}
_TETRIS_MLP = {
    "features": "extended",
    "hidden": (16,),
    "optimizer": "adam",
    "linear_iterations": 600,
    "iterations": 400,
    "alpha_start": 1.0,
}
_TETRIS_LR = {"sgd": 2e-4, "adam": 0.03, "natural": 0.05}

# Each option that only some runs read, and what it needs.
_NEEDS: dict[str, dict[str, Any]] = {
    "features": {"env": "tetris"},
    "hidden": {"policy": "mlp"},
    "cvar_weight": {"objective": "mean-cvar"},
    "aversion": {"objective": "wang"},
    "bound": {"objective": "constrained"},
    "batch_steps": {"algorithm": "capped-ppo"},
    "budget_waves": {"policy": "mlp", "algorithm": "capped-ppo"},
    "linear_iterations": {"policy": "mlp", "algorithm": "gcvar"},
    **{name: {"importance_sampling": True} for name in ("tilt", "refit_every", "refit_episodes")},
    **{
        name: {"algorithm": "gcvar"}
        for name in ("importance_sampling", "grow_batch", "radius", "warm_start", "alpha_start")
    },
}
# What a resumed run may change.
_ADJUSTABLE = {
    "iterations",
    "max_env_steps",
    "eval_every",
    "eval_episodes",
    "final_episodes",
    "checkpoint_seconds",
}


def _given(options: Mapping[str, Any]) -> dict[str, Any]:
    given = checked_options(options)
    if "env" in given:
        given["env"] = _SHORT_NAMES.get(given["env"], given["env"])
    if given.get("iterations") is not None or given.get("max_env_steps") is not None:
        given = {"iterations": None, "max_env_steps": None} | given  # Either replaces the default.
    return given


def _default_algorithm(given: dict[str, Any]) -> str:
    only_gcvar = (
        given.get("env", "tetris") == "tetris"
        or given.get("objective", "cvar") not in ("cvar", "mean")
        or given.get("policy") == "custom"
        or given.get("optimizer", "adam") != "adam"
        or any(
            given.get(name) for name, needs in _NEEDS.items() if needs.get("algorithm") == "gcvar"
        )
    )
    return "gcvar" if only_gcvar else "capped-ppo"


def _for_long_betting(given: dict[str, Any], algorithm: str) -> dict[str, Any]:
    steps = given.get("max_env_steps") or 0
    # Past some 400 iterations, steps do more in larger batches. Only those have the data for waves.
    waves = steps >= 5_000_000 and algorithm == "capped-ppo" and given.get("policy", "mlp") == "mlp"
    return {"episodes": max(1000, steps // 2500), "budget_waves": 4 * waves}


def _defaults(given: dict[str, Any], algorithm: str) -> dict[str, Any]:
    env = given.get("env", "tetris")
    if env != "tetris" or algorithm != "gcvar":
        common = {"policy": "mlp", "warm_start": 0}
        defaults = common | _BY_ALGORITHM[algorithm] | _BY_ENV.get(env, _OTHER_ENV)
        if env == "betting":
            defaults |= _for_long_betting(given, algorithm)
        if algorithm == "capped-ppo" and env not in _BY_ENV and "episodes" not in given:
            defaults["batch_steps"] = 6000
        return defaults
    if given.get("policy") == "custom":
        return _BY_ALGORITHM[algorithm] | {"warm_start": 0}
    if given.get("policy") == "mlp":
        return _TETRIS_MLP | {"lr": 1e-4 if given.get("optimizer") == "sgd" else 1e-2}
    # The paper's SGD is tuned for the paper's runs. The natural gradient needs no tuning.
    as_paper = given.get("objective", "cvar") in ("cvar", "mean") and "features" not in given
    optimizer = given.get("optimizer", "sgd" if as_paper else "natural")
    if optimizer == "sgd" and given.get("objective") == "mean":
        return {"lr": 3e-4}
    # The gradient's noise grows as the tail thins.
    tail = given.get("alpha", 0.05) * given.get("episodes", 1000)
    shrink = min(1, tail / 50) ** 0.7 if optimizer == "sgd" else 1
    return {"optimizer": optimizer, "lr": _TETRIS_LR[optimizer] * shrink}


def _check_together(config: Config, given: dict[str, Any]) -> Config:
    for name, needs in _NEEDS.items():
        for other, value in needs.items():
            if given.get(name) and getattr(config, other) != value:
                needed = flag(other) if value is True else f"{flag(other)} {value}"
                raise OptionError(f"{flag(name)} needs {needed}")
    if config.objective == "constrained" and config.bound is None:
        raise OptionError("--objective constrained needs --bound, the least acceptable CVaR")
    if config.algorithm == "capped-ppo" and config.objective not in ("cvar", "mean"):
        raise OptionError(f"--objective {config.objective} needs --algorithm gcvar")
    if config.algorithm == "capped-ppo" and (config.optimizer != "adam" or config.episodes < 2):
        raise OptionError("--algorithm capped-ppo needs --optimizer adam and --episodes 2 or more")
    if config.iterations is None and config.max_env_steps is None:
        raise OptionError("the run needs an end: give --iterations or --max-env-steps")
    return config


def new_config(options: Mapping[str, Any]) -> Config:
    given = _given(options)
    if given.get("env", "tetris") == "tetris" and "features" in given.get("env_kwargs", {}):
        given = checked_options({"features": given["env_kwargs"]["features"]}) | given
    algorithm = given.get("algorithm") or _default_algorithm(given)
    chosen: dict[str, Any] = {"algorithm": algorithm} | _defaults(given, algorithm) | given
    return _check_together(Config(**chosen), given)


def resumed_config(stored: Config, options: Mapping[str, Any]) -> Config:
    given, before = _given(options), asdict(stored)
    for name, value in given.items():
        if name not in _ADJUSTABLE and value != before[name]:
            raise OptionError(
                f"the run has {flag(name)} {before[name]}, and cannot resume with {value}. "
                "Leave the option out, or start a new run"
            )
    return _check_together(replace(stored, **given), {})
