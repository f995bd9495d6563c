"""The one sampler that users call."""

import pkgutil
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torch_cvar._costs import Cost, plain_costs
from torch_cvar.environments import (
    Environments,
    EnvSource,
    Scenarios,
    Vectorization,
    derived_seed,
    meet_expectations,
)
from torch_cvar.losses import RiskLoss
from torch_cvar.policies import LinearSoftmaxPolicy, MLPSoftmaxPolicy, costs_read_by, trainable
from torch_cvar.rollouts._cross_entropy import DrawnEpisodes, fitted_tilt
from torch_cvar.rollouts._episodes import Episodes
from torch_cvar.rollouts._gymnasium import GymnasiumPlayer
from torch_cvar.rollouts._least_variance import fit_proposal
from torch_cvar.rollouts._request import Player, Request, whole_number

_ROUNDS, _PILOT = 4, 0xF17  # Of the cross-entropy method, and what sets their seeds apart.


class EpisodeSampler:
    """Plays exactly N whole, on-policy episodes.

    Args:
        env: A Gymnasium id (`module:Id` imports the module), `module:Class`, an environment or a
            vector environment, or a function that makes one.
        policy: A module from a batch of observations to logits or a `Distribution`. It runs in eval
            mode, and the sampler applies any action mask.
        threads: Threads for an environment's compiled kernel. They never change the episodes.
        env_kwargs: Keyword arguments for the id or the function.
        num_envs: How many episodes run at once outside the kernel.
        vectorization: "auto" uses an id's native vector environment if it has one, "sync" steps
            copies in turn, and "async" runs them in subprocesses.
        max_steps: Cut episodes here. Without it they are played to their end, and one that passes
            100,000 steps is an error.
        compiled: Whether episodes may run in the environment's own kernel, if it has one that
            fits the policy.
        conditions: Distributions by name. Each episode's draws are the options of its `reset`.
        scenarios: Recorded data in time order. Each episode draws one for `options["scenario"]`.
        costs: Keys of each step's info, whose sums over each episode become its `costs`.

    >>> from torch_cvar import CategoricalPolicy
    >>> episodes = EpisodeSampler("CartPole-v1", CategoricalPolicy(4, 2)).sample(10, seed=0)
    >>> episodes.returns.shape, episodes.log_probs.requires_grad
    (torch.Size([10]), True)
    """

    def __init__(
        self,
        env: EnvSource | Environments,
        policy: nn.Module,
        threads: int = 1,
        *,
        env_kwargs: Mapping[str, Any] | None = None,
        num_envs: int | None = None,
        vectorization: Vectorization = "auto",
        max_steps: int | None = None,
        compiled: bool = True,
        conditions: Mapping[str, Any] | str | None = None,
        scenarios: Any = None,
        costs: Sequence[str] = (),
    ) -> None:
        threads = whole_number("threads", threads, 1)
        if max_steps is not None:
            max_steps = whole_number("max_steps", max_steps, 1)
        if not isinstance(policy, nn.Module):
            raise TypeError(f"policy must be a torch.nn.Module, got {type(policy).__name__}")
        self._policy = policy
        if not isinstance(env, Environments):  # A run makes its own.
            env = Environments(
                env,
                env_kwargs,
                num_envs,
                vectorization,
                conditions=conditions,
                scenarios=Scenarios.of(scenarios),
                costs=map(Cost, plain_costs(costs)),
            )
        self.envs = env
        try:
            self._choose_player(threads, max_steps, compiled)
        except BaseException:
            env.close()
            raise

    def _choose_player(self, threads: int, max_steps: int | None, compiled: bool) -> None:
        policy, envs = self._policy, self.envs
        envs.costs.put_first(costs_read_by(policy))
        meet_expectations(policy, envs.encoder, envs.actions, envs.statistics)
        if (
            isinstance(policy, LinearSoftmaxPolicy | MLPSoftmaxPolicy)
            and not self.envs.encoder.has_rows
        ):
            raise ValueError(
                f"{type(policy).__name__} needs a row of features for each action, which this "
                "environment does not give. Use CategoricalPolicy or GaussianPolicy"
            )
        # A subclass may play otherwise, so it does not inherit the hook.
        if hook := vars(type(envs.first.unwrapped)).get("native_player"):
            self.player: Player = pkgutil.resolve_name(hook)(
                envs, policy, threads, max_steps, compiled and not envs.costs
            )
        else:
            self.player = GymnasiumPlayer(envs, policy, max_steps)
        if getattr(policy, "reads_observations", True):
            envs.statistics.check_loaded()

    @property
    def policy(self) -> nn.Module:
        """The policy that plays."""
        return self._policy

    @property
    def compiled(self) -> bool:
        """Whether episodes run in the compiled kernel."""
        return self.player.compiled

    def sample(
        self,
        episodes: int,
        seed: int | None = None,
        *,
        greedy: bool = False,
        tilt: Any = None,
        shard: tuple[int, int] = (0, 1),
    ) -> Episodes:
        """Play a batch. Under `torch.no_grad()` no steps are kept.

        Args:
            episodes: How many.
            seed: Fixes the batch. Without one, it is drawn from torch's global generator.
            greedy: Take each step's likeliest action.
            tilt: For importance sampling: the proposal's parameter omega, or for conditions
                what `fit_tilt` gave.
            shard: `(rank, world_size)`: play only this rank's part of the batch, which may be
                empty. For one seed, the parts in order make up the whole batch.
        """
        return self.player.play(self.request(episodes, seed, greedy, tilt, shard)).episodes

    def fit_tilt(
        self, criterion: RiskLoss, episodes: int, seed: int | None = None, *, initial: Any = 0.0
    ) -> Any:
        """The tilt under which the criterion's gradient has the least variance, for `sample`.

        It is fitted by `fit_proposal` to this many episodes of the true dynamics, which should put
        a few dozen in the tail. For a tilt of several numbers, `initial` gives the shape.

        With conditions, the episodes are four rounds of the cross-entropy method, toward the
        criterion's `alpha`. A few hundred are enough, however thin the tail.
        """
        if self.envs.conditions:
            request = self.request(episodes, seed, False, None, (0, 1))
            return self.tilt_of_conditions(criterion.alpha, request)
        return self.tilt_and_steps(criterion, episodes, seed, initial)[0]

    def close(self) -> None:
        """Close the environments that the sampler made."""
        self.envs.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def request(
        self, count: int, seed: int | None, greedy: bool, tilt: Any, shard: tuple[int, int]
    ) -> Request:
        """Internal: `sample`'s arguments, checked."""
        count = whole_number("episodes", count, 1)
        seed = int(torch.randint(2**62, ())) if seed is None else seed
        seed = whole_number("seed", seed, 0)
        if not 0 <= shard[0] < shard[1]:
            raise ValueError(f"shard must be (rank, world_size), got {shard}")
        if tilt is not None:
            values = torch.as_tensor(tilt, dtype=torch.float64).detach().cpu()
            if not values.isfinite().all():
                raise ValueError(f"tilt must be finite, got {tilt}")
            tilt = values.numpy() if values.ndim else values.item()
        return Request(count, seed, bool(greedy), tilt, shard)

    @torch.no_grad()
    def tilt_of_conditions(self, alpha: float, request: Request) -> np.ndarray:
        """Internal: the proposal for this tail, fitted to other episodes than the request's."""
        if not (conditions := self.envs.conditions):
            raise ValueError("importance_sampling in an evaluation needs conditions to draw")
        tilt, rounds, count = conditions.tilt_of(), [], -(-request.count // _ROUNDS)
        for number in range(_ROUNDS):
            seed = derived_seed(request.seed, _PILOT, number)
            rounds.append(
                self.player.play(
                    request._replace(count=count, seed=seed, tilt=tilt, positions=None)
                ).drawn()
            )
            tilt = fitted_tilt(
                conditions, DrawnEpisodes.joined(rounds), alpha, self.envs.costs.costs
            )
        return tilt

    @torch.enable_grad()
    def tilt_and_steps(
        self, criterion: RiskLoss, count: int, seed: int | None, initial: Any
    ) -> tuple[Any, int]:
        """Internal: `fit_tilt` for tilted dynamics, with the steps that it took."""
        played = self.player.play(
            self.request(count, seed, False, np.zeros(np.shape(initial)), (0, 1))
        )
        training, criterion.training = criterion.training, False  # Moves no multiplier.
        try:
            advantages = criterion.advantages(played.episodes.returns, None).cpu()
        finally:
            criterion.training = training
        wanted, steps = advantages.nonzero().squeeze(1), int(played.episodes.lengths.sum())
        if not len(wanted):  # No gradient to fit; any tilt is still unbiased.
            return initial, steps
        norms = advantages[wanted].square() * self._squared_scores(played.episodes, wanted)
        tilt = fit_proposal(played.log_weights_of(wanted), initial, norms)
        return tilt.numpy() if tilt.ndim else tilt.item(), steps

    def _squared_scores(self, episodes: Episodes, wanted: Tensor) -> Tensor:
        if episodes.scores is not None:
            return episodes.scores.cpu()[wanted].square().sum(1)
        params = trainable(self._policy)
        scores = (torch.autograd.grad(episodes.log_probs[i], params, None, True) for i in wanted)
        return torch.tensor([sum(float(part.square().sum()) for part in s) for s in scores])
