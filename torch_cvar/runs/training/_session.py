"""Everything that a run holds in memory, and its checkpoint."""

import copy
import math
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from torch_cvar._errors import OptionError
from torch_cvar.algorithms import (
    LearnerParts,
    Purpose,
    Ranks,
    Report,
    check_copies,
    seed_for,
    setup_of,
)
from torch_cvar.environments import (
    PATIENCE,
    Environments,
    EnvSource,
    Scenarios,
    Statistics,
    StepMeter,
    seeded,
)
from torch_cvar.policies import (
    CONTEXT_SIZE,
    LinearSoftmaxPolicy,
    MLPSoftmaxPolicy,
    memory_of,
    own_bounds,
    with_memory,
    with_more_limits,
)
from torch_cvar.policies.outside import plays_alone
from torch_cvar.rollouts import EpisodeSampler, check_episodes_end
from torch_cvar.runs._commands import resume_command
from torch_cvar.runs._config import Config
from torch_cvar.runs._errors import RunError
from torch_cvar.runs._folder import check_imitated, read_config, read_policy
from torch_cvar.runs._keywords import is_unstored
from torch_cvar.runs._models import action_bounds, describe, layout_of, make_policy, trained_spaces
from torch_cvar.runs._seeds import seed_folder
from torch_cvar.runs._sources import CUSTOM, make_environments, stored_kwargs
from torch_cvar.runs._split import Split, check_unseen, new_split, scenarios_of
from torch_cvar.runs.training._contenders import Contender, ranked, worth_keeping
from torch_cvar.runs.training._history import History
from torch_cvar.runs.training._presets import RULE_FROM_PYTHON

_LENGTH_MEMORY = 0.8  # For each iteration, in the average length of training's episodes.
_OVERLAP_SHARE = 0.05  # Of training's steps, to measure how far scenarios overlap.
_LAST_GREEDY = {"best": False, "greedy": True}
_USUAL_LENGTH = 1000  # Until an episode has ended, where no limit is declared.


class Launch(NamedTuple):
    """What a run is given anew by each process, and does not store."""

    env: EnvSource | None  # Unless it is left to the stored name.
    kwargs: dict[str, Any]  # Those of the environment's that cannot be stored.
    module: nn.Module | None
    threads: int
    device: torch.device
    folder: Path | None  # Of the run that the environment's name was read from.


class Session:
    """
    Attributes:
        sampler: Plays the policy in evaluations.
        kept: Snapshots that may become the result, each with the figures of its `plays`.
        best: The result once that is chosen, and until then the best of those.
        result: Whether the result is the `best` policy or the last, and whether it is `greedy`.
        untrained: The policy before training, which after imitation is the imitation.
        baseline: The closing episodes of the rule or the run of `init_from`.
        split, scenarios: How any scenarios are divided, and those with their parts.
        usage: Counts of steps and episodes, by which the evaluations are sized.
    """

    def __init__(
        self,
        config: Config,
        launch: Launch,
        stored: dict[str, Any] | None,
        ranks: Ranks,
        cleanup: ExitStack,
    ) -> None:
        self.config, self.ranks, self._launch, self._cleanup = config, ranks, launch, cleanup
        self.iteration = self.env_steps = self._restoring_steps = 0
        self.seconds = 0.0
        self.history, self._statistics = History(), Statistics()
        self.kept: list[dict[str, Any]] = []
        self.best: dict[str, Any] | None = None
        self.baseline: dict[str, Any] | None = None
        self.untrained: dict[str, Any] | None
        self.episodes: int | None = 0
        self.result, self._logs_steps = _LAST_GREEDY, True
        trained = read_policy(config.starting_run) if config.starting_run and not stored else None
        with StepMeter() as checks:
            self.split = (
                stored["split"] if stored else ranks.from_first(partial(self._new_split, trained))
            )
            self.scenarios = scenarios_of(config, self.split)
            self._build((stored or trained or {}).get("shapes"), resuming=bool(stored))
        self.usage: dict[str, float] = {"checks": checks.steps}
        if stored:
            self._restore(stored)
        elif trained:
            self._start_from(trained)
        else:
            self.untrained = self.snapshot()
        self.commit()

    @property
    def awaits_imitation(self) -> bool:
        return self.config.imitates and "imitation" not in self.usage

    @property
    def has_begun(self) -> bool:
        """Whether any imitation and the evaluation of the baseline are done."""
        return not self.config.init_from or self.baseline is not None or self.iteration > 0

    @property
    def mean_length(self) -> float:
        """Of training's latest episodes."""
        limit = self.config.max_steps or self.sampler.envs.time_limit
        steps, episodes = (self.usage.get(f"recent_{name}", 0) for name in ("steps", "episodes"))
        return (
            min(steps / episodes, limit or math.inf) if episodes > 0.5 else limit or _USUAL_LENGTH
        )

    @property
    def log_step(self) -> int:
        """TensorBoard's x axis. A log that began with iterations goes on with them."""
        return self.env_steps if self._logs_steps else self.iteration

    @property
    def progress(self) -> float:
        """How much is done of the run after its lead-in."""
        config = self.config
        by_count = (self.iteration - config.lead_in) / config.iterations if config.iterations else 0
        return min(1, max(by_count, self.env_steps / (config.max_env_steps or torch.inf), 0))

    @property
    def finished(self) -> bool:
        config = self.config
        if config.iterations is not None and self.iteration >= config.lead_in + config.iterations:
            return True
        left = (config.max_env_steps or torch.inf) - self.env_steps
        last_batch = self.env_steps - (
            self.history.last("speed/env_steps", 1) or self.usage.get("imitation", 0)
        )
        return left < self.learner.steps_needed(int(last_batch))

    @property
    def from_python(self) -> bool:
        """Whether only Python can resume the run."""
        unstored = any(map(is_unstored, self.config.env_kwargs.values()))
        return unstored or CUSTOM in (self.config.env, self.config.policy)

    def resume_command(self, directory: Path, **changes: int) -> str:
        rule = self.config.init_from if self.config.imitates and not self.has_begun else None
        if not self.from_python and rule != RULE_FROM_PYTHON:
            if directory == seed_folder(directory.parent, self.config.seed):
                directory = directory.parent  # Its seeds should stay alike.
            again = {"init_from": rule} if rule else {}
            return resume_command(directory, self._launch.env, **again, **changes)
        more = "".join(f", {name}={value}" for name, value in changes.items())
        more += ", init_from=..." * bool(rule)
        return f"train(..., run_dir={str(directory)!r}, resume=True{more})"

    def weights(self) -> dict[str, float]:
        """A feature policy's linear weights, by name."""
        if not isinstance(self.policy, LinearSoftmaxPolicy | MLPSoftmaxPolicy):
            return {}
        names = self._names or [f"feature_{index}" for index in range(len(self.policy.theta))]
        return dict(zip(names, self.policy.theta.tolist(), strict=True))

    def count(self, report: Report, seconds: float) -> None:
        """Take note of an iteration."""
        self.iteration += 1
        self.env_steps += report.env_steps
        self.seconds += seconds
        if self.episodes is not None:
            self.episodes += len(report.returns)
        for name, count in (
            ("recent_steps", report.env_steps),
            ("recent_episodes", len(report.returns)),
        ):
            self.usage[name] = _LENGTH_MEMORY * self.usage.get(name, 0) + count
        self.result = _LAST_GREEDY
        if self._envs.costs and not self.usage.get("costs_seen"):
            costs = self._envs.costs
            costs.note(chain(*self.ranks.all_of({*costs.names} - {*costs.unseen})))
            self._envs.check_costs(patient=self.env_steps < PATIENCE and self.progress < 1)
            self.usage["costs_seen"] = not costs.unseen

    def keep(self, snapshot: dict[str, Any]) -> None:
        self.kept = worth_keeping([*self.kept, snapshot], self.config.bound)
        self.best = best.stored() if (best := self.best_so_far()) else None

    def best_so_far(self) -> Contender | None:
        """By the evaluations during training."""
        return next(iter(ranked(self.kept, self.config.bound)), None)

    def commit(self) -> None:
        """Mark the end of an iteration, which a checkpoint can hold whatever happens next."""
        self.committed: dict[str, Any] = self.snapshot() | {
            "env_steps": self.env_steps,
            "seconds": self.seconds,
            "shapes": self._shapes,
            "split": self.split,
            "learner": self.learner.state_dict(),
            "kept": self.kept,
            "best": self.best,
            "result": self.result,
            "untrained": self.untrained,
            "baseline": self.baseline,
            "usage": dict(self.usage),
            "episodes": self.episodes,
            "logs_steps": self._logs_steps,
        }

    def commit_result(self, best: dict[str, Any] | None, *, is_last: bool, greedy: bool) -> None:
        self.best, self.result = best, {"best": not is_last, "greedy": greedy}
        self.committed = self.committed | {"best": self.best, "result": self.result}
        if best is not None and not is_last:
            self._take(best)  # The user may hold the module, or the wrappers with the statistics.

    def checkpoint(self) -> dict[str, Any]:
        return self.committed | {"history": self.history.until(self.committed["iteration"])}

    def snapshot(self) -> dict[str, Any]:
        """All that it takes to play the policy as it is now."""
        weights = self.policy.state_dict()
        for name, value in weights.items():  # A deep copy of a tensor takes ten times as long.
            weights[name] = value.clone() if torch.is_tensor(value) else copy.deepcopy(value)
        return {
            "iteration": self.iteration,
            "policy": weights,
            "statistics": self._statistics.state_dict(),
            "tail_caps": self.learner.tail_caps(),
        }

    @contextmanager
    def playing(self, contender: Contender) -> Iterator[None]:
        """Within it, the policy is the contender, and the environments are free for evaluation."""
        self._restoring_steps += self.learner.release_environments()
        current = self.snapshot()
        try:
            self._take(contender.stored())
            with self._statistics.frozen():
                yield
        finally:
            self._take(current)

    def take_restoring_steps(self) -> int:
        """Those that training must repeat, for the evaluations since the last call."""
        steps, self._restoring_steps = self._restoring_steps, 0
        return self.ranks.total(steps)

    def sampler_for(self, policy: nn.Module, *, single: bool) -> EpisodeSampler:
        """With copies of its own. `single` rules out a native vector environment."""
        config = replace(self.config, vectorization="sync") if single else self.config
        own = policy is self.policy
        envs = self._environments(config, self._statistics if own else None, self.scenarios)
        sampler = EpisodeSampler(
            envs, policy, self._launch.threads, max_steps=config.max_steps, compiled=own
        )
        if not plays_alone(policy):
            check_copies(config, sampler, self.ranks)
        return sampler

    def start_from_imitation(
        self, steps: int, length: float | None, imitation: dict[str, Any], weights: dict[str, Any]
    ) -> None:
        """`weights` are those that training goes on from."""
        self.policy.load_state_dict(weights)
        self.untrained, self.env_steps = imitation, steps
        self.usage |= {"imitation": steps} | (
            {"recent_steps": length, "recent_episodes": 1} if length else {}
        )
        self.learner.start_from_trained(steps)

    def _build(self, shapes: dict[str, Any] | None, *, resuming: bool) -> None:
        """`shapes` are those of a policy that was trained before."""
        config, launch = self.config, self._launch
        more_envs = partial(self._environments, config, self._statistics, self.scenarios)
        self._envs = envs = more_envs()
        self._shapes = (
            self._adapted(shapes, envs, new_bounds=not resuming)
            if shapes
            else describe(envs, config)
        )
        if not resuming:
            check_episodes_end(envs, config.max_steps)
            envs.check_costs(patient=True)
        self._names = getattr(getattr(envs.first.unwrapped, "rules", None), "feature_names", ())
        with seeded(seed_for(config.seed, Purpose.WEIGHTS)):
            self.policy = make_policy(config, self._shapes, launch.module).to(launch.device)
        self.policy.load_state_dict(self.ranks.from_first(self.policy.state_dict))
        parts = LearnerParts(
            self.policy, bool(config.init_from), envs, more_envs, self._sampler_of, self.ranks
        )
        self.learner, self.sampler = setup_of(config.algorithm).make_learner(config, parts)

    def _new_split(self, trained: dict[str, Any] | None) -> Split | None:
        def measure(tried: Scenarios, harmless: int) -> int:
            with closing(self._environments(self.config, Statistics(), tried)) as envs:
                return envs.overlap_of_scenarios(_OVERLAP_SHARE * self.config.most_steps, harmless)

        if trained and (folder := self.config.starting_run):
            own, earlier = ((x.scenarios, x.overlap) for x in (self.config, read_config(folder)))
            if own == earlier:
                return trained["split"]
        return new_split(self.config, measure)

    def _environments(
        self, config: Config, statistics: Statistics | None, scenarios: Scenarios | None
    ) -> Environments:
        launch, kwargs = self._launch, stored_kwargs(config) | self._launch.kwargs
        envs = make_environments(config, launch.env, kwargs, launch.folder, statistics, scenarios)
        self._cleanup.callback(envs.close)
        return envs

    def _adapted(
        self, shapes: dict[str, Any], envs: Environments, *, new_bounds: bool
    ) -> dict[str, Any]:
        """A trained policy's shapes, once the environment is known to suit them."""
        spaces = trained_spaces(self.config, shapes)
        if new_bounds:
            spaces, shapes = spaces._replace(action_bounds=None), shapes | action_bounds(envs)
        spaces.check(envs.encoder, envs.actions)
        return shapes | {"layout": layout_of(envs), "costs": list(self.config.limits or ())}

    def _sampler_of(self, envs: Environments, policy: nn.Module) -> EpisodeSampler:
        trained_spaces(self.config, self._shapes).check(envs.encoder, envs.actions)
        return EpisodeSampler(envs, policy, self._launch.threads, max_steps=self.config.max_steps)

    def _take(self, kept: dict[str, Any]) -> None:
        self.policy.load_state_dict(kept["policy"])
        if kept["statistics"] is not None:
            self._statistics.load_state_dict(kept["statistics"])

    def _start_from(self, checkpoint: dict[str, Any]) -> None:
        folder = Path(self.config.init_from or "")
        check_imitated(folder, earlier := read_config(folder), checkpoint)
        if self.scenarios:
            check_unseen(self.scenarios, scenarios_of(earlier, checkpoint["split"]))
        kept = checkpoint["best"] if checkpoint["result"]["best"] else checkpoint
        if (memory := memory_of(self.policy)) and not earlier.memory:
            if memory.images:
                raise OptionError("--memory cannot be added to a policy of images: start a new run")
            kept = kept | {"policy": with_memory(kept["policy"], self.policy, memory)}
        if (known := len(checkpoint["shapes"]["costs"])) < len(self._shapes["costs"]):
            after = CONTEXT_SIZE + 2 * self.config.budget_waves
            kept = kept | {"policy": with_more_limits(kept["policy"], known, self.policy, after)}
        try:
            with own_bounds(self.policy):
                self._take(kept)
        except RuntimeError as error:
            reason = " ".join(str(error).split())
            raise OptionError(f"the policy of --init-from does not fit: {reason}") from error
        self.learner.start_from_trained(0)
        self.untrained = self.snapshot() | {"greedy": checkpoint["result"]["greedy"]}
        if self.config.iterations != 0:
            self.learner.restore_exploration()

    def _restore(self, checkpoint: dict[str, Any]) -> None:
        try:
            self._take(checkpoint)
            if checkpoint["learner"] is None:
                if checkpoint["iteration"]:
                    self.learner.start_from_trained(checkpoint["env_steps"])
            else:
                self.learner.load_state_dict(checkpoint["learner"])
        except (KeyError, RuntimeError, ValueError) as error:
            reason = " ".join(str(error).split())
            raise RunError(f"the checkpoint does not fit the configuration: {reason}") from error
        self.iteration, self.env_steps = checkpoint["iteration"], checkpoint["env_steps"]
        self.seconds, self.history = checkpoint["seconds"], History(checkpoint["history"])
        self.kept, self.best, self.result = (checkpoint[key] for key in ("kept", "best", "result"))
        self.untrained, self.baseline = checkpoint["untrained"], checkpoint["baseline"]
        self.usage, self.episodes = dict(checkpoint["usage"]), checkpoint["episodes"]
        self._logs_steps = checkpoint["logs_steps"]
