"""The sentences that say whether a run's limits hold."""

from torch_cvar.evaluation import (
    CostEvaluation,
    estimate_of,
    figure_name,
    number,
    shows_a_tail,
    with_interval,
)
from torch_cvar.runs._config import Config
from torch_cvar.runs.training._cautions import holds
from torch_cvar.runs.training._closing import Closing

_ADVICE = "Train for longer, or loosen the limit: it may be out of reach."


def limits_hold(closing: Closing) -> bool:
    """Whether nothing speaks against it."""
    verdicts = (each.verdict for each in closing.result.costs.values())
    return closing.choice.reason != "safest" and "not met" not in verdicts


def limit_sentences(config: Config, closing: Closing, baseline: str) -> list[str]:
    """Any failure comes first. `baseline` is the name of the rule or the starting policy."""
    costs = {name: closing.result.costs[name] for name in config.limits or ()}
    order = sorted(costs, key=lambda name: costs[name].verdict != "not met")
    return (
        _unmet(closing) + [_judged(name, closing, baseline) for name in order] + _forgone(closing)
    )


def _figure(cost: CostEvaluation) -> str:
    return with_interval(*estimate_of(cost, "cvar"))


def _named_figure(name: str, cost: CostEvaluation) -> str:
    return f"a {figure_name(name, cost.alpha)} of {_figure(cost)}"


def _unmet(closing: Closing) -> list[str]:
    if (safest := closing.choice.validation) is None:
        return []
    failing = {k: v for k, v in safest.costs.items() if v.limit is not None and not holds(v)}
    lowest = " and ".join(
        f"{_named_figure(name, cost)}, against a limit of {number(cost.limit or 0)}"
        for name, cost in failing.items()
    )
    limits = "limits" if len(failing) > 1 else "limit"
    if any(cost.excess > 0 for cost in failing.values()):
        lead, advice = f"No policy met the {limits}", _ADVICE
    else:
        lead = f"No policy could be shown to meet the {limits} with 95% confidence"
        played_all = safest.schedule and safest.episodes >= len(safest.schedule.positions)
        more = "data" if played_all else "training or --choice-steps"
        advice = f"That takes more {more}, or a looser limit."
    return [f"{lead}. The result is the safest one, which in validation had {lowest}. {advice}"]


def _forgone(closing: Closing) -> list[str]:
    if (bolder := closing.choice.forgone) is None:
        return []
    costs = " and ".join(
        _named_figure(name, cost) for name, cost in bolder.costs.items() if cost.limit is not None
    )
    more = "data or --choice-steps" if bolder.schedule else "--choice-steps"
    return [
        "The margin for error may cost much of the reward. With less caution, the policy had a "
        f"mean return of {with_interval(*estimate_of(bolder, 'mean'))} in validation, and {costs}. "
        f"That was not confirmed as safe, and more {more} would narrow the margin."
    ]


def _judged(name: str, closing: Closing, baseline: str) -> str:
    cost, result = closing.result.costs[name], closing.result
    limit = f"limit of {number(cost.limit or 0)} on the {figure_name(name, cost.alpha)}"
    episodes = "The test scenarios" if result.schedule else "The closing episodes"
    if not shows_a_tail(cost.as_return):
        return f"{episodes} are too few to judge the {limit}."
    figures = f"the result has {_figure(cost)}"
    if cost.verdict == "met" and not cost.values.any():
        figures = f"none of the result's {result.episodes:,} episodes had any"
    if (pair := closing.comparison) and shows_a_tail(
        (theirs := pair.baseline.costs[name]).as_return
    ):
        figures += f", and {baseline} has {_figure(theirs)}" + ", which breaks it" * (
            theirs.verdict == "not met"
        )
    if cost.verdict == "met":
        return f"The {limit} is met: {figures}."
    if cost.verdict == "not met":
        return f"The {limit} is not met: {figures}."
    held = closing.choice.reason in ("limits", "unbeaten")
    sentence = f"{episodes} cannot tell whether the {limit} is met: {figures}."
    sentence += " In validation it held with 95% confidence." * held
    return sentence + " For a closer look, evaluate the run with more --episodes." * (
        not result.schedule
    )
