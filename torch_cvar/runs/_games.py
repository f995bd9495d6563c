"""Our own games: their names, their options, and the defaults that were tuned for them."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from torch_cvar._options import NOT_NEGATIVE, option
from torch_cvar.algorithms import TILTED
from torch_cvar.algorithms.gcvar import GCVAR_DEFAULTS


class Game(NamedTuple):
    id: str
    alpha: float = 0.05
    steps: int = 500_000


GAMES = {
    "tetris": Game("CVaR/Tetris-v0"),
    "betting": Game("CVaR/Betting-v0", 0.2, 1_000_000),
    "guarded-maze": Game("CVaR/GuardedMaze-v0", steps=3_000_000),
    "hedging": Game("CVaR/Hedging-v0", 0.1, 5_000_000),
}
SHORT_NAMES = {
    prefix + game.id: name for name, game in GAMES.items() for prefix in ("", "cvar_envs:")
}
# The default run is the paper's. Its settings are the options' own defaults.
DEFAULT_ENV, PAPER_ALGORITHM = "tetris", "gcvar"

_TETRIS = {"env": "tetris"}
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


@dataclass(frozen=True)
class GameOptions:
    """Keywords of a game that change what a policy sees or trains on, and not the rules."""

    features: Literal["paper", "extended"] | None = option(
        None, "Tetris's feature set: the paper's 8, or 33.", needs=_TETRIS
    )
    tilt_height: int = option(
        0,
        "Tilt Tetris only on stacks this high. 0 is the paper's way; unset, 3/5 of the board.",
        NOT_NEGATIVE,
        needs=TILTED | _TETRIS,
    )


def game_options_in(given: dict[str, Any]) -> dict[str, Any]:
    """The feature set may also be given among the environment's keywords."""
    keywords = given.get("env_kwargs", {}) if given.get("env", DEFAULT_ENV) == "tetris" else {}
    return {"features": keywords["features"]} if "features" in keywords else {}


def tuned_defaults(given: dict[str, Any], env: str, algorithm: str) -> dict[str, Any]:
    """What a game changes in an algorithm's own defaults."""
    match env, algorithm:
        case "betting", "gcvar":  # Past some 400 iterations, steps do more in larger batches.
            length = {"iterations": None, "max_env_steps": 1_000_000, "eval_every": 20}
            return length | {
                "lr": 1e-2,
                "episodes": max(1000, (given.get("max_env_steps") or 0) // 2500),
            }
        case "guarded-maze", "gcvar":
            return {"episodes": 400, "iterations": 249, "eval_every": 20}
    return {}


def paper_defaults(given: dict[str, Any]) -> dict[str, Any]:
    """For the paper's algorithm on its game."""
    if given.get("policy") == "custom":
        return GCVAR_DEFAULTS | {"warm_start": 0}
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


def tilt_defaults(given: dict[str, Any]) -> dict[str, Any]:
    """A fitted tilt of Tetris spares the low stacks, where it costs much and finds little."""
    fitted = given.get("importance_sampling") and given.get("tilt") is None
    if given.get("env", DEFAULT_ENV) != "tetris" or given.get("conditions") or not fitted:
        return {}
    rules = given.get("env_kwargs", {})
    height = rules.get("height", _TETRIS_HEIGHT)
    high = 3 * height // 5 if isinstance(height, int) else 0  # The game itself refuses any other.
    return {"tilt_height": rules.get("tilt_height", high), "refit_episodes": _TETRIS_PILOT}
