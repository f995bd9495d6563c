"""From the options of `capped-ppo` to its policy and its learner."""

from typing import Any

import numpy as np
import torch
from torch import nn

from torch_cvar._errors import EnvError, OptionError
from torch_cvar.algorithms._demonstrations import Demonstrations
from torch_cvar.algorithms._learner import Learner, LearnerParts, Purpose, seed_for
from torch_cvar.algorithms._objectives import criterion_of
from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.algorithms.capped._caps import CapDistribution
from torch_cvar.algorithms.capped._context import ContextScale
from torch_cvar.algorithms.capped._inputs import Inputs
from torch_cvar.algorithms.capped._objective import Goal
from torch_cvar.algorithms.capped._options import CappedOptions
from torch_cvar.algorithms.capped._ppo import CappedPPO
from torch_cvar.algorithms.capped._recent import RecentEpisodes
from torch_cvar.environments import Environments
from torch_cvar.policies import (
    CONTEXT_SIZE,
    INPUTS_OF_A_LIMIT,
    BudgetWaves,
    CappedPolicy,
    EpisodeState,
    Memory,
    first_layers,
    widen_for_summary,
)
from torch_cvar.rollouts import EpisodeSampler, Proposal, Stream

_NATIVE_ROLLOUT = 16  # Steps of each copy in an iteration, where copies cost next to nothing.
_EPISODES_A_COPY, _FEWEST_COPIES = 20, 8


def make_policy(
    options: CappedOptions, shapes: dict[str, Any], custom: nn.Module | None, network: Any
) -> nn.Module:
    standardized, memory = shapes["standardized"], None
    if options.memory:
        if shapes["per_action"]:
            raise OptionError("--memory does not work with a row of features for each action")
        choices = [size for _, _, sizes, *_ in shapes["layout"]["action"] for size in sizes]
        quantities = shapes["low"].numel() if "low" in shapes else 0
        memory = Memory(standardized, shapes["images"], choices, quantities)
        standardized = torch.from_numpy(memory.measured)
    size = len(standardized) + CONTEXT_SIZE + 2 * options.budget_waves
    size += INPUTS_OF_A_LIMIT * len(shapes["costs"])
    actor = custom
    if actor is None:
        actor = network(size, wide=True, memory=memory)
        widen_for_summary(first_layers(actor), memory)
    if options.budget_waves:
        actor = nn.Sequential(BudgetWaves(options.budget_waves), actor)
    policy = CappedPolicy(actor, standardized, shapes["costs"], memory)
    if memory and not memory.images:  # It waits for `MarkovTest`, which cannot predict pixels.
        policy.summary_gain.zero_()
    return policy


def fit_scaling(
    options: CappedOptions, policy: nn.Module, shown: Demonstrations, envs: Environments
) -> None:
    """As the first iteration would from its own episodes. The cap starts at their VaR."""
    assert isinstance(policy, CappedPolicy)
    if policy.memory:  # The rule may remember, whether or not anything is hidden.
        policy.summary_gain.fill_(1)
    alone, recent = Ranks(alone=True), RecentEpisodes()
    caps, context = CapDistribution(np.array([options.alpha])), ContextScale(alone)
    if len(shown.finished):
        recent.add(shown.finished)
        caps.update(recent)
    if caps.width:
        policy.cap.fill_(recent.quantiles([options.alpha]).item())
    context.update(
        state := EpisodeState(shown.states), caps, options.max_steps or envs.time_limit, 0
    )
    Inputs(policy, envs.encoder, alone).fit(shown.encoded, context, 0, state.steps)


def make_learner(options: CappedOptions, parts: LearnerParts) -> tuple[Learner, EpisodeSampler]:
    envs, ranks = parts.envs, parts.ranks
    assert isinstance(parts.policy, CappedPolicy)
    # Evaluations get copies of their own, as training's are in the middle of episodes.
    sampler = parts.sampler_of(envs if envs.borrowed else parts.more_envs(), parts.policy)
    parts.check_copies(options, sampler)
    seed = seed_for(options.seed, Purpose.EPISODES, ranks.rank)
    proposal, count = parts.proposal(options, sampler), max(1, _copies(options, envs, ranks))
    try:
        stream = Stream(
            envs, count, seed, options.max_steps, proposal and proposal.tilt, parts.policy.memory
        )
    except EnvError as error:
        raise OptionError(f"--importance-sampling cannot work: {error}") from error

    def refit(fitted: Proposal, iteration: int) -> int:
        if envs.borrowed:
            stream.interrupt()
        pilot_seed = seed_for(options.seed, Purpose.PILOT, iteration)
        return fitted.refit(sampler, criterion_of(options), pilot_seed)

    frontier, limits = options.objective == "frontier", tuple(options.limited_costs)
    goal = Goal(options.alpha, options.tail_weight, options.bound, frontier, limits)
    return CappedPPO(options, goal, parts.policy, stream, ranks, proposal, refit), sampler


def _copies(options: CappedOptions, envs: Environments, ranks: Ranks) -> int:
    """How many each rank plays at once."""
    steps = (options.max_env_steps or 2**62) // ranks.size
    if options.episodes:
        share = -(-options.episodes // ranks.size)
        most = min(envs.block_size(share), steps)
        even = (count for count in range(most, most // 2, -1) if share % count == 0)
        return most if options.num_envs else next(even, most)
    batch = min(options.batch_steps // ranks.size, steps)
    if options.num_envs:
        return min(options.num_envs, steps)
    # Each copy should get through enough episodes that the latest returns speak of the policy.
    wanted = steps // (_EPISODES_A_COPY * (envs.time_limit or options.max_steps or 1))
    most = max(batch // _NATIVE_ROLLOUT, 1) if envs.native else envs.most_copies
    return min(max(wanted, _FEWEST_COPIES), most, batch)
