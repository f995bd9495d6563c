"""The sentences that end a run: its result, any likely problem, and what to try."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torch_cvar.algorithms import ALGORITHMS
from torch_cvar.evaluation import (
    Evaluation,
    difference,
    estimate_of,
    number,
    repeats_advice,
    rounded,
    shows_a_tail,
    sign_of,
    with_interval,
)
from torch_cvar.runs._games import GAMES
from torch_cvar.runs.training._budget import interval_episodes
from torch_cvar.runs.training._closing import Closing
from torch_cvar.runs.training._contenders import breaks_a_limit
from torch_cvar.runs.training._limit_outcome import limit_sentences, limits_hold
from torch_cvar.runs.training._outcome import baseline_name, result_sentences, unseen_sentence
from torch_cvar.runs.training._session import Session

_EARLIER, _LATEST = (0.6, 0.75), (0.9, 1.0)  # Stretches of the run.
_WORTH_MORE = 0.1  # The late gain, as a share of the gain since the first tenth of the run.
_LEAST_POINTS = 20
# Two policies count as equal within this share of the range that a figure had in training.
_NEGLIGIBLE = 0.01
_WORTH_DOUBLING = 5  # A longer run is advised if greedy play's late gain is this many times that.
_NAMES = {"cvar": "CVaR", "mean": "mean"}


def still_rising(values: np.ndarray) -> bool:
    """Whether a learning curve gained much in its last third, beyond its noise."""
    if len(values) < _LEAST_POINTS:
        return False
    first, earlier, latest = (
        values[int(start * len(values)) : int(end * len(values))]
        for start, end in ((0.05, 0.15), _EARLIER, _LATEST)
    )
    gain = latest.mean() - earlier.mean()
    noise = math.sqrt(sum(part.var() / min(len(part), 8) for part in (earlier, latest)))
    return bool(gain > max(2 * noise, _WORTH_MORE * (latest.mean() - first.mean()), 1e-12))


def _gain(result: Evaluation, other: Evaluation, figure: str) -> tuple[float, Any]:
    """With its interval, on the episodes of `other`. Those are the first of the result's."""
    count = min(result.episodes, other.episodes)
    return estimate_of(difference(result.first(count), other.first(count)), figure)


class Verdict:
    def __init__(self, session: Session, closing: Closing, directory: Path) -> None:
        self._session, self._closing, self._directory = session, closing, directory
        self._config, self._result = session.config, closing.result
        self._figure = "mean" if self._config.objective == "mean" else "cvar"
        # With a baseline, the comparison with it says all that one with this policy could.
        self._untrained = None if closing.baseline else closing.others.get("untrained")
        if self._untrained and breaks_a_limit(self._untrained):  # Its return is no yardstick.
            self._untrained = None

    def sentences(self) -> list[str]:
        unseen = unseen_sentence(self._config, self._closing)
        found = [unseen, *result_sentences(self._session, self._closing), self._untrained_error()]
        limits = limit_sentences(self._config, self._closing, baseline_name(self._config))
        # Unless a limit fails, a gain that does not hold or a rule that is better comes first.
        place = 0 if not limits_hold(self._closing) else 1 if unseen else 2 * self._baseline_wins()
        found[place:place] = limits
        found += [
            self._bound(),
            self._unconfirmed_candidate(),
            self._hidden_state(),
            self._no_interval(),
        ]
        if self._config.env not in GAMES:  # Ours have no recorded data.
            found += [repeats_advice([self._result.as_dict()])]
        if self._session.iteration and not unseen:  # More training would not help it.
            found += [self._flat_tail() or self._no_gain(), self._few_tail_episodes()]
            found += [self._still_improving()]
        return [sentence for sentence in found if sentence]

    def _baseline_wins(self) -> bool:
        comparison = self._closing.comparison
        if comparison is None or breaks_a_limit(comparison.baseline):
            return False
        return sign_of(getattr(comparison, f"{self._figure}_interval")) < 0

    def _negligible(self, figure: str) -> float:
        """The training episodes show a figure's scale, even where the result never changes."""
        seen = self._session.history.values(f"batch/{figure}")
        return _NEGLIGIBLE * np.ptp(np.append(seen, getattr(self._result, figure))).item()

    def _is_higher(self, result: Evaluation, other: Evaluation, figure: str) -> bool:
        """By more than chance and more than a negligible amount, on the episodes of `other`."""
        gain, interval = _gain(result, other, figure)
        return gain > self._negligible(figure) and (interval is None or interval[0] > 0)

    def _gained(self, figure: str) -> bool | None:
        """None if the untrained policy played too few episodes to tell."""
        untrained = self._untrained
        if untrained is None or not shows_a_tail(untrained):
            return None
        return self._is_higher(self._result, untrained, figure)

    def _untrained_error(self) -> str | None:
        if (error := self._closing.untrained_error) is None:
            return None
        return (
            f"There is no figure from before training, since the untrained policy's "
            f"episodes raised {type(error).__name__}: {' '.join(str(error).split()).rstrip('.')}."
        )

    def _bound(self) -> str | None:
        if (bound := self._config.bound) is None or not shows_a_tail(self._result):
            return None
        low, high = self._result.cvar_interval or (-math.inf, math.inf)
        named = f"The bound CVaR >= {number(bound)}"
        if low >= bound:
            return f"{named} is met."
        if self._result.cvar >= bound:
            return f"{named} seems to be met, but these episodes cannot tell that from chance."
        close = " (it lies within the CVaR's interval)" * (bound < high < math.inf)
        advice = "Train for longer, or lower --bound: it may be out of reach."
        return f"{named} is not met{close}. {advice}"

    def _unconfirmed_candidate(self) -> str | None:
        if (bolder := self._closing.choice.unconfirmed) is None:
            return None
        mean, cvar = (with_interval(*estimate_of(bolder, figure)) for figure in ("mean", "cvar"))
        more = "data or --choice-steps" if bolder.schedule else "--choice-steps"
        return (
            f"Another candidate earned more in validation, with a mean of {mean}, but its CVaR of "
            f"{cvar} was not confirmed to meet the bound. More {more} would narrow the margin."
        )

    def _hidden_state(self) -> str | None:
        if (share := self._closing.past_explains) is None:
            return None
        return (
            "The observation seems to hide part of the state: an episode's past explains "
            f"{share:.0%} of the error in predicting its next rewards. Try --memory."
        )

    def _no_interval(self) -> str | None:
        if (result := self._result).cvar_interval:
            return None
        if self._config.scenarios:
            return result.why_no_interval() or "The test scenarios are too few to hold a tail."
        needed = interval_episodes(self._config)
        needed = needed if needed > result.episodes else 2 * result.episodes
        return (
            f"The closing evaluation had too few episodes to trust its CVaR: {result.episodes:,} "
            f"give it no interval. Evaluate the run again, with --episodes {needed} or more."
        )

    def _flat_tail(self) -> str | None:
        """A tail of one value may be a floor that training never left, or the best there is."""
        result, alpha = self._result, self._config.alpha
        returns, value = result.returns.numpy(), number(result.var)
        if self._figure == "mean" or not result.cvar_interval or returns.min() < result.var:
            return None
        share = result.weights()[returns == result.var].mean() * np.mean(returns == result.var)
        untrained, constant = self._untrained, returns.max() == result.var
        stuck = untrained is not None and result.cvar <= untrained.cvar
        if not stuck and self._gained("cvar") is False:
            return None  # The gain is in doubt, which matters more.
        if constant and stuck:
            return (
                f"Every episode returned the same value, {value}, which is no gain over the "
                f"untrained policy. It may never have found a better outcome: train for "
                "longer, or reward partial progress."
            )
        if stuck:
            return (
                f"The worst {100 * alpha:g}% of episodes all returned the same value, {value}, as "
                f"did {share:.0%} of all episodes. That is no gain over the "
                f"untrained policy. If those are failures, the CVaR cannot rise until "
                f"fewer than {100 * alpha:g}% fail: train for longer, or try a larger --alpha."
            )
        subject = "Every episode" if constant else f"Each of the worst {100 * alpha:g}% of episodes"
        return (
            f"{subject} returned {value}. If a higher return is always possible, train for longer."
        )

    def _no_gain(self) -> str | None:
        blended = self._config.objective in ("mean-cvar", "wang", "constrained")
        if any(self._gained(each) is not False for each in (_NAMES if blended else [self._figure])):
            return None
        name, start, untrained = _NAMES[self._figure], "untrained policy", self._untrained
        assert untrained is not None
        advice = (
            "Unless that was already about the best, train for longer, try another --seed, or "
            "reward partial progress if the goal is hard to find."
        )
        if getattr(self._result, self._figure) <= getattr(untrained, self._figure):
            return f"That shows no clear gain in the {name} over the {start}. {advice}"
        _, interval = _gain(self._result, untrained, self._figure)
        if interval is not None and interval[0] <= 0:
            return (
                f"The {name} is higher than the {start}'s, but {untrained.episodes:,} episodes "
                f"cannot tell that from chance: the gain's 95% interval is from "
                f"{' to '.join(rounded(end, interval) for end in interval)}."
            ) + " For a closer look, resume with more --final-episodes." * (
                not self._config.scenarios
            )
        return (
            f"The gain over the {start} is under {_NEGLIGIBLE:.0%} of the range that the {name} "
            "had in training."
        )

    def _few_tail_episodes(self) -> str | None:
        config, episodes, returns = self._config, self._session.episodes, self._result.returns
        solved = returns.min() == returns.max() and self._gained("cvar")
        tails = [cost.alpha or 1 for cost in config.limited_costs]
        alpha = min([1, *tails, *[config.alpha] * (self._figure != "mean" and not solved)])
        if (
            (alpha == 1 and (self._figure == "mean" or solved))
            or config.importance_sampling
            or episodes is None
        ):
            return None
        config = replace(config, alpha=alpha)
        count, fewest, where, remedy = ALGORITHMS[config.algorithm].tail_count(config, episodes)
        if count >= fewest:
            return None
        return (
            f"{where} had too few tail episodes for alpha = {config.alpha:g}: about {count:.2g}, "
            f"where {fewest} or more are needed to learn the tail. Raise {remedy} or --alpha."
        )

    def _still_improving(self) -> str | None:
        history, config = self._session.history, self._config
        mean, cvar = (history.values(f"batch/{key}")[config.lead_in :] for key in ("mean", "cvar"))
        # Until a sparse goal is mostly reached, the CVaR is flat and only the mean shows progress.
        flat = len(cvar) > 0 and np.ptp(cvar[len(cvar) // 2 :]) == 0
        figure = "mean" if flat else self._figure
        # Training episodes also improve just because exploration fades, so greedy play must agree.
        greedy = history.values(f"greedy/{figure}")
        late_gain = greedy[-1] - greedy[: 2 * len(greedy) // 3].max() if len(greedy) > 1 else np.inf
        rising = still_rising(mean if figure == "mean" else cvar)
        if (
            not rising
            or late_gain <= _WORTH_DOUBLING * self._negligible(figure)
            or self._gained(figure) is False
        ):
            return None
        lengths = {name: getattr(config, name) for name in ("iterations", "max_env_steps")}
        longer = {name: 2 * length for name, length in lengths.items() if length}
        command = self._session.resume_command(self._directory, **longer)
        return f"It was still improving at the end. To train as long again:\n  {command}"
