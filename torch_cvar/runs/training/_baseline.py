"""The episodes of what a run starts from: a rule, or another run's policy."""

from dataclasses import replace

from torch_cvar.algorithms import Purpose, seed_for
from torch_cvar.environments import PARTS, Schedule
from torch_cvar.evaluation import Evaluation
from torch_cvar.policies import plays_greedily
from torch_cvar.risk import unwarned
from torch_cvar.rollouts import EpisodeSampler
from torch_cvar.runs._config import MOST_JUDGED
from torch_cvar.runs.training._budget import (
    BASELINE_SHARES,
    PART_SHARE,
    interval_episodes,
    is_limited,
    training_amount,
)
from torch_cvar.runs.training._contenders import Contender
from torch_cvar.runs.training._judge import Judge
from torch_cvar.runs.training._session import Session
from torch_cvar.runs.training._validation import curve_episodes

_STORED = "returns", "log_weights", "lengths", "cut"
_SLOW_TAIL = 1000  # The most tail episodes of a rule that cannot use the native vector environment.


def play_baseline(
    session: Session, rule: EpisodeSampler | None, *, alone: bool, checks: int
) -> None:
    """Play and store its closing episodes.

    `alone` says that the rule has single environments, and `checks` is the steps that they took
    to be set up.
    """
    config, start = session.config, session.untrained
    if start is None:  # The run is of a format that did not keep it.
        return
    greedy = plays_greedily(rule.policy, None) if rule else start.get("greedy", True)
    contender, seed = Contender(start, greedy), seed_for(config.seed, Purpose.FINAL)
    steps, played = checks, {}
    for part in reversed(PARTS) if session.scenarios else ["test"]:
        judge = Judge(session, rule, part)
        if part == "validation":
            count = curve_episodes(session, judge, contender)
        elif session.scenarios:
            count = part_count(session, part, judge, contender)
        else:
            slow = alone and config.final_episodes is None
            count = min(
                _count(session, judge, contender),
                int(_SLOW_TAIL / config.alpha) if slow else MOST_JUDGED,
            )
        with unwarned():
            result = judge.evaluate(contender, count or 1, seed, plain=not count)
        steps, played[part] = steps + judge.steps, {name: getattr(result, name) for name in _STORED}
        played[part]["costs"] = {name: each.values for name, each in result.costs.items()}
    session.usage["baseline"], session.baseline = steps, played | {"alone": alone}


def baseline_of(session: Session, part: str = "test") -> Evaluation | None:
    """`part` is that of any scenarios."""
    if session.baseline is None:
        return None
    scenarios = session.scenarios
    stored = session.baseline[part if scenarios else "test"]
    returns, log_weights, lengths, cut = map(stored.get, _STORED)
    schedule = Schedule(scenarios, scenarios.parts[part], len(returns)) if scenarios else None
    with unwarned():
        result = Evaluation.of_episodes(returns, session.config.alpha, log_weights, schedule)
    costs = {cost: stored["costs"][cost.name] for cost in session.sampler.envs.costs.costs}
    return replace(result, lengths=lengths, cut=cut).with_costs(costs)


def part_count(session: Session, part: str, judge: Judge, contender: Contender) -> int:
    """The episodes of a closing evaluation on a part of the scenarios. The test part is whole."""
    config, scenarios = session.config, len(judge.positions or ())
    if part == "test":
        return scenarios if is_limited(config, "final") else judge.given_count("final", contender)
    steps = PART_SHARE * training_amount(config).in_steps(session.mean_length)
    judge.measure(contender, steps)
    return min(max(judge.count_within(steps - judge.steps, contender, plain=True), 1), scenarios)


def _count(session: Session, judge: Judge, contender: Contender) -> int:
    config = session.config
    if not is_limited(config, "final"):
        return judge.given_count("final", contender)
    usual, most = (
        share * training_amount(config).in_steps(session.mean_length) for share in BASELINE_SHARES
    )
    judge.measure(contender, usual)
    needed = interval_episodes(config)
    count = judge.count_within(usual - judge.steps, contender)
    return max(count, needed) if judge.steps_for(needed, contender) <= most else count
