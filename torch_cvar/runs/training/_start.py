"""Starting from what the user has: imitating a rule, and measuring it or a run's policy."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from torch import nn

from torch_cvar._errors import OptionError
from torch_cvar.algorithms import Imitation, Purpose, seed_for, setup_of
from torch_cvar.environments import PARTS, Schedule, StepMeter
from torch_cvar.evaluation import Evaluation
from torch_cvar.policies import plays_greedily
from torch_cvar.policies.outside import plays_alone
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
from torch_cvar.runs.training._progress import steps_left
from torch_cvar.runs.training._session import Session
from torch_cvar.runs.training._validation import curve_episodes

_STORED = "returns", "log_weights", "lengths", "cut"
_SLOW_TAIL = 1000  # The most tail episodes of a rule that cannot use the native vector environment.


def begin(
    session: Session, rule: nn.Module | None, phase: Callable[..., None], save: Callable[[], None]
) -> None:
    """The baseline plays the closing episodes now, so that a resumed run does not need the rule.

    `phase` is that of `Display`, and `save` is called after each part.
    """
    config, sampler, alone, checks = session.config, None, False, StepMeter()
    if rule is not None:
        # A native vector environment may draw other episodes than the single one of a function.
        alone = plays_alone(rule) and session.sampler.envs.native
        with checks:
            sampler = session.sampler_for(rule, single=alone)
        if "imitation" not in session.usage:
            phase("imitating the rule", steps_left(session))
            _imitate(session, sampler)
            save()
    phase("evaluating the start", steps_left(session), evaluating=True)
    if session.untrained is None:  # The run is of a format that did not keep it.
        return
    greedy = (
        plays_greedily(rule, None) if rule is not None else session.untrained.get("greedy", True)
    )
    contender, seed = Contender(session.untrained, greedy), seed_for(config.seed, Purpose.FINAL)
    steps, played = checks.steps, {}
    for part in reversed(PARTS) if session.scenarios else ["test"]:
        judge = Judge(session, sampler, part)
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
    save()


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


def _imitate(session: Session, rule: EpisodeSampler) -> None:
    config, policy = session.config, session.policy
    if rule.envs.encoder.rearranged or session.sampler.envs.statistics.state_dict():
        raise OptionError(
            "the rule of --init-from would see other observations than the new policy. Give it the "
            "spaces that it was made for, and no NormalizeObservation: the policy scales its inputs"
        )

    def learn() -> tuple[int, float | None, dict[str, Any], dict[str, Any]]:
        imitation = Imitation(policy, rule, seed_for(config.seed, Purpose.IMITATION))
        scale = partial(setup_of(config.algorithm).fit_scaling, config, policy, envs=rule.envs)
        steps, snapshot = imitation.learn(config.imitation_steps or 0, scale), session.snapshot()
        if config.iterations != 0:
            imitation.soften()
        return steps, imitation.mean_length, snapshot, policy.state_dict()

    session.start_from_imitation(*session.ranks.from_first(learn))
