"""From a run's options to an update rule, which knows nothing of them."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, NamedTuple

from torch import nn

from torch_cvar.algorithms import Learner, Purpose, Ranks, seed_for
from torch_cvar.algorithms.capped import CappedPPO, CappedPPOSettings, Goal
from torch_cvar.algorithms.gcvar import GCVaR, GCVaRSettings
from torch_cvar.importance import ConditionsProposal, Proposal, ProposalSettings
from torch_cvar.interface import EnvError, Environments
from torch_cvar.losses import (
    ConstrainedCVaRLoss,
    CVaRSurrogateLoss,
    MeanCVaRLoss,
    PolicyGradientLoss,
    RiskLoss,
    SpectralRiskLoss,
)
from torch_cvar.policies import CappedPolicy, LinearSoftmaxPolicy, MLPSoftmaxPolicy
from torch_cvar.risk import Wang
from torch_cvar.runs import CUSTOM, Config, OptionError
from torch_cvar.sampling import EpisodeSampler, Stream

_NATIVE_ROLLOUT = 16  # Steps of each copy in an iteration, where copies cost next to nothing.
_EPISODES_A_COPY, _FEWEST_COPIES = 20, 8
_CHECKED_EPISODES = 512


class LearnerParts(NamedTuple):
    """What a learner is made from."""

    policy: nn.Module
    envs: Environments
    more_envs: Callable[[], Environments]
    sampler_of: Callable[[Environments, nn.Module], EpisodeSampler]
    ranks: Ranks


def make_learner(config: Config, parts: LearnerParts) -> tuple[Learner, EpisodeSampler]:
    """The learner, and the sampler that evaluates its policy."""
    return {"gcvar": _gcvar, "capped-ppo": _capped_ppo}[config.algorithm](config, parts)


def _settings(kind: Any, config: Config, **changes: Any) -> Any:
    return kind(
        **{p.name: getattr(config, p.name) for p in fields(kind) if p.name not in changes} | changes
    )


def _criterion(config: Config) -> RiskLoss:
    match config.objective:
        case "mean":
            return PolicyGradientLoss(alpha=config.alpha, distributed=True)
        case "mean-cvar":
            return MeanCVaRLoss(config.alpha, config.cvar_weight, distributed=True)
        case "wang":
            return SpectralRiskLoss(Wang(config.aversion), alpha=config.alpha, distributed=True)
        case "constrained":
            return ConstrainedCVaRLoss(config.alpha, config.bound or 0.0, distributed=True)
    return CVaRSurrogateLoss(config.alpha, distributed=True)


def _proposal(config: Config, sampler: EpisodeSampler, ranks: Ranks) -> Proposal | None:
    if not config.importance_sampling:
        return None
    settings = _settings(ProposalSettings, config)
    if conditions := sampler.envs.conditions:
        return ConditionsProposal(settings, conditions, ranks.all_of)
    try:
        sampler.sample(1, 0, tilt=0.0)
    except ValueError as error:
        raise OptionError(f"--importance-sampling cannot work: {error}") from error
    return Proposal(settings)


def _check_copies(sampler: EpisodeSampler, parts: LearnerParts) -> None:
    """Before training, as its own batches may each be too short to show copies that repeat."""
    if not sampler.compiled:
        sampler.envs.check_copies(_CHECKED_EPISODES, parts.ranks.size)
        parts.envs.in_order = sampler.envs.in_order


def _gcvar(config: Config, parts: LearnerParts) -> tuple[Learner, EpisodeSampler]:
    policy, built_in = parts.policy, config.policy != CUSTOM
    if built_in and all(param.is_cpu for param in policy.parameters()):
        policy.double()  # So that the order of a sum over ranks changes no game.
    sampler = linear = parts.sampler_of(parts.envs, policy)
    if built_in and isinstance(policy, MLPSoftmaxPolicy):
        linear = parts.sampler_of(parts.envs, policy.linear_part())
    if config.linear_iterations and linear is sampler:
        raise OptionError("--linear-iterations needs an environment with per-action features")
    if config.optimizer == "natural" and type(sampler.policy) is not LinearSoftmaxPolicy:
        raise OptionError("--optimizer natural needs --policy linear, over per-action features")
    _check_copies(sampler, parts)
    settings = _settings(GCVaRSettings, config, trained=bool(config.init_from))
    proposal = _proposal(config, sampler, parts.ranks)
    return GCVaR(settings, _criterion(config), sampler, linear, parts.ranks, proposal), sampler


def _copies(config: Config, envs: Environments, ranks: Ranks) -> int:
    """How many each rank plays at once."""
    steps = (config.max_env_steps or 2**62) // ranks.size
    if config.episodes:
        share = -(-config.episodes // ranks.size)
        most = min(envs.block_size(share), steps)
        even = (count for count in range(most, most // 2, -1) if share % count == 0)
        return most if config.num_envs else next(even, most)
    batch = min(config.batch_steps // ranks.size, steps)
    if config.num_envs:
        return min(config.num_envs, steps)
    # Each copy should get through enough episodes that the latest returns speak of the policy.
    wanted = steps // (_EPISODES_A_COPY * (envs.time_limit or config.max_steps or 1))
    most = max(batch // _NATIVE_ROLLOUT, 1) if envs.native else envs.most_copies
    return min(max(wanted, _FEWEST_COPIES), most, batch)


def _capped_ppo(config: Config, parts: LearnerParts) -> tuple[Learner, EpisodeSampler]:
    envs, ranks = parts.envs, parts.ranks
    # Evaluations get copies of their own, as training's are in the middle of episodes.
    sampler = parts.sampler_of(envs if envs.borrowed else parts.more_envs(), parts.policy)
    _check_copies(sampler, parts)
    weight = {"mean": 0.0, "mean-cvar": config.cvar_weight}.get(config.objective, 1.0)
    seed = seed_for(config.seed, Purpose.EPISODES, ranks.rank)
    proposal, count = _proposal(config, sampler, ranks), max(1, _copies(config, envs, ranks))
    try:
        stream = Stream(envs, count, seed, config.max_steps, proposal and proposal.tilt)
    except EnvError as error:
        raise OptionError(f"--importance-sampling cannot work: {error}") from error

    def refit(fitted: Proposal, iteration: int) -> int:
        if envs.borrowed:
            stream.interrupt()
        pilot_seed = seed_for(config.seed, Purpose.PILOT, iteration)
        return fitted.refit(sampler, _criterion(config), pilot_seed)

    goal = Goal(config.alpha, weight, config.bound, config.objective == "frontier")
    settings, policy = _settings(CappedPPOSettings, config, goal=goal), sampler.policy
    assert isinstance(policy, CappedPolicy)
    return CappedPPO(settings, policy, stream, ranks, proposal, refit), sampler
