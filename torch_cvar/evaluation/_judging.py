"""Playing the episodes of an evaluation."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torch_cvar._errors import OptionError
from torch_cvar.environments import Schedule
from torch_cvar.evaluation._causes import seem_idle
from torch_cvar.evaluation._estimates import Evaluation
from torch_cvar.evaluation._ids import BatchId
from torch_cvar.evaluation._intervals import ENOUGH, has_a_tail
from torch_cvar.evaluation._progress import evaluation_progress
from torch_cvar.evaluation._weighted import fills_the_tail
from torch_cvar.risk import Warner
from torch_cvar.rollouts import EpisodeSampler, Request, Step

_SMALL_BATCH, _MOST_FOR_A_TAIL = 100, 1_000_000  # Episodes.
_PILOT_SHARE, _PILOT_EPISODES = 0.4, (400, 4000)


def pilot_episodes(count: int) -> int:
    """Those that fit the proposal for this many weighted episodes."""
    return min(max(int(_PILOT_SHARE * count), _PILOT_EPISODES[0]), _PILOT_EPISODES[1])


def schedule_of(sampler: EpisodeSampler, batch: BatchId) -> Schedule | None:
    scenarios, positions = sampler.envs.scenarios, batch.positions
    if scenarios is None and positions is None:
        return None
    if not (scenarios and positions and positions.stop <= len(scenarios.values)):
        raise OptionError("this episode is of other scenarios: give those that its evaluation had")
    return Schedule(scenarios, positions, batch.episodes)


def request_of(sampler: EpisodeSampler, batch: BatchId) -> Request:
    """With any proposal. That depends on the batch's id alone, so a replay finds it again."""
    schedule_of(sampler, batch)  # It refuses an id from other scenarios.
    request = batch.request()
    if batch.tail is None:
        return request
    pilot = request._replace(count=pilot_episodes(batch.episodes))
    return request._replace(tilt=sampler.tilt_of_conditions(batch.tail, pilot))


@torch.no_grad()
def evaluate_episodes(
    sampler: EpisodeSampler,
    alpha: float,
    batch: BatchId,
    shard: tuple[int, int] = (0, 1),
    joined: Callable[[Tensor], Tensor] = Tensor.cpu,
    watch: Callable[[Step], None] | None = None,
) -> Evaluation:
    """Each rank plays its `shard`, and `joined` gives all ranks' values. `watch` sees each step."""
    with (
        evaluation_progress(batch.episodes // shard[1]) as on_episodes,
        sampler.envs.statistics.frozen(),
    ):
        request = request_of(sampler, batch)
        request = request._replace(shard=shard, on_episodes=on_episodes, watch=watch)
        played = sampler.player.play(request)
    episodes, conditions, drawn = played.episodes, sampler.envs.conditions, None
    returns, lengths = map(joined, (episodes.returns, episodes.lengths))
    logs = None if episodes.log_weights is None else joined(episodes.log_weights)
    if logs is not None and not fills_the_tail(logs.exp().numpy(), alpha):
        Warner()(f"{len(logs)} weighted episodes are too few for the tail, so plain ones are used.")
        return evaluate_episodes(sampler, alpha, batch._replace(tail=None), shard, joined)
    cut = 0 if episodes.cut is None else int(joined(episodes.cut.double()).sum())
    if conditions:
        draws = joined(torch.from_numpy(played.draws).flatten()).view(len(returns), -1).numpy()
        drawn = conditions, draws
        costs = [joined(each).numpy() for each in (episodes.costs or {}).values()]
        # A careful policy may avoid the very cost that the conditions would bring.
        avoided = any(each.min() == each.max() for each in costs)
        idle = (seem_idle(conditions, draws, each) for each in [returns.numpy(), *costs])
        if logs is not None and not avoided and all(idle):
            Warner()(
                f"The conditions ({', '.join(conditions.declared)}) do not seem to affect the "
                "return, so importance sampling gains nothing. Check that reset() reads them from "
                "its options, by these names."
            )
    fingerprints = played.fingerprints
    if fingerprints is not None:  # Ranks exchange doubles, which hold 53 bits.
        fingerprints = joined(torch.from_numpy((fingerprints >> 11).astype(float))).numpy()
    result = Evaluation.of_episodes(returns, alpha, logs, schedule_of(sampler, batch))
    result = replace(
        result, cut=cut, lengths=lengths, batch=batch, drawn=drawn, fingerprints=fingerprints
    )
    sums = zip(sampler.envs.costs.costs, (episodes.costs or {}).values(), strict=True)
    return result.with_costs({cost: joined(values) for cost, values in sums})


def with_a_tail(count: int, alpha: float, most: float = _MOST_FOR_A_TAIL) -> int:
    """This many plain episodes, or enough for an interval if their tail would be under one.

    A small batch is a look at a few returns, so it stays as it is, and its tail is only warned of.
    """
    needed = math.ceil(ENOUGH / alpha)
    return count if count < _SMALL_BATCH or has_a_tail(alpha, count) or needed > most else needed


def check_tail(count: int, alpha: float) -> None:
    """Refuse plain episodes that are too few for the tail."""
    if with_a_tail(count, alpha, math.inf) > count:
        raise OptionError(
            f"at alpha = {alpha:g}, the tail of {count:,} episodes is under one episode, so "
            f"its CVaR cannot be measured. Play {ENOUGH / alpha:,.0f} episodes or more, raise "
            "alpha, or use importance sampling of conditions"
        )
