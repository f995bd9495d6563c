"""The one function that evaluates a policy for a user, and so the one set of defaults."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial

import torch

from torch_cvar._errors import OptionError
from torch_cvar.environments import whole_passes
from torch_cvar.evaluation._estimates import Evaluation
from torch_cvar.evaluation._ids import BatchId, EpisodeId
from torch_cvar.evaluation._judging import check_tail, evaluate_episodes, with_a_tail
from torch_cvar.evaluation._replays import Replay, replay, warn_unless_repeated
from torch_cvar.policies import plays_greedily
from torch_cvar.risk import checked_alpha
from torch_cvar.rollouts import EpisodeSampler, whole_number

DEFAULT_EPISODES, DEFAULT_ALPHA = 10_000, 0.05  # Where there is no run to take them from.


@dataclass(frozen=True)
class Candidate:
    """A policy, where it plays, and what its evaluations default to.

    Attributes:
        sampler: Makes one anew for each evaluation and replay, so no environment stays open.
        weighted: Whether to draw the conditions toward the tail.
    """

    sampler: Callable[[], AbstractContextManager[EpisodeSampler]]
    alpha: float = DEFAULT_ALPHA
    episodes: int = DEFAULT_EPISODES
    weighted: bool = False
    best: bool = False
    seeded_by_block: bool = False

    def evaluate(
        self,
        episodes: int | None = None,
        alpha: float | None = None,
        *,
        seed: int = 0,
        greedy: bool | None = None,
        importance_sampling: bool | None = None,
    ) -> Evaluation:
        alpha = checked_alpha(self.alpha if alpha is None else alpha)
        weighted = self.weighted if importance_sampling is None else importance_sampling
        count = None if episodes is None else whole_number("episodes", episodes, 1)
        seed, tail = whole_number("seed", seed, 0), alpha if weighted else None
        with self.sampler() as sampler:
            scenarios = sampler.envs.scenarios
            if positions := scenarios.judged if scenarios else None:
                count = whole_passes(positions, count)
            count = count or (self.episodes if weighted else with_a_tail(self.episodes, alpha))
            if not weighted:
                check_tail(count, alpha)
            greedy = plays_greedily(sampler.policy, greedy)
            batch = BatchId(
                seed, count, greedy, bool(self.best), tail, self.seeded_by_block, positions
            )
            if weighted and not sampler.envs.conditions:
                raise OptionError("importance sampling in an evaluation needs --conditions to draw")
            result = evaluate_episodes(sampler, alpha, batch)
            sampler.envs.check_costs()
        return replace(result, replayer=partial(self._replay, result.batch))

    def _replay(self, batch: BatchId | None, text: str) -> Replay:
        if (episode := EpisodeId.parse(text)).batch != batch:
            raise ValueError(f"{text!r} is not an episode of this evaluation: see its worst()")
        with self.sampler() as sampler:
            warn_unless_repeated(played := replay(sampler, episode))
        return played


def evaluate(
    sampler: EpisodeSampler,
    episodes: int | None = None,
    alpha: float = DEFAULT_ALPHA,
    *,
    seed: int | None = None,
    greedy: bool | None = None,
    importance_sampling: bool = False,
) -> Evaluation:
    """Judge a sampler's policy. Use a seed that training did not.

    It plays 10,000 episodes by default, or each of the sampler's scenarios once.
    Without a seed, one is drawn from torch's global generator. `greedy` is as for `Agent`.

    `importance_sampling` needs a sampler with conditions. Their proposal is first fitted to this
    policy and tail, on another 40% as many episodes, at least 400 and at most 4,000.
    """
    seed = int(torch.randint(2**62, ())) if seed is None else seed
    candidate = Candidate(lambda: nullcontext(sampler), weighted=importance_sampling)
    # The caller may go on to train the policy or close the sampler, so nothing can be replayed.
    return replace(candidate.evaluate(episodes, alpha, seed=seed, greedy=greedy), replayer=None)
