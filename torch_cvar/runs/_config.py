"""The options of a training run. They are also the flags of `torch-cvar train`."""

import difflib
import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Any, Literal, get_args, get_origin

from torch_cvar.runs._errors import OptionError


@dataclass(frozen=True)
class MainOptions:
    """Train a policy. The defaults shown are for Tetris; other environments have their own."""

    env: str = "tetris"
    """tetris, betting, guarded-maze or a Gymnasium id."""
    objective: Literal["cvar", "mean", "mean-cvar", "wang", "constrained"] = "cvar"
    """What to maximise."""
    algorithm: Literal["gcvar", "capped-ppo"] = "gcvar"
    """The paper's method, or PPO on the capped return."""
    policy: Literal["linear", "mlp", "custom"] = "linear"
    """A custom one is a module passed from Python."""
    alpha: float = 0.05
    """The mass of the worst tail."""
    importance_sampling: bool = False
    """Tilt the dynamics toward the tail."""
    episodes: int = 1000
    """Episodes in each iteration."""
    iterations: int | None = 400
    """Updates after the warm start."""
    max_env_steps: int | None = None
    """Stop at this many training steps instead."""
    seed: int = 0
    """Fixes the whole run."""


@dataclass(frozen=True)
class Config(MainOptions):
    """Train a policy. The defaults shown are for Tetris; other environments have their own."""

    env_kwargs: dict[str, Any] = field(default_factory=dict)
    """The environment's keyword arguments, as JSON."""
    features: Literal["paper", "extended"] | None = None
    """Tetris's feature set: the paper's 8, or 33."""
    max_steps: int | None = None
    """Cut episodes here. With no limit anywhere, the cut is at 1,000."""
    num_envs: int | None = None
    """Episodes played at once."""
    vectorization: Literal["auto", "sync", "async"] = "auto"
    """How to run copies of the environment."""
    hidden: tuple[int, ...] = (64, 64)
    """The network's layer widths."""
    budget_waves: int = 0
    """capped-ppo's actor also sees the budget at this many frequencies. 4 suits a long run."""
    optimizer: Literal["sgd", "adam", "natural"] = "sgd"
    """natural is for linear policies over features."""
    lr: float = 2e-4
    """The step size."""
    schedule: Literal["constant", "linear", "harmonic"] = "linear"
    """The step size stays, falls to zero, or falls as 1 / i."""
    batch_steps: int = 0
    """capped-ppo plays up to ten times --episodes, to have about this many steps."""
    grow_batch: bool = False
    """Play at least log(i)^4 episodes in iteration i."""
    radius: float = 1000.0
    """gcvar projects the weights onto a ball of this radius."""
    warm_start: int = 40
    """First, this many iterations of risk-neutral policy gradient."""
    warm_start_episodes: int = 1000
    """Episodes in each of those."""
    linear_iterations: int = 0
    """Then, this many natural-gradient iterations for an MLP's linear part."""
    alpha_start: float | None = None
    """gcvar moves from this alpha to --alpha over the first half of the run."""
    entropy: float = 0.0
    """The entropy bonus at the start. It falls to zero."""
    cvar_weight: float = 0.5
    """The CVaR's share in --objective mean-cvar."""
    aversion: float = 0.75
    """The parameter of --objective wang."""
    bound: float | None = None
    """The least CVaR that --objective constrained accepts."""
    tilt: float | None = None
    """A fixed omega for importance sampling, in place of a fitted one."""
    refit_every: int = 20
    """Iterations between fits of omega."""
    refit_episodes: int = 2000
    """Episodes in each fit."""
    eval_every: int = 20
    """Iterations between evaluations on fresh episodes."""
    eval_episodes: int = 2000
    """Episodes in each of those."""
    final_episodes: int = 10_000
    """Episodes in the closing evaluation."""
    checkpoint_seconds: float = 5.0
    """Time between checkpoints."""


_TYPES: dict[str, Any] = {option.name: option.type for option in fields(Config)}
_RANGES: list[tuple[str, Callable[[Any], bool], str]] = [
    ("in (0, 1], the mass of the worst tail", lambda x: 0 < x <= 1, "alpha alpha_start"),
    ("in [0, 1]", lambda x: 0 <= x <= 1, "cvar_weight"),
    ("from 0 to 10", lambda x: 0 <= x <= 10, "budget_waves"),
    ("finite", math.isfinite, "aversion bound tilt"),
    ("one or more positive widths", lambda x: min(x, default=0) > 0, "hidden"),
    (
        "zero or more",
        lambda x: 0 <= x < math.inf,
        "iterations seed warm_start linear_iterations entropy batch_steps checkpoint_seconds",
    ),
    (
        "positive",
        lambda x: x > 0,
        "episodes max_env_steps max_steps num_envs lr radius warm_start_episodes refit_every "
        "refit_episodes eval_every eval_episodes final_episodes",
    ),
]


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _converted(value: Any, kind: Any) -> Any:
    """The value as plain Python of this type, or a TypeError that says what it should be."""
    if NoneType in get_args(kind) or isinstance(kind, UnionType):
        return None if value is None else _converted(value, get_args(kind)[0])
    if get_origin(kind) is Literal:
        if value not in get_args(kind):
            raise TypeError(f"one of {', '.join(get_args(kind))}")
        return value
    if get_origin(kind) is tuple and isinstance(value, list | tuple):
        return tuple(_converted(item, int) for item in value)
    if get_origin(kind) is dict and isinstance(value, Mapping):
        try:
            return json.loads(json.dumps(dict(value)))
        except (TypeError, ValueError):
            raise TypeError("plain JSON values (for others, pass a factory as env)") from None
    accepted = {int: Integral, float: Real, bool: bool, str: str}.get(kind, ())
    if not isinstance(value, accepted) or (isinstance(value, bool) and kind is not bool):
        raise TypeError(f"of type {kind.__name__}")
    return float(str(value)) if kind is float else kind(value)  # By text: float32's 0.05 is 0.05.


def checked_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options as plain values, once each is known to be of the right name, type and range."""
    checked = {}
    for name, value in options.items():
        if name not in _TYPES:
            guesses = difflib.get_close_matches(name, _TYPES, 1)
            raise OptionError(
                f"there is no option {name!r}" + "".join(f". Try {g!r}" for g in guesses)
            )
        try:
            checked[name] = _converted(value, _TYPES[name])
        except TypeError as wanted:
            raise OptionError(f"{flag(name)} must be {wanted}, got {value!r}") from None
    for wanted_range, holds, names in _RANGES:
        for name in names.split():
            if checked.get(name) is not None and not holds(checked[name]):
                raise OptionError(f"{flag(name)} must be {wanted_range}, got {checked[name]}")
    return checked
