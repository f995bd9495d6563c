"""Where runs and other policies play, so that they can be judged on the same episodes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any, NamedTuple

from torch import nn

from torch_cvar._costs import merged_limits, with_alphas
from torch_cvar._errors import OptionError
from torch_cvar._options import flag
from torch_cvar.environments import Environments, EnvSource, Scenarios
from torch_cvar.evaluation import Candidate
from torch_cvar.policies.outside import plays_alone
from torch_cvar.risk import Warner
from torch_cvar.rollouts import EpisodeSampler
from torch_cvar.runs._config import Config, checked_options
from torch_cvar.runs._games import DEFAULT_ENV, GameOptions
from torch_cvar.runs._run import Run, available_threads
from torch_cvar.runs._sources import make_environments, plain_conditions, same_environment
from torch_cvar.runs._split import is_part


class Setting(NamedTuple):
    """What the user says of the environment. A run supplies the rest."""

    env: EnvSource | None
    env_kwargs: Mapping[str, Any] | None
    conditions: Any
    scenarios: Any


def candidates_of(
    policies: Sequence[Run | nn.Module], setting: Setting, playing: dict[str, Any], **of_runs: Any
) -> list[Candidate]:
    """All play as the first run does, and have its defaults.

    Args:
        policies: Runs, and what `policy_from` gives.
        setting: Where to play.
        playing: Any of the training options `max_steps`, `num_envs`, `vectorization`, `limits` and
            `costs`.
        **of_runs: Further options of `Run.sampler`.
    """
    playing = checked_options({name: value for name, value in playing.items() if value is not None})
    carried = (getattr(each, "trained_limits", None) for each in policies[::-1])
    playing["limits"] = merged_limits(*carried, playing.get("limits")) or None
    if not isinstance(setting.env_kwargs, Mapping | None):
        raise TypeError(f"env_kwargs must be a dict, got {setting.env_kwargs!r}")
    # A native vector environment may draw other episodes than the single one of a function.
    if any(map(plays_alone, policies)) and playing.get("vectorization", "auto") == "auto":
        playing["vectorization"] = "sync"
    if not (runs := [each for each in policies if isinstance(each, Run)]):
        if setting.env is None:
            raise OptionError("only a run knows its environment: name one with env= or --env")
        config = Config(conditions=plain_conditions(setting.conditions), **playing)
        if is_part(setting.scenarios):
            raise OptionError(f"only a run has {setting.scenarios} scenarios: list those to play")
        scenarios = Scenarios.of(setting.scenarios)
        envs = partial(
            make_environments, config, setting.env, setting.env_kwargs or {}, scenarios=scenarios
        )
        samplers = (partial(_sampler, envs, each, config.max_steps) for each in policies)
        return [Candidate(each, weighted=bool(config.conditions)) for each in samplers]
    setting = setting._replace(scenarios=runs[0].plain_scenarios(setting.scenarios))
    if several := len(policies) > 1:
        check_one_environment(runs, setting)
        playing = _shared_options(runs, playing)
    played = {run: run.playing_with(shared_seeds=several, **playing) for run in runs}
    own = {run: each.candidate(**setting._asdict(), **of_runs) for run, each in played.items()}
    first, beside = own[runs[0]], played[runs[0]]
    envs, limit = partial(beside.environments, *setting), beside.config["max_steps"]
    weighted = any(each.weighted for each in own.values())
    return [
        replace(
            first,
            sampler=own[each].sampler
            if isinstance(each, Run)
            else partial(_sampler, envs, each, limit),
            weighted=weighted,
        )
        for each in policies
    ]


def check_one_environment(runs: Sequence[Run], setting: Setting) -> None:
    """Refuse to set runs side by side, if the setting leaves their environments different."""
    if not runs:
        return
    names = [run.config["env"] for run in runs]
    if setting.env is None and (other := [x for x in names if not same_environment(x, names[0])]):
        raise OptionError(
            f"these runs are of different environments, {names[0]} and {other[0]}. Name the one "
            "to play them all in with --env"
        )
    chosen = (run.chosen_scenarios(setting.scenarios) for run in runs)
    judged = [each and [*each.values_of(list(each.parts)[-1])] for each in chosen]
    if any(each != judged[0] for each in judged):
        raise OptionError(
            "these runs differ in their scenarios. Give --scenarios a range or a file of those to "
            "play them all in"
        )
    settings = [run.setting(setting.env, setting.env_kwargs, setting.conditions) for run in runs]
    of_policies = {part.name for part in fields(GameOptions) if names[0] == DEFAULT_ENV}
    for option in "env_kwargs", "conditions":
        own = [each[option] for each in settings]
        keys = sorted(set().union(*own) - (of_policies if option == "env_kwargs" else set()))
        if differing := [k for k in keys if any(x.get(k, ...) != own[0].get(k, ...) for x in own)]:
            raise OptionError(
                f"these runs differ in {', '.join(differing)}, so each would play in another "
                f"environment. Choose one for all of them with {flag(option)}"
            )


def _sampler(
    envs: Callable[[], Environments], policy: Any, max_steps: int | None
) -> EpisodeSampler:
    return EpisodeSampler(envs(), policy, available_threads(None), max_steps=max_steps)


def _shared_options(runs: list[Run], given: dict[str, Any]) -> dict[str, Any]:
    """Those that say how to play the episodes, which must be the same for a fair comparison."""
    limits, counts, cuts = (
        [run.config[name] for run in runs] for name in ("max_steps", "num_envs", "default_cut")
    )
    if "max_steps" not in given and len(set(limits)) > 1:
        how = f"--max-steps {limits[0]}" if limits[0] else "no --max-steps"
        Warner()(f"the runs differ in --max-steps, so all are judged like the first, with {how}")
    shared = {"max_steps": limits[0], "default_cut": max(cuts) if all(cuts) else None}
    shared["num_envs"] = min(filter(None, counts), default=None)
    own = [with_alphas(run.config["limits"], run.config["alpha"]) for run in runs]
    # Every policy is judged by the limits of the first run that has one on the cost.
    costs = {"limits": merged_limits(*own[::-1], given.get("limits"))}
    costs_of_all = [
        name for each in [*(run.config for run in runs), given] for name in each.get("costs", ())
    ]
    return (
        shared
        | {"vectorization": runs[0].config["vectorization"]}
        | given
        | costs
        | {"costs": costs_of_all}
    )
