"""`evaluate_policy` and `compare`, which take any policy."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence, ValuesView
from functools import partial
from typing import Any

from torch import nn

from torch_cvar.environments import EnvSource, Vectorization
from torch_cvar.evaluation import (
    DEFAULT_ALPHA,
    Comparison,
    Evaluation,
    check_tail,
    comparison_of,
    share_episodes,
)
from torch_cvar.policies.outside import is_run, policy_from
from torch_cvar.risk import checked_alpha, unwarned
from torch_cvar.runs._candidates import Setting, candidates_of
from torch_cvar.runs._run import Run


def evaluate_policy(
    policy: Any,
    env: EnvSource | None = None,
    alpha: float | None = None,
    episodes: int | None = None,
    seed: int = 0,
    *,
    greedy: bool | None = None,
    scenarios: Any = None,
    costs: Sequence[str] | None = None,
    limits: Mapping[str, Any] | None = None,
    conditions: Mapping[str, Any] | str | None = None,
    importance_sampling: bool | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    max_steps: int | None = None,
    num_envs: int | None = None,
    vectorization: Vectorization | None = None,
    batched: bool = False,
    reset: Callable[[], Any] | None = None,
    vec_normalize: Any = None,
) -> Evaluation:
    """The mean, VaR and CVaR of any policy, with intervals and its worst episodes.

    Args:
        policy: A function from one observation to an action, a torch module, a Stable-Baselines3
            model or a `Run`. Or a name: a run folder, a `.onnx`, `.pt2` or Stable-Baselines3 `.zip`
            file, `module:function`, or `random`.
        env: Anything that `train` takes. A run defaults to its own.
        alpha: The mass of the worst tail. It defaults to a run's own, and otherwise to 0.05.
        episodes: It defaults to as many as a run's closing evaluation, and otherwise to 10,000.
        seed: Fixes the episodes. Policies that are judged with one seed meet the same ones.
        greedy: Take the likeliest action, where the policy gives a distribution. That is the
            default, except for a run's result or an exported file that samples.
        scenarios: Recorded data in time order: numbers, strings or dates. Each is played once, as
            `options["scenario"]` of `reset`. A run defaults to its "test" part, and also takes
            "validation" or "training". More `episodes` than scenarios are rounded down to whole
            passes, and fewer are spread evenly over them.
        costs: Keys of each step's info. The result's `costs` has the figures of each one's sum over
            an episode. A run has its own too.
        limits: As for `train`. Each is a cost whose figures say whether its limit is met.
        conditions: Distributions by name. Each episode's draws are the options of its `reset`.
        importance_sampling: Draw the conditions toward the tail. By default, a run does as it
            did in training, and another policy does so if there are conditions.
        env_kwargs: Keyword arguments for the environment's id or function.
        max_steps: Cut episodes here.
        num_envs: How many episodes run at once.
        vectorization: "auto", "sync" or "async", as for `train`.
        batched: Whether the function maps a batch of observations to a batch of actions.
        reset: Called before each episode, after any `reset` methods of the policy's own. Episodes
            are then played one at a time, as they always are for a function that is not `batched`.
        vec_normalize: A Stable-Baselines3 model's `VecNormalize`, or the file that it saved. It
            defaults to the one that the model holds. False says that there was none.

    >>> result = evaluate_policy(lambda x: int(x[2] + x[3] > 0), "CartPole-v1", 0.1, episodes=200)
    >>> result.cvar < result.mean, result.replay(result.worst(1)[0]["id"]).repeated
    (True, True)
    """
    loaded = _loaded(policy, batched=batched, reset=reset, vec_normalize=vec_normalize)
    playing: dict[str, Any] = {
        "max_steps": max_steps,
        "num_envs": num_envs,
        "vectorization": vectorization,
    }
    playing |= {"costs": costs, "limits": limits}
    (candidate,) = candidates_of([loaded], Setting(env, env_kwargs, conditions, scenarios), playing)
    return candidate.evaluate(
        episodes, alpha, seed=seed, greedy=greedy, importance_sampling=importance_sampling
    )


def compare(
    baseline: Any,
    candidate: Any,
    env: EnvSource | None = None,
    alpha: float | None = None,
    episodes: int | None = None,
    seed: int = 0,
    *,
    paired: bool | None = None,
    in_time_order: bool | None = None,
    greedy: bool | None = None,
    scenarios: Any = None,
    costs: Sequence[str] | None = None,
    limits: Mapping[str, Any] | None = None,
    conditions: Mapping[str, Any] | str | None = None,
    importance_sampling: bool | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    max_steps: int | None = None,
    num_envs: int | None = None,
    vectorization: Vectorization | None = None,
) -> Comparison:
    """Whether the candidate is safer than the baseline, and by how much.

    Two policies play the same episodes, in `env` or else in the first run's environment. The
    options that are not listed here are those of `evaluate_policy`.

    Args:
        baseline, candidate: Each is a policy as for `evaluate_policy`, an `Evaluation`, or an array
            of logged returns, one for each episode.
        alpha: It defaults to that of an `Evaluation` or of the first run, and otherwise to 0.05.
        paired: Whether both met the same scenario at each position, which narrows the intervals.
            By default, logged returns count as unpaired, and need not be as many.
        in_time_order: As for `Evaluation.of`, for logged returns.

    >>> compare(range(1000), range(200, 1000), alpha=0.1).verdict
    'safer'
    """
    both = [baseline, candidate]
    places = [place for place, each in enumerate(both) if not _is_data(each)]
    playing: dict[str, Any] = {
        "max_steps": max_steps,
        "num_envs": num_envs,
        "vectorization": vectorization,
    }
    playing |= {"costs": costs, "limits": limits}
    setting = Setting(env, env_kwargs, conditions, scenarios)
    for name, value in (setting._asdict() | playing | {"episodes": episodes}).items():
        if value is not None and not places:
            raise ValueError(
                f"{name} is for playing a policy, got {value!r:.100}. Give alpha as alpha="
            )
    if alpha is None and (alphas := {each.alpha for each in both if isinstance(each, Evaluation)}):
        if len(alphas) > 1:
            raise ValueError(
                f"the evaluations are at alphas {sorted(alphas)}: choose one with alpha="
            )
        alpha = alphas.pop()
    policies = [_loaded(both[place]) for place in places]
    candidates = candidates_of(policies, setting, playing) if policies else []
    for place, each in zip(places, candidates, strict=True):
        both[place] = each.evaluate(
            episodes, alpha, seed=seed, greedy=greedy, importance_sampling=importance_sampling
        )
        alpha = both[place].alpha
    alpha = checked_alpha(DEFAULT_ALPHA if alpha is None else alpha)
    estimate = partial(_evaluation_at, alpha, in_time_order)
    first, second = map(estimate, both, ("baseline", "candidate"))
    paired = share_episodes(first, second) if paired is None else paired
    return comparison_of(first, second, paired=paired)


def _loaded(policy: Any, **options: Any) -> Run | nn.Module:
    if isinstance(policy, Run):
        return policy
    if isinstance(policy, str | os.PathLike) and is_run(policy):
        return Run(policy)
    return policy_from(policy, **options)


def _is_data(value: Any) -> bool:
    is_array = isinstance(value, Sequence | Iterator | ValuesView) or hasattr(
        type(value), "__array__"
    )
    return isinstance(value, Evaluation) or (is_array and not isinstance(value, str))


def _evaluation_at(alpha: float, in_time_order: bool | None, data: Any, name: str) -> Evaluation:
    if not isinstance(data, Evaluation):
        try:
            with unwarned():
                data = Evaluation.of(
                    list(data) if isinstance(data, Iterator | ValuesView) else data,
                    1,
                    in_time_order=in_time_order,
                )
        except (TypeError, ValueError) as error:
            raise ValueError(f"the {name} is no array of returns: {error}") from error
    if data.log_weights is None:
        check_tail(data.episodes, alpha)
    return data.at(alpha)
