"""The sentences that say what a run's result is, and how it compares with what the user had."""

from collections.abc import Callable

import torch

from torch_cvar.evaluation import (
    Comparison,
    Evaluation,
    contrasted,
    difference,
    estimate_of,
    number,
    rounded,
    short_count,
    shows_a_tail,
    sign_of,
)
from torch_cvar.runs._config import Config
from torch_cvar.runs.training._budget import interval_episodes
from torch_cvar.runs.training._closing import Closing
from torch_cvar.runs.training._contenders import breaks_a_limit
from torch_cvar.runs.training._session import Session

_NEGLIGIBLE = 0.02  # Of the returns' standard deviation, for a gain on the training scenarios.
_MOSTLY = 0.75  # The share of that gain at which it counts as holding.
_OBJECTIVES = {"mean": "mean", "mean-cvar": "objective", "wang": "objective"}


def baseline_name(config: Config) -> str:
    return "your rule" if config.imitates else "the starting policy"


def unseen_sentence(config: Config, closing: Closing) -> str | None:
    """With scenarios, where what training gained does not hold on the test part."""
    name, seen = "baseline" if closing.baseline else "untrained", closing.training
    if name not in seen:
        return None
    figure = config.main_figure
    # The last policy may break the limits, so its gain promises nothing.
    best = max(
        ("result", "last")[: 1 if config.limits else 2],
        key=lambda each: getattr(seen[each], figure),
    )
    before = closing.baseline or closing.others[name]
    later = closing.last_on_test if best == "last" and closing.last_on_test else closing.result
    promised = getattr(seen[best], figure) - getattr(seen[name], figure)
    gain, interval = estimate_of(difference(later, before), figure)
    if promised <= _NEGLIGIBLE * max(seen[each].returns.std(correction=0) for each in (best, name)):
        return None
    short = interval is not None and interval[1] < promised
    reference = baseline_name(config) if closing.baseline else "the untrained policy"
    if sign_of(interval) > 0:
        if not short or gain > _MOSTLY * promised:
            return None
        lead = "Only part of training's gain holds on unseen data"
    elif gain <= 0 or short:
        lead = "Training's gain does not hold on unseen data"
        lead += f", where {reference} is better" * (sign_of(interval) < 0)
    else:
        lead = "Training's gain is not confirmed on unseen data"
    ours, theirs, ours_later, theirs_later = (
        contrasted(*estimate_of(each, figure)) for each in (seen[best], seen[name], later, before)
    )
    return (
        f"{lead}. On the training scenarios, the {'result' if best == 'result' else 'last policy'} "
        f"has a {'CVaR' if figure == 'cvar' else 'mean'} of {ours}, against {theirs} for "
        f"{reference}. On the test scenarios, it has {ours_later}, against {theirs_later}."
    )


def result_sentences(session: Session, closing: Closing) -> list[str]:
    """Where the baseline is better, that comes first."""
    figures = _figures(closing.result, contrasted if session.scenarios else rounded)
    chosen = _chosen(session, closing)
    if closing.comparison is None:
        hint = (
            "These figures do not say whether it beats what you use today. To find out, give both "
            "to `compare`, or train from your rule with --init-from."
        )
        where = " on the test scenarios" * bool(session.scenarios)
        return [f"The result has {figures}{where}.", chosen, hint]
    return [
        _compared(session.config, closing.comparison, closing.result),
        chosen,
        *_poor_imitation(session.config, closing),
    ]


def _figures(result: Evaluation, text: Callable[..., str] = rounded) -> str:
    mean, cvar = (text(*estimate_of(result, figure)) for figure in ("mean", "cvar"))
    if any(cost.limit is not None for cost in result.costs.values()):
        return f"a mean return of {mean}" + f" and a CVaR of the return of {cvar}" * shows_a_tail(
            result
        )
    return f"a CVaR of {cvar} and " * shows_a_tail(result) + f"a mean of {mean}"


def _compared(config: Config, comparison: Comparison, result: Evaluation) -> str:
    name, ours, theirs = baseline_name(config), comparison.candidate, comparison.baseline
    lead, shown = "The result", result
    if theirs.episodes < result.episodes:
        lead, shown = f"On the {theirs.episodes:,} episodes that both played, the result", ours
    both = f"{lead} has {_figures(shown, contrasted)}, and {name} {_figures(theirs, contrasted)}."
    if result.cvar_interval and not (comparison.cvar_interval or config.scenarios):
        both += f" For a verdict, `compare` them on {interval_episodes(config):,} episodes or more."
    if torch.allclose(ours.returns, theirs.returns, 1e-7, 0):
        return (
            f"The result is no better than {name}: each episode gave both the same return. {both}"
        )
    if config.objective == "mean":
        sign, word = sign_of(comparison.mean_interval), "better on average"
    else:
        sign, word = sign_of(comparison.cvar_interval), "safer"
    if sign < 0:
        breaks = any(cost.verdict == "not met" for cost in theirs.costs.values())
        better = f"{name.capitalize()} is {word} than the result"
        return f"{better}{', but it breaks a limit' * breaks}. {both}"
    if sign > 0:
        return f"The result is {word} than {name}. {both}"
    if config.objective != "mean" and sign_of(comparison.mean_interval) < 0:
        higher = f"{name.capitalize()} has a higher mean than the result"
        return f"{higher}, and the result is not shown to be safer. {both}"
    episodes = "The test scenarios" if config.scenarios else "These episodes"
    return f"{episodes} cannot tell whether the result is {word} than {name}. {both}"


def _chosen(session: Session, closing: Closing) -> str:
    choice, config = closing.choice, session.config
    contender, others = choice.contender, choice.tried - 1
    if contender.iteration == 0 < session.iteration and not config.init_from:
        policy = "the untrained policy"
    elif contender.iteration == 0 and config.init_from:
        policy = "the imitation of your rule" if config.imitates else "the starting policy"
    elif contender.iteration == session.iteration:
        policy = "the last policy"
    else:
        policy = f"the policy of iteration {contender.iteration:,} of {session.iteration:,}"
    if contender.cap is not None:
        own = contender.snapshot["policy"]["cap"].item()
        policy += f" with a cap of {number(contender.cap, 4)} in place of {number(own, 4)}"
    objective = _OBJECTIVES.get(config.objective, "CVaR")
    chosen = f"The result is {policy}, in {contender.play} play"
    if contender.caution is not None:
        chosen += (
            ", with its caution set for the limits"
            if len(contender.caution) > 1
            else ", with its caution set for the limit"
        )
    if choice.reason == "off":
        return f"{chosen}."
    if choice.reason == "too few":
        steps = short_count(choice.steps_needed)
        return f"{chosen}. Steps were too few to try others, which needs --choice-steps {steps}."
    rivals = f"none of {others} others was" if others > 1 else "the other candidate was not"
    start = "the imitation's" if config.imitates else "the starting policy's"
    than = start if choice.over_start else "the last greedy policy's"
    reasons = {
        "unbeaten": f"{rivals} clearly better",
        "objective": f"its {objective} was clearly higher than {than}",
        "mean": f"its {objective} could not be told from {than}, and its mean was clearly higher",
        "highest": f"it did best of {choice.tried} candidates",
        "limits": "it earned the most of those that were safe with 95% confidence",
        "safest": f"it was the safest of {choice.tried} candidates",
        "bound": "it had the best mean of those that met the bound with confidence",
    }
    episodes = (
        f"{choice.scenarios:,} validation scenarios" if config.scenarios else "validation episodes"
    )
    return f"{chosen}: on {episodes}, {reasons[choice.reason]}."


def _poor_imitation(config: Config, closing: Closing) -> list[str]:
    """Where the rule is still ahead, and the imitation was behind it too."""
    imitation, rule = closing.others.get("untrained"), closing.baseline
    if closing.choice.contender.iteration == 0:
        imitation = closing.result
    ahead = closing.comparison and closing.comparison.verdict == "riskier"
    if not (config.imitates and ahead and imitation and rule) or breaks_a_limit(rule):
        return []
    count = min(imitation.episodes, rule.episodes)
    gaps = difference(imitation.first(count), rule.first(count))
    if min(sign_of(gaps.cvar_interval), sign_of(gaps.mean_interval)) >= 0:
        return []
    return [
        f"The imitation fell short of your rule, with {_figures(imitation)}. Raise "
        "--imitation-steps, and check that the observation shows all that the rule uses."
    ]
