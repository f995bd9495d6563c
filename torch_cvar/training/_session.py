"""Everything that a run holds in memory, and its checkpoint."""

from collections import defaultdict
from contextlib import ExitStack
from typing import Any

import torch
from torch import nn

from torch_cvar.algorithms import Learner, Purpose, Ranks, seed_for
from torch_cvar.evaluation import Evaluation
from torch_cvar.interface import EnvSource
from torch_cvar.policies import LinearSoftmaxPolicy, MLPSoftmaxPolicy
from torch_cvar.runs import Config, OptionError, RunError, describe, make_policy, make_sampler
from torch_cvar.sampling import EpisodeSampler, seeded
from torch_cvar.training._capped_ppo import CappedPPO
from torch_cvar.training._learners import gcvar

_BUDGET_MARGIN = 1.05  # The next batch may be a little longer than the last.


class Session:
    def __init__(
        self,
        config: Config,
        env: EnvSource | None,
        custom: nn.Module | None,
        threads: int,
        device: torch.device,
        ranks: Ranks,
        cleanup: ExitStack,
    ) -> None:
        self.config, self.ranks = config, ranks
        self.iteration = self.env_steps = 0
        self.seconds = 0.0
        self.history: dict[str, list[tuple[int, float]]] = defaultdict(list)

        def sampler(policy: nn.Module, **changes: Any) -> EpisodeSampler:
            return cleanup.enter_context(make_sampler(config, env, policy, threads, **changes))

        with make_sampler(config, env, nn.Identity(), 1) as probe:
            self._shapes, native = describe(probe.envs), probe.envs.native
            rules = getattr(probe.envs.first.unwrapped, "rules", None)
        self._names = getattr(rules, "feature_names", ())
        with seeded(seed_for(config.seed, Purpose.WEIGHTS), torch.device("cpu")):
            self.policy = make_policy(config, self._shapes, custom).to(device)
            self.learner: Learner
            if config.algorithm == "capped-ppo":
                at_once = config.num_envs or (_native_copies(config, ranks) if native else None)
                self._sampler = sampler(self.policy, num_envs=at_once)
                self.learner = CappedPPO(config, self._sampler, ranks)
            else:
                if custom is None and device.type == "cpu":
                    self.policy.double()  # So that the order of a sum over ranks changes no game.
                self._sampler = linear = sampler(self.policy)
                if isinstance(self.policy, MLPSoftmaxPolicy) and custom is None:
                    linear = sampler(self.policy.linear_part())
                self.learner = gcvar(config, self._sampler, linear, ranks)
        if config.importance_sampling:
            try:
                self._sampler.sample(1, 0, tilt=0.0)
            except ValueError as error:
                raise OptionError(f"--importance-sampling cannot work: {error}") from error
        self.policy.load_state_dict(ranks.from_first(self.policy.state_dict))

    @property
    def lead_in(self) -> int:
        return self.config.warm_start + self.config.linear_iterations

    @property
    def progress(self) -> float:
        """How much is done of the run after its lead-in."""
        config = self.config
        by_count = (self.iteration - self.lead_in) / config.iterations if config.iterations else 0
        return min(1, max(by_count, self.env_steps / (config.max_env_steps or torch.inf), 0))

    @property
    def finished(self) -> bool:
        config, totals = self.config, self.history["speed/env_steps"][-2:]
        if config.iterations is not None and self.iteration >= self.lead_in + config.iterations:
            return True
        last_batch = self.env_steps - (totals[0][1] if len(totals) > 1 else 0)
        return self.env_steps + _BUDGET_MARGIN * last_batch > (config.max_env_steps or torch.inf)

    def weights(self) -> dict[str, float]:
        """A feature policy's linear weights, by name."""
        if not isinstance(self.policy, LinearSoftmaxPolicy | MLPSoftmaxPolicy):
            return {}
        names = self._names or [f"feature_{index}" for index in range(len(self.policy.theta))]
        return dict(zip(names, self.policy.theta.tolist(), strict=True))

    @torch.no_grad()
    def evaluate(self, episodes: int, seed: int, *, greedy: bool = False) -> Evaluation:
        played = self._sampler.sample(episodes, seed, greedy=greedy, shard=self.ranks.shard)
        return Evaluation.of(self.ranks.joined(played.returns), self.config.alpha)

    def checkpoint(self) -> dict[str, Any]:
        series = {name: points for name, points in self.history.items() if points}
        return {
            "iteration": self.iteration,
            "env_steps": self.env_steps,
            "seconds": self.seconds,
            "shapes": self._shapes,
            "policy": self.policy.state_dict(),
            "learner": self.learner.state_dict(),
            "history": {
                k: torch.tensor(points, dtype=torch.float64) for k, points in series.items()
            },
        }

    def restore(self, checkpoint: dict[str, Any]) -> None:
        try:
            self.policy.load_state_dict(checkpoint["policy"])
            self.learner.load_state_dict(checkpoint["learner"])
        except (KeyError, RuntimeError, ValueError) as error:
            reason = " ".join(str(error).split())
            raise RunError(f"the checkpoint does not fit the configuration: {reason}") from error
        self.iteration, self.env_steps = checkpoint["iteration"], checkpoint["env_steps"]
        self.seconds = checkpoint["seconds"]
        for name, points in checkpoint["history"].items():
            self.history[name] = [(int(step), value) for step, value in points.tolist()]


def _native_copies(config: Config, ranks: Ranks) -> int:
    """Native copies cost next to nothing, so a rank plays its whole share of a batch at once."""
    return max(config.episodes, 1000) if ranks.size == 1 else -(-config.episodes // ranks.size)
