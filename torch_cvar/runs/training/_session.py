"""Everything that a run holds in memory, and its checkpoint."""

import copy
import math
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from torch_cvar._errors import OptionError
from torch_cvar.algorithms import LearnerParts, Purpose, Ranks, seed_for, setup_of
from torch_cvar.environments import Environments, EnvSource, Statistics, seeded
from torch_cvar.evaluation import ENOUGH, BatchId, Evaluation, episodes_within, evaluate_episodes
from torch_cvar.policies import LinearSoftmaxPolicy, MLPSoftmaxPolicy, own_bounds
from torch_cvar.risk import unwarned
from torch_cvar.rollouts import EpisodeSampler, check_episodes_end
from torch_cvar.runs._commands import resume_command
from torch_cvar.runs._config import Config
from torch_cvar.runs._errors import RunError
from torch_cvar.runs._folder import read_policy
from torch_cvar.runs._frontier import cap_for, shown_alphas
from torch_cvar.runs._keywords import is_unstored
from torch_cvar.runs._models import action_bounds, describe, layout_of, make_policy, trained_spaces
from torch_cvar.runs._seeds import seed_folder
from torch_cvar.runs._sources import CUSTOM, make_environments, stored_kwargs
from torch_cvar.runs._tags import evaluation_tags
from torch_cvar.runs.training._best import better_of
from torch_cvar.runs.training._history import History

_MOST_EPISODES = 200_000  # That an evaluation's steps can buy.
_MOST_WEIGHTED = 4  # Times the fewest. Weighted episodes are slow to draw, and a few go far.
_UNTRAINED_SHARE = 0.25  # Of the last policy's steps, for the untrained one's evaluation.


class Launch(NamedTuple):
    """What a run is given anew by each process, and does not store."""

    env: EnvSource | None  # Unless it is left to the stored name.
    kwargs: dict[str, Any]  # Those of the environment's that cannot be stored.
    module: nn.Module | None
    threads: int
    device: torch.device
    folder: Path | None  # Of the run that the environment's name was read from.


class Session:
    def __init__(
        self,
        config: Config,
        launch: Launch,
        stored: dict[str, Any] | None,
        ranks: Ranks,
        cleanup: ExitStack,
    ) -> None:
        self.config, self.ranks, self._launch, self._cleanup = config, ranks, launch, cleanup
        self.iteration = self.env_steps = 0
        self.seconds = 0.0
        self.history, self._statistics = History(), Statistics()
        self.best: dict[str, Any] | None = None
        self.untrained_error: Exception | None = None  # What kept the first policy from playing.
        envs = self._environments()
        trained = stored or (config.init_from and read_policy(Path(config.init_from)))
        if trained:
            self._shapes = self._adapted(trained["shapes"], envs, new_bounds=not stored)
        else:
            self._shapes = describe(envs, config)
        if not stored:
            check_episodes_end(envs, config.max_steps)
        self._names = getattr(getattr(envs.first.unwrapped, "rules", None), "feature_names", ())
        with seeded(seed_for(config.seed, Purpose.WEIGHTS)):
            self.policy = make_policy(config, self._shapes, launch.module).to(launch.device)
        self.policy.load_state_dict(ranks.from_first(self.policy.state_dict))
        parts = LearnerParts(
            self.policy, bool(config.init_from), envs, self._environments, self._sampler_of, ranks
        )
        self.learner, self._sampler = setup_of(config.algorithm).make_learner(config, parts)
        if stored:
            self._restore(stored)
        elif trained:
            self._start_from(trained)
        self._untrained = stored["untrained"] if stored else self._snapshot()
        self.episodes: int | None = stored["episodes"] if stored else 0
        self._logs_steps: bool = stored["logs_steps"] if stored else True
        self.commit()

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
        last_batch = self.env_steps - (self.history.last("speed/env_steps", 1) or 0)
        return left < self.learner.steps_needed(int(last_batch))

    @property
    def from_python(self) -> bool:
        """Whether only Python can resume the run."""
        unstored = any(map(is_unstored, self.config.env_kwargs.values()))
        return unstored or CUSTOM in (self.config.env, self.config.policy)

    def resume_command(self, directory: Path, **changes: int) -> str:
        if not self.from_python:
            if directory == seed_folder(directory.parent, self.config.seed):
                directory = directory.parent  # Its seeds should stay alike.
            return resume_command(directory, self._launch.env, **changes)
        more = "".join(f", {name}={value}" for name, value in changes.items())
        return f"train(..., run_dir={str(directory)!r}, resume=True{more})"

    def weights(self) -> dict[str, float]:
        """A feature policy's linear weights, by name."""
        if not isinstance(self.policy, LinearSoftmaxPolicy | MLPSoftmaxPolicy):
            return {}
        names = self._names or [f"feature_{index}" for index in range(len(self.policy.theta))]
        return dict(zip(names, self.policy.theta.tolist(), strict=True))

    def evaluate(self, episodes: int, seed: int, *, greedy: bool = False) -> Evaluation:
        alpha = self.config.alpha
        tail = alpha if self.config.weighs_evaluations else None
        batch = BatchId(seed, episodes, greedy, tail=tail)
        with self._evaluating():
            return evaluate_episodes(
                self._sampler, alpha, batch, self.ranks.shard, self.ranks.joined
            )

    def validate(self) -> dict[str, Evaluation]:
        """Greedy and sampled play on episodes that training never sees. The best policy is kept."""
        seed = self.learner.validation_seed(self.iteration)
        sampled = self.evaluate(self._periodic_count("sampled"), seed)
        self.best = better_of(self.best, self.config, sampled, self.iteration, self._snapshot)
        with unwarned():  # The closing evaluation warns of the policy that matters.
            greedy = self.evaluate(self._periodic_count("greedy"), seed, greedy=True)
        return {"greedy": greedy, "sampled": sampled}

    def closing_results(self) -> dict[str, Evaluation]:
        """Greedy and sampled play, and the greedy play of the best policy and the untrained one.

        Those two are left out where they are the last policy. The untrained one plays the first of
        the others' episodes.
        """
        seed, sizes = seed_for(self.config.seed, Purpose.FINAL), self.config
        count = self._count(sizes.final_episodes, sizes.final_steps, False, True)
        results = {"sampled": self.evaluate(count, seed)}
        results["greedy"] = self.evaluate(count, seed, greedy=True)
        try:
            if self.best is not None and self.best["iteration"] != self.iteration:
                self._take(self.best)
                results["best"] = self.evaluate(count, seed, greedy=True)
            if self._untrained is not None and self.iteration:
                self._take(self._untrained)
                results |= self._untrained_result(results["greedy"], seed)
        finally:
            self._take(self._committed)
        return results

    def frontier_results(self, greedy: Evaluation) -> dict[float, Evaluation]:
        """Greedy play for each of a few tails, on the episodes of the closing evaluation."""
        if (tail_caps := self.learner.tail_caps()) is None:
            return {}
        results, seed = {self.config.alpha: greedy}, seed_for(self.config.seed, Purpose.FINAL)
        try:
            for alpha in shown_alphas(self.config.alpha)[1:]:
                self.policy.get_buffer("cap").fill_(cap_for(alpha, tail_caps))
                results[alpha] = self.evaluate(greedy.episodes, seed, greedy=True)
        finally:
            self._take(self._committed)
        return results

    def commit(self) -> None:
        """Mark the end of an iteration, which a checkpoint can hold whatever happens next."""
        self._committed: dict[str, Any] = self._snapshot() | {
            "iteration": self.iteration,
            "env_steps": self.env_steps,
            "seconds": self.seconds,
            "shapes": self._shapes,
            "learner": self.learner.state_dict(),
            "best": self.best,
            "untrained": self._untrained,
            "episodes": self.episodes,
            "logs_steps": self._logs_steps,
        }

    def checkpoint(self) -> dict[str, Any]:
        return self._committed | {"history": self.history.until(self._committed["iteration"])}

    def _snapshot(self) -> dict[str, Any]:
        """All that it takes to play the policy as it is now."""
        weights = self.policy.state_dict()
        for name, value in weights.items():  # A deep copy of a tensor takes ten times as long.
            weights[name] = value.clone() if torch.is_tensor(value) else copy.deepcopy(value)
        return {
            "policy": weights,
            "statistics": self._statistics.state_dict(),
            "tail_caps": self.learner.tail_caps(),
        }

    def _untrained_result(self, trained: Evaluation, seed: int) -> dict[str, Evaluation]:
        """It is only for comparison, so it must not cost much, nor fail a run that has trained."""
        count, errors = trained.episodes, (Exception,) * (self.ranks.size == 1)
        try:
            with unwarned():
                if trained.lengths is not None and not self.config.weighs_evaluations:
                    fewest = math.ceil(ENOUGH / self.config.alpha)
                    steps = int(_UNTRAINED_SHARE * trained.lengths.sum()) + 1
                    count = (
                        count if count <= fewest else min(count, self._count(fewest, steps, True))
                    )
                return {"untrained": self.evaluate(count, seed, greedy=True)}
        except errors as error:
            self.untrained_error = error
            return {}

    def _evaluating(self) -> AbstractContextManager[None]:
        self.learner.release_environments()
        return self._statistics.frozen()

    def _periodic_count(self, play: str) -> int:
        """Episodes that last time took up the whole budget are not measured again first."""
        fewest, steps = self.config.eval_episodes, self.config.eval_steps
        length = self.history.last(evaluation_tags(play, "length")[0]) or 0
        return fewest if fewest * length >= steps else self._count(fewest, steps, play == "greedy")

    def _count(self, fewest: int, steps: int, *greedy: bool) -> int:
        """How many episodes an evaluation plays."""
        if not steps:
            return fewest
        seed = seed_for(self.config.seed, Purpose.LENGTHS)
        with self._evaluating():
            counts = self.ranks.all_of(episodes_within(steps, self._sampler, seed, *greedy))
        most = _MOST_WEIGHTED * fewest if self.config.weighs_evaluations else _MOST_EPISODES
        return max(fewest, min(counts[0], most))

    def _environments(self) -> Environments:
        launch, kwargs = self._launch, stored_kwargs(self.config) | self._launch.kwargs
        envs = make_environments(self.config, launch.env, kwargs, launch.folder, self._statistics)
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
        return shapes | {"layout": layout_of(envs)}

    def _sampler_of(self, envs: Environments, policy: nn.Module) -> EpisodeSampler:
        trained_spaces(self.config, self._shapes).check(envs.encoder, envs.actions)
        return EpisodeSampler(envs, policy, self._launch.threads, max_steps=self.config.max_steps)

    def _take(self, kept: dict[str, Any]) -> None:
        self.policy.load_state_dict(kept["policy"])
        if kept["statistics"] is not None:
            self._statistics.load_state_dict(kept["statistics"])

    def _start_from(self, checkpoint: dict[str, Any]) -> None:
        try:
            with own_bounds(self.policy):
                self._take(checkpoint)
        except RuntimeError as error:
            reason = " ".join(str(error).split())
            raise OptionError(f"the policy of --init-from does not fit: {reason}") from error
        self.learner.start_from_trained(0)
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
        self.best = checkpoint["best"]
