"""`evaluate_policy`."""

import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torch import nn

from torch_cvar.any_policy._loading import is_run, policy_from
from torch_cvar.evaluation import Evaluation, Origin, evaluate_with_replays
from torch_cvar.interface import Environments, EnvSource, Vectorization
from torch_cvar.risk import checked_alpha
from torch_cvar.runs import (
    Config,
    OptionError,
    Run,
    available_threads,
    checked_options,
    make_environments,
    plain_conditions,
)
from torch_cvar.sampling import EpisodeSampler


def plays_alone(policy: Any) -> bool:
    """Whether it plays one episode at a time, for which a native vector environment is no use."""
    return getattr(policy, "one_at_a_time", False)


class Candidate(NamedTuple):
    """A policy that is not a run, and where to play it."""

    policy: nn.Module
    environments: Callable[[], Environments]
    max_steps: int | None

    @classmethod
    def in_env(
        cls, policy: nn.Module, env: EnvSource | None, kwargs: Mapping[str, Any], **options: Any
    ) -> "Candidate":
        """The options are those of training that say how to play an environment."""
        if env is None:
            raise OptionError("only a run knows its environment: name one with env= or --env")
        options["conditions"] = plain_conditions(options.get("conditions"))
        if plays_alone(policy) and options.get("vectorization", "auto") == "auto":
            options["vectorization"] = "sync"
        config = Config(**options)
        return cls(policy, lambda: make_environments(config, env, kwargs), config.max_steps)

    def evaluate(
        self,
        episodes: int,
        alpha: float,
        *,
        seed: int,
        greedy: bool,
        importance_sampling: bool | None,
    ) -> Evaluation:
        alpha = checked_alpha(alpha)
        origin = Origin(seed, episodes, greedy, tail=alpha if importance_sampling else None)
        return evaluate_with_replays(self._sampler, alpha, origin)

    def _sampler(self) -> EpisodeSampler:
        threads = available_threads(None)
        return EpisodeSampler(self.environments(), self.policy, threads, max_steps=self.max_steps)


def evaluate_policy(
    policy: Any,
    env: EnvSource | None = None,
    alpha: float = 0.05,
    episodes: int = 10_000,
    seed: int = 0,
    *,
    greedy: bool = True,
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
        alpha: The mass of the worst tail.
        episodes: How many to play.
        seed: Fixes the episodes. Policies that are judged with one seed meet the same ones.
        greedy: Take the likeliest action, where the policy gives a distribution.
        conditions: Distributions by name. Each episode's draws are the options of its `reset`.
        importance_sampling: Draw the conditions toward the tail. On by default if any are given.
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
    given = {"max_steps": max_steps, "num_envs": num_envs, "vectorization": vectorization}
    playing = checked_options({k: v for k, v in given.items() if v is not None})
    if not isinstance(env_kwargs, Mapping | None):
        raise TypeError(f"env_kwargs must be a dict, got {env_kwargs!r}")
    if importance_sampling is None and conditions:
        importance_sampling = True
    if isinstance(policy, Run) or (isinstance(policy, str | os.PathLike) and is_run(policy)):
        run = policy if isinstance(policy, Run) else Run(policy)
        return run.playing_with(**playing).evaluate(
            episodes,
            alpha,
            seed=seed,
            greedy=greedy,
            env=env,
            env_kwargs=env_kwargs,
            conditions=conditions,
            importance_sampling=importance_sampling,
        )
    playable = policy_from(policy, batched=batched, reset=reset, vec_normalize=vec_normalize)
    candidate = Candidate.in_env(playable, env, env_kwargs or {}, conditions=conditions, **playing)
    return candidate.evaluate(
        episodes, alpha, seed=seed, greedy=greedy, importance_sampling=importance_sampling
    )
