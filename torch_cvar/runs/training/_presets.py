"""From the few options that a user gives to a whole configuration that trains well."""

import math
import os
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from torch_cvar._costs import typed_limits
from torch_cvar._errors import OptionError
from torch_cvar._options import flag, rules_of
from torch_cvar.algorithms import check_algorithm
from torch_cvar.environments import declared_scenarios, described_scenarios, scenario_values
from torch_cvar.policies.outside import is_run
from torch_cvar.runs._config import Config, checked_options
from torch_cvar.runs._defaults import with_defaults, with_implied
from torch_cvar.runs._games import game_options_in
from torch_cvar.runs._sources import plain_conditions, same_environment, stored_name
from torch_cvar.runs.training._budget import training_amount
from torch_cvar.runs.training._inheritance import NO_LEAD_IN, with_inherited

RULE_FROM_PYTHON = "<passed from Python>"  # What a configuration has as its `init_from`.
_IMITATION_STEPS = 12_000, 50_000
_OF_A_TILT = "tilt", "refit_every", "refit_episodes"
_NEEDS, _ADJUSTABLE = rules_of(Config, "needs"), rules_of(Config, "adjustable")
_ZERO_IS_OFF = rules_of(Config, "zero_is_off")


def _given(options: Mapping[str, Any]) -> dict[str, Any]:
    if "conditions" in options:
        options = {**options, "conditions": plain_conditions(options["conditions"])}
    if "scenarios" in options:
        options = {**options, "scenarios": declared_scenarios(options["scenarios"])}
    given = checked_options(options)
    if given.get("init_from"):
        given["init_from"] = os.path.expanduser(given["init_from"])
    if "env" in given:
        given["env"] = stored_name(given["env"])
    return with_implied(given)


def _check_together(config: Config, given: dict[str, Any]) -> Config:
    for name, needs in _NEEDS.items():
        is_set = given.get(name) is not None and (given[name] or name not in _ZERO_IS_OFF)
        for other, value in needs.items():
            if is_set and getattr(config, other) != value:
                needed = flag(other) if value is True else f"{flag(other)} {value}"
                raise OptionError(f"{flag(name)} needs {needed}")
    for name in _OF_A_TILT:
        if config.conditions and given.get(name) is not None:
            raise OptionError(
                f"{flag(name)} is for an environment's own tilt. The proposal of --conditions is "
                "fitted to the training episodes"
            )
    if given.get("overlap") is not None and not config.scenarios:
        raise OptionError("--overlap needs --scenarios")
    check_algorithm(config)
    if config.iterations is None and config.max_env_steps is None:
        raise OptionError("the run needs a length: give --iterations or --max-env-steps")
    if (config.imitation_steps or 0) > (config.max_env_steps or math.inf):
        raise OptionError("--imitation-steps count toward --max-env-steps, so they cannot be more")
    return config


def new_config(options: Mapping[str, Any]) -> Config:
    given = _given(options)
    typed, source = given, given.get("init_from")
    imitates = source == RULE_FROM_PYTHON or (source is not None and not is_run(source))
    if imitates:
        given = NO_LEAD_IN | given
    elif given.get("imitation_steps"):
        raise OptionError("--imitation-steps needs a rule to imitate, as --init-from")
    elif source:
        given = with_inherited(given)
    given = checked_options(game_options_in(given)) | given
    if imitates and not given.get("imitation_steps"):
        given["imitation_steps"] = _imitation_steps(with_defaults(given))
    return _check_together(with_defaults(given), typed)


def _imitation_steps(config: Config) -> int:
    """A tenth of the run, or up to half of a short one."""
    usual, most = _IMITATION_STEPS
    steps = training_amount(config).steps or 2 * usual
    return math.ceil(np.clip(steps / 10, min(usual, steps / 2), most))


def given_again(config: Config) -> dict[str, Any]:
    """Options from which `new_config` gives this run again: all that are set and have an effect."""
    idle = {
        name
        for name, needs in _NEEDS.items()
        if any(getattr(config, other) != value for other, value in needs.items())
    }
    idle |= set(_OF_A_TILT) if config.conditions else set()
    idle |= set() if config.warm_start else {"warm_start_episodes"}
    return {k: v for k, v in asdict(config).items() if k not in idle and v not in (None, {}, ())}


def _check_shortened(stored: Config, scenarios: dict[str, Any] | None) -> None:
    """The last ones may turn out to run past the end of the data, which only the test shows."""
    before, now = (list(scenario_values(x)) if x else [] for x in (stored.scenarios, scenarios))
    if not now or before[: len(now)] != now or stored.init_from:
        has = f"the scenarios {described_scenarios(before)}" if before else "no scenarios"
        raise OptionError(
            f"the run has {has}, and cannot resume with others. Leave the option out, or start a "
            "new run"
        )


def resumed_config(
    stored: Config, options: Mapping[str, Any], iterations: int, steps: int
) -> Config:
    """For a run that has made these iterations and steps."""
    given, before = _given(options), asdict(stored)
    if same_environment(given.get("env", stored.env), stored.env):
        given["env"] = stored.env
    given["env_kwargs"] = stored.env_kwargs | given.get("env_kwargs", {})
    # A run that an endless episode has stopped needs a limit to go on.
    adjustable = [*_ADJUSTABLE, *["max_steps"] * (stored.max_steps is None)]
    if given.get("scenarios", stored.scenarios) != stored.scenarios:
        _check_shortened(stored, given["scenarios"])
        adjustable.append("scenarios")
    for name, value in given.items():
        if name not in adjustable and value != before[name]:
            has, other = map(typed_limits if name == "limits" else str, (before[name], value))
            raise OptionError(
                f"the run has {flag(name)} {has}, and cannot resume with {other}. "
                "Leave the option out, or start a new run"
            )
    done = iterations - stored.lead_in
    for name, reached in ("iterations", done), ("max_env_steps", steps):
        if given.get(name) is not None and before[name] != given[name] < reached:
            raise OptionError(
                f"the run has already reached {reached:,}, and {flag(name)} counts from its start: "
                f"give more than that to extend it, not {given[name]:,}"
            )
    return _check_together(replace(stored, **given), {})
