"""Which environment a run plays: the stored one, or one that the caller passes."""

import inspect
from collections.abc import Mapping
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym

from torch_cvar._costs import costs_of
from torch_cvar._errors import OptionError
from torch_cvar.environments import (
    Environments,
    EnvSource,
    Scenarios,
    Statistics,
    declared,
    full_name,
    located,
    split_name,
)
from torch_cvar.runs._config import Config
from torch_cvar.runs._games import GAMES, SHORT_NAMES, Game, GameOptions
from torch_cvar.runs._keywords import decoded_keywords, is_unstored

CUSTOM = "custom"  # What a configuration says of an environment or policy passed from Python.


def stored_name(env: str) -> str:
    """As a configuration keeps it: short for our own games, and with any file's whole path."""
    try:
        return SHORT_NAMES.get(env) or full_name(env)
    except ModuleNotFoundError as error:
        raise OptionError(f"cannot use the environment {env!r}: {error}") from error


def same_environment(first: str, second: str) -> bool:
    """Whether both name one environment, as `shop:Shop` and `./shop.py` may. It imports none."""
    modules, names = zip(*(split_name(SHORT_NAMES.get(x, x)) for x in (first, second)), strict=True)
    if not all(modules) or (all(names) and names[0] != names[1]):
        return modules[0] == modules[1] and names[0] == names[1]
    files = [Path(x if x.endswith(".py") else f"{x.replace('.', '/')}.py") for x in modules]
    one, other = (file.expanduser() for file in files)
    moved = any(file.is_absolute() and not file.exists() for file in (one, other))
    return one.name == other.name if moved else one.resolve() == other.resolve()


def plain_conditions(conditions: Any) -> dict[str, Any] | None:
    """As a configuration keeps them."""
    try:
        return None if conditions is None else declared(conditions) or None
    except ValueError as error:
        raise OptionError(str(error)) from None


def stored_kwargs(config: Config) -> dict[str, Any]:
    own = {part.name: getattr(config, part.name) for part in fields(GameOptions)}
    return config.env_kwargs | {name: value for name, value in own.items() if value}


def unstored_kwargs(config: Config, given: Mapping[str, Any] | None) -> dict[str, Any]:
    """Those of the given keywords that the run needs, and cannot store."""
    return {k: v for k, v in (given or {}).items() if is_unstored(config.env_kwargs.get(k))}


def kwargs_for(config: Config, env: EnvSource) -> dict[str, Any]:
    """Those of the run's keywords that go to an environment passed later. Its own come first."""
    if isinstance(env, str) and same_environment(env, config.env):
        return stored_kwargs(config)
    if config.env != CUSTOM or isinstance(env, gym.Env | gym.vector.VectorEnv):
        return {}
    if isinstance(env, str):
        return stored_kwargs(config)
    taken = inspect.signature(env).parameters
    takes_any = any(part.kind is part.VAR_KEYWORD for part in taken.values())
    bound = env.keywords if isinstance(env, partial) else {}
    limit = {"max_episode_steps"} if isinstance(env, type) else set()
    return {
        name: value
        for name, value in stored_kwargs(config).items()
        if (takes_any or name in taken or name in limit) and name not in bound
    }


def make_environments(
    config: Config,
    env: EnvSource | None,
    kwargs: Mapping[str, Any],
    folder: Path | None = None,
    statistics: Statistics | None = None,
    scenarios: Scenarios | None = None,
) -> Environments:
    """`env`, or else the one that `config` names, which was read from `folder` if that is given.

    Without training's `statistics`, those of any normalising wrapper stay as they are.
    """
    if env is None and config.env == CUSTOM:
        raise OptionError(
            "this run's environment was made in Python: pass it again as env=, or name it with "
            "--env module:Class"
        )
    make = partial(
        Environments,
        kwargs=decoded_keywords(kwargs),
        num_envs=config.num_envs,
        vectorization=config.vectorization,
        statistics=statistics or Statistics(as_given=True),
        conditions=config.conditions,
        default_cut=config.default_cut,
        scenarios=scenarios,
        costs=costs_of(config.limits, config.costs),
    )
    if not (env is None or isinstance(env, str)):
        return make(env)
    name = config.env if env is None else env
    try:
        return make(located(GAMES.get(name, Game(name)).id, folder if env is None else None))
    except (gym.error.Error, ModuleNotFoundError, TypeError, ValueError) as error:
        raise OptionError(f"cannot use the environment {name!r}: {error}") from error
