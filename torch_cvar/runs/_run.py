"""Reading a run folder."""

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor, nn

from torch_cvar._costs import merged_limits, plain_costs, with_alphas
from torch_cvar._errors import OptionError
from torch_cvar.environments import (
    Environments,
    EnvSource,
    Scenarios,
    attach_expectations,
    scenario_text,
    seeded,
)
from torch_cvar.evaluation import (
    Candidate,
    EpisodeId,
    Evaluation,
    Replay,
    is_id,
    replay,
    warn_unless_repeated,
)
from torch_cvar.policies import plays_greedily
from torch_cvar.risk import Warner, unwarned
from torch_cvar.rollouts import EpisodeSampler
from torch_cvar.runs import _folder
from torch_cvar.runs._config import checked_options
from torch_cvar.runs._defaults import fewest_episodes
from torch_cvar.runs._errors import RunError
from torch_cvar.runs._export import export
from torch_cvar.runs._frontier import cap_for
from torch_cvar.runs._keywords import decoded_keywords, is_unstored
from torch_cvar.runs._models import make_policy, trained_spaces
from torch_cvar.runs._sources import kwargs_for, make_environments, plain_conditions, stored_kwargs
from torch_cvar.runs._split import chosen_scenarios, plain_scenarios, scenarios_of
from torch_cvar.runs._tags import evaluation_tags

_MOST_THREADS = 4096


def available_threads(threads: int | None) -> int:
    if threads is not None:
        if threads < 1:
            raise OptionError(f"--threads must be positive, got {threads}")
        if threads > _MOST_THREADS:
            raise OptionError(f"--threads must be at most {_MOST_THREADS:,}, got {threads:,}")
        return threads
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, (cores or 1) // int(os.environ.get("LOCAL_WORLD_SIZE", 1)))


class Run:
    """A run folder, as of its last checkpoint. The run may be unfinished, or still going.

    If its policy or environment was passed from Python, pass them again as `policy` and `env`. The
    `Run` that `train` returns remembers them.

    Attributes:
        directory: The folder.
        config: Every option, by name.
        iterations: The updates made, the warm start's included.
        env_steps: The steps that training took. Evaluations do not count.
        history: Each TensorBoard scalar, as rows of (iteration, value). `speed/env_steps` gives
            the steps at each iteration.
        best_iteration: Where the best policy is from, or None before the first evaluation. In a
            finished run, that policy is the result.
        summary: The closing evaluation, or None if the run has not finished. `summary["result"]`
            has the figures of the run's result.
        scenarios: The "training", "validation" and "test" scenarios, if the run has any.
    """

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self.directory = Path(os.path.expanduser(directory))
        self._config = _folder.read_config(self.directory)
        self._stored = _folder.read_policy(self.directory)
        self.config: dict[str, Any] = asdict(self._config)
        # A limit keeps its tail, whatever the alpha of an evaluation.
        self._config = replace(
            self._config, limits=with_alphas(self._config.limits, self._config.alpha)
        )
        keywords = self.config["env_kwargs"]
        keywords |= decoded_keywords({k: v for k, v in keywords.items() if not is_unstored(v)})
        self.iterations: int = self._stored["iteration"]
        self.env_steps: int = self._stored["env_steps"]
        self.history: dict[str, Tensor] = self._stored["history"]
        self.best_iteration: int | None = (self._stored["best"] or {}).get("iteration")
        self.summary: dict[str, Any] | None = None
        self._own_costs = [*self._config.costs, *(self._config.limits or ())]
        self._scenarios = own = scenarios_of(self._config, self._stored["split"])
        self.scenarios = own and {name: own.values_of(name) for name in own.parts}
        self._seeded_by_block: bool = self._stored.get("seeded_by_block", False)
        self._env: EnvSource | None = None
        self._module: nn.Module | None = None
        self._kwargs: dict[str, Any] = {}
        if (self.directory / _folder.SUMMARY).exists():
            try:
                self.summary = _folder.read_summary(self.directory)
            except RunError as error:
                Warner()(f"{error}. The policy is unharmed, and --resume writes the file anew.")

    def remember(
        self, env: EnvSource | None, module: nn.Module | None, kwargs: dict[str, Any]
    ) -> None:
        """Internal: keep what the run was trained with, and could not store."""
        self._env, self._module, self._kwargs = env, module, kwargs

    def steps_at(self, iteration: int) -> float:
        """Internal: the environment steps that training had taken by then, or has taken so far."""
        done = min(iteration, self.iterations)
        return self.history["speed/env_steps"][done - 1, 1].item() if done else 0

    def curve(self, play: str, figure: str) -> np.ndarray:
        """Internal: the periodic evaluations as rows of (steps, value, low, high), or NaN."""
        tags = evaluation_tags(play, figure)
        values, *ends = (dict(self.history.get(tag, Tensor()).tolist()) for tag in tags)
        rows = [
            (self.steps_at(int(iteration)), value, *(end.get(iteration, np.nan) for end in ends))
            for iteration, value in values.items()
        ]
        return np.reshape(rows, (-1, 4))

    def playing_with(self, *, shared_seeds: bool = False, **options: Any) -> "Run":
        """Internal: a copy that evaluates with these options.

        With `shared_seeds`, a run of format 1 or 2 plays the episodes that a newer run would.
        Any `limits` and `costs` come on top of its own.
        """
        other, config = copy.copy(self), self._config
        options["limits"] = merged_limits(config.limits, options.get("limits"))
        options["costs"] = plain_costs([*config.costs, *options.get("costs", ())])
        own = {"_seeded_by_block": self._seeded_by_block and not shared_seeds}
        vars(other).update(vars(self), _config=replace(self._config, **options), **own)
        other.config = self.config | options
        return other

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_env": None, "_module": None, "_kwargs": {}}  # They may not pickle.

    def __repr__(self) -> str:
        return f"Run({str(self.directory)!r})"

    def load_policy(
        self,
        policy: nn.Module | None = None,
        *,
        best: bool = False,
        last: bool = False,
        for_alpha: float | None = None,
    ) -> nn.Module:
        """The run's result, on the CPU. Until the run has finished, that is its last policy.

        `last` gives the last policy in any case. `best` gives the result of a finished run, and
        before then the best policy by the evaluations so far.
        In a run of `objective="frontier"`, `for_alpha` sets its cap to the best one for that tail.
        """
        _folder.check_imitated(self.directory, self._config, self._stored)
        kept = self._stored["best"] if self._takes_best(best, last) else self._stored
        if kept is None:
            raise RunError(f"{self.directory} has no best policy: no evaluation has stored one yet")
        if policy is None and self._module is not None:
            policy = copy.deepcopy(self._module).cpu()
        with seeded(0):
            loaded = make_policy(self._config, self._stored["shapes"], policy)
        try:
            loaded.load_state_dict(kept["policy"])
        except RuntimeError as error:
            reason = " ".join(str(error).split())
            raise RunError(f"the stored weights do not fit the policy: {reason}") from error
        if for_alpha is not None:
            cap = cap_for(for_alpha, kept.get("tail_caps"))
            loaded.get_buffer("cap").fill_(cap)
        spaces = trained_spaces(self._config, self._stored["shapes"])
        attach_expectations(loaded, spaces, kept["statistics"])
        vars(loaded)["plays_sampled"] = not (last or self._stored["result"]["greedy"])
        vars(loaded)["trained_limits"] = self._config.limits
        return loaded

    def _takes_best(self, best: bool, last: bool) -> bool:
        if best and last:
            raise OptionError("give --best or --last, not both")
        return best or (self._stored["result"]["best"] and not last)

    def sampler(
        self,
        *,
        env: EnvSource | None = None,
        policy: nn.Module | None = None,
        threads: int | None = None,
        env_kwargs: Mapping[str, Any] | None = None,
        best: bool = False,
        last: bool = False,
        conditions: Mapping[str, Any] | str | None = None,
        for_alpha: float | None = None,
        scenarios: Any = None,
    ) -> EpisodeSampler:
        """A sampler of the trained policy, in the run's environment or in `env`.

        The run's own keywords go to a class or function that takes them, unless a `partial` has
        set them. `env_kwargs` replaces any of them, and `conditions` any of the run's.
        It draws from the run's training scenarios, unless it is given a part's name or others.
        """
        loaded = self.load_policy(policy, best=best, last=last, for_alpha=for_alpha)
        envs = self.environments(env, env_kwargs, conditions, scenarios)
        limit = self._config.max_steps
        return EpisodeSampler(envs, loaded, available_threads(threads), max_steps=limit)

    def environments(
        self,
        env: EnvSource | None,
        env_kwargs: Mapping[str, Any] | None,
        conditions: Any,
        scenarios: Any,
    ) -> Environments:
        """Internal: where `sampler` plays, given these of its options."""
        setting = self.setting(env, env_kwargs, conditions)
        config = replace(self._config, conditions=setting["conditions"] or None)
        source = self._env if env is None else env
        chosen = self.chosen_scenarios(scenarios)
        envs = make_environments(
            config, source, setting["env_kwargs"], self.directory, None, chosen
        )
        if env is None:  # Training has seen these, though a careful policy may never meet them.
            envs.costs.note(self._own_costs)
        return envs

    def plain_scenarios(self, given: Any) -> Any:
        """Internal: in a form that can be read again. A file's are read as the run's own kind."""
        return plain_scenarios(given, self._config)

    def chosen_scenarios(self, given: Any) -> Scenarios | None:
        """Internal: those that `sampler` has, given this as its option."""
        return chosen_scenarios(self._scenarios, self.plain_scenarios(given))

    def setting(
        self, env: EnvSource | None, env_kwargs: Mapping[str, Any] | None, conditions: Any
    ) -> dict[str, dict[str, Any]]:
        """Internal: the `env_kwargs` and `conditions` that the environment gets, given these."""
        own = stored_kwargs(self._config) if env is None else kwargs_for(self._config, env)
        own |= {name: value for name, value in self._kwargs.items() if name in own}
        return {
            "env_kwargs": own | dict(env_kwargs or {}),
            "conditions": (self._config.conditions or {}) | (plain_conditions(conditions) or {}),
        }

    def evaluate(
        self,
        episodes: int | None = None,
        alpha: float | None = None,
        *,
        seed: int = 0,
        greedy: bool | None = None,
        env: EnvSource | None = None,
        policy: nn.Module | None = None,
        threads: int | None = None,
        env_kwargs: Mapping[str, Any] | None = None,
        best: bool = False,
        last: bool = False,
        conditions: Mapping[str, Any] | str | None = None,
        importance_sampling: bool | None = None,
        for_alpha: float | None = None,
        scenarios: Any = None,
        costs: Sequence[str] | None = None,
        limits: Mapping[str, Any] | None = None,
    ) -> Evaluation:
        """Judge the policy on episodes that training never saw, whatever the seed.

        `greedy`, `episodes`, `alpha` and `importance_sampling` default to those of the result's
        closing evaluation, with at least enough episodes for an interval.
        With `for_alpha`, a frontier's policy plays for that
        tail, and `alpha` defaults to it.

        A run with scenarios plays each of its test scenarios once. `scenarios` gives others, or
        names its "validation" or "training" part. `costs` and `limits` add to the run's own.
        """
        where = {"env": env, "env_kwargs": env_kwargs, "conditions": conditions, "threads": threads}
        where["scenarios"] = self.plain_scenarios(scenarios)
        played = self.playing_with(**checked_options({"costs": costs, "limits": limits}))
        candidate = played.candidate(
            policy=policy, best=best, last=last, for_alpha=for_alpha, **where
        )
        return candidate.evaluate(
            episodes, alpha, seed=seed, greedy=greedy, importance_sampling=importance_sampling
        )

    def candidate(
        self,
        *,
        best: bool = False,
        last: bool = False,
        for_alpha: float | None = None,
        **where: Any,
    ) -> Candidate:
        """Internal: the policy, to be evaluated. The options are those of `sampler`."""
        if for_alpha is not None:
            cap_for(for_alpha, self._stored.get("tail_caps"))  # So that an error names it.
        config, played = self._config, (self.summary or {}).get("result", {}).get("episodes", 0)
        weighted = config.weighs_evaluations
        episodes = config.final_episodes or fewest_episodes(
            "final", config.thinnest_tail, weighted=weighted
        )
        exact = config.final_episodes and not config.final_steps
        return Candidate(
            partial(self.sampler, best=best, last=last, for_alpha=for_alpha, **where),
            for_alpha or config.alpha,
            episodes if exact else max(episodes, played),
            weighted,
            self._takes_best(best, last),
            self._seeded_by_block,
        )

    def episode_in(self, scenario: Any, **options: Any) -> tuple[str, Any]:
        """Internal: the id of a scenario's episode, and the `scenarios` to replay it with."""
        given, own = self.plain_scenarios(options.get("scenarios")), self._scenarios
        if given is None and own and (position := own.position_of(scenario)) is not None:
            parts = (name for name, part in own.parts.items() if position in part)
            given = next(parts, [own.values[position]])
        elif given is None:
            known = " nor one of the run's scenarios" * bool(own)
            raise OptionError(
                f"{scenario_text(scenario)!r} is not an episode's id{known}: "
                "`evaluate --worst 5` lists some"
            )
        with unwarned():  # A proposal is fitted to a tail. Plain episodes need none.
            alpha = None if self._config.weighs_evaluations else 1
            return self.evaluate(None, alpha, **options | {"scenarios": given}).id_of(
                scenario
            ), given

    def replay(self, id: Any, **options: Any) -> Replay:
        """Play an episode that `Evaluation.worst` listed, by its id or by its scenario.

        The options are those of `sampler`.
        """
        options["scenarios"] = self.plain_scenarios(options.get("scenarios"))
        if not is_id(id):
            id, options["scenarios"] = self.episode_in(id, **options)
        episode = episode_id(id)
        options |= {"best": episode.batch.best, "last": not episode.batch.best}
        with self.sampler(**options) as sampler:
            played = replay(sampler, episode)
        warn_unless_repeated(played)
        return played

    def export(
        self, path: str | os.PathLike[str], *, greedy: bool | None = None, **options: Any
    ) -> dict[str, Tensor]:
        """Write the result as a `.onnx` or `.pt2` file, and give an example of its inputs.

        The file samples its actions if the result does, unless `greedy` says otherwise. It is
        written only once it has acted as the policy does in a few episodes. The other options are
        those of `sampler`.
        """
        with self.sampler(**options) as sampler:
            play = "greedy" if plays_greedily(sampler.policy, greedy) else "sampled"
            about: dict[str, Any] = {"play": play, "objective": self._config.objective}
            about |= {"alpha": options.get("for_alpha") or self._config.alpha}
            about |= {"limits": self._config.limits} if self._config.limits else {}
            about |= {} if self._config.bound is None else {"bound": self._config.bound}
            about["figures"] = self._closing_figures(play, options)
            return export(sampler, self._config.max_steps, Path(os.path.expanduser(path)), about)

    def _closing_figures(self, play: str, options: dict[str, Any]) -> dict[str, Any] | None:
        """Those of the policy that `sampler` gives for these options, if the summary has them."""
        summary, best = (
            self.summary or {},
            self._takes_best(options.get("best", False), options.get("last", False)),
        )
        is_result = (
            best == self._stored["result"]["best"] and summary.get("result", {}).get("play") == play
        )
        if (alpha := options.get("for_alpha")) is not None:
            points = summary.get("frontier", []) * is_result
            return next((each["own_tail"] for each in points if each["for_alpha"] == alpha), None)
        if is_result:
            return {
                k: v for k, v in summary["result"].items() if k not in ("play", "iteration", "last")
            }
        return summary.get("best", {}).get(play) if best else summary.get(play)


def episode_id(text: str) -> EpisodeId:
    try:
        episode = EpisodeId.parse(text)
    except ValueError as error:
        raise OptionError(str(error)) from None
    checked_options({"final_episodes": episode.batch.episodes})
    return episode


def load_policy(
    run_dir: str | os.PathLike[str],
    policy: nn.Module | None = None,
    *,
    best: bool = False,
    last: bool = False,
    for_alpha: float | None = None,
) -> nn.Module:
    """A run's result. If it was your own module, pass one of the same shape to fill."""
    return Run(run_dir).load_policy(policy, best=best, last=last, for_alpha=for_alpha)
