"""The sentences that end a run: what it gained, any likely problem, and what to try."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from torch_cvar.algorithms import ALGORITHMS
from torch_cvar.evaluation import ENOUGH, Evaluation, difference, estimate_of, number, rounded
from torch_cvar.risk import unwarned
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
    if result.episodes > other.episodes:
        with unwarned():
            result = Evaluation.of(result.returns[: other.episodes], result.alpha)
    return estimate_of(difference(result, other), figure)


class Verdict:
    """From the results of `Session.closing_results`."""

    def __init__(self, session: Session, results: dict[str, Evaluation], directory: Path) -> None:
        self._session, self._results, self._directory = session, results, directory
        self._config, self._greedy = session.config, results["greedy"]
        self._figure = "mean" if self._config.objective == "mean" else "cvar"

    def sentences(self) -> list[str]:
        found = [
            self._before_and_after(),
            self._untrained_error(),
            self._bound(),
            self._no_interval(),
        ]
        if self._session.iteration:
            found += [self._flat_tail() or self._no_gain(), self._few_tail_episodes()]
            found += [self._sampled_is_better(), self._best_is_better(), self._still_improving()]
        return [sentence for sentence in found if sentence]

    def _negligible(self, figure: str) -> float:
        """The training episodes show a figure's scale, even where greedy play never changes."""
        seen = self._session.history.values(f"batch/{figure}")
        return _NEGLIGIBLE * np.ptp(np.append(seen, getattr(self._greedy, figure))).item()

    def _is_higher(self, result: Evaluation, other: Evaluation, figure: str) -> bool:
        """By more than chance and more than a negligible amount, on the episodes of `other`."""
        gain, interval = _gain(result, other, figure)
        return gain > self._negligible(figure) and (interval is None or interval[0] > 0)

    def _gained(self, figure: str) -> bool | None:
        """None for a run that did not keep its untrained policy."""
        untrained = self._results.get("untrained")
        return None if untrained is None else self._is_higher(self._greedy, untrained, figure)

    def _before_and_after(self) -> str:
        cvar, mean = (rounded(*estimate_of(self._greedy, figure)) for figure in _NAMES)
        if (untrained := self._results.get("untrained")) is None:
            return f"The CVaR of greedy play is {cvar}, and its mean is {mean}."
        old_cvar, old_mean = (rounded(*estimate_of(untrained, figure)) for figure in _NAMES)
        return (
            f"The CVaR of greedy play went from {old_cvar} before training to {cvar} after it, and "
            f"its mean from {old_mean} to {mean}."
        )

    def _untrained_error(self) -> str | None:
        if (error := self._session.untrained_error) is None:
            return None
        return (
            f"There is no figure from before training, since the {self._starting_policy()}'s "
            f"episodes raised {type(error).__name__}: {' '.join(str(error).split()).rstrip('.')}."
        )

    def _bound(self) -> str | None:
        if (bound := self._config.bound) is None:
            return None

        def standing(play: str) -> str:
            result = self._results[play]
            low, high = result.cvar_interval or (result.cvar, result.cvar)
            close = " (it lies within the CVaR's interval)" * (low < bound < high)
            return f"is {'met' if result.cvar >= bound else 'not met'} by {play} play{close}"

        greedy, sampled = standing("greedy"), standing("sampled")
        missed = self._greedy.cvar < bound
        advice = " Train for longer, or lower --bound: it may be out of reach." * missed
        return f"The bound CVaR >= {number(bound)} {greedy}, and {sampled}.{advice}"

    def _no_interval(self) -> str | None:
        if self._greedy.cvar_interval:
            return None
        needed = max(math.ceil(ENOUGH / self._config.alpha), 2 * self._greedy.episodes)
        return (
            "The closing evaluation had too few tail episodes to trust its CVaR. Evaluate the run "
            f"again, with --episodes {needed} or more."
        )

    def _flat_tail(self) -> str | None:
        """A tail of one value may be a floor that training never left, or the best there is."""
        greedy, alpha = self._greedy, self._config.alpha
        returns, value = greedy.returns.numpy(), number(greedy.var)
        if self._figure == "mean" or not greedy.cvar_interval or returns.min() < greedy.var:
            return None
        share = greedy.weights()[returns == greedy.var].mean() * np.mean(returns == greedy.var)
        untrained, constant = self._results.get("untrained"), returns.max() == greedy.var
        stuck = untrained is not None and greedy.cvar <= untrained.cvar
        if not stuck and self._gained("cvar") is False:
            return None  # The gain is in doubt, which matters more.
        if constant and stuck:
            return (
                f"Every episode returned the same value, {value}, which is no gain over the "
                f"{self._starting_policy()}. It may never have found a better outcome: train for "
                "longer, or reward partial progress."
            )
        if stuck:
            return (
                f"The worst {100 * alpha:g}% of episodes all returned the same value, {value}, as "
                f"did {share:.0%} of all episodes. That is no gain over the "
                f"{self._starting_policy()}. If those are failures, the CVaR cannot rise until "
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
        name, start, untrained = (
            _NAMES[self._figure],
            self._starting_policy(),
            self._results["untrained"],
        )
        advice = (
            "Unless that was already about the best, train for longer, try another --seed, or "
            "reward partial progress if the goal is hard to find."
        )
        if getattr(self._greedy, self._figure) <= getattr(untrained, self._figure):
            return f"That shows no clear gain in the {name} over the {start}. {advice}"
        _, interval = _gain(self._greedy, untrained, self._figure)
        if interval is not None and interval[0] <= 0:
            return (
                f"The {name} is higher than the {start}'s, but {untrained.episodes:,} episodes "
                f"cannot tell that from chance: the gain's 95% interval is from "
                f"{' to '.join(rounded(end, interval) for end in interval)}. For a closer look, "
                "resume with more --final-episodes."
            )
        return (
            f"The gain over the {start} is under {_NEGLIGIBLE:.0%} of the range that the {name} "
            "had in training."
        )

    def _starting_policy(self) -> str:
        return "starting policy" if self._config.init_from else "untrained policy"

    def _few_tail_episodes(self) -> str | None:
        config, episodes, returns = self._config, self._session.episodes, self._greedy.returns
        solved = returns.min() == returns.max() and self._gained("cvar")
        if self._figure == "mean" or config.importance_sampling or episodes is None or solved:
            return None
        count, fewest, where, remedy = ALGORITHMS[config.algorithm].tail_count(config, episodes)
        if count >= fewest:
            return None
        return (
            f"{where} had too few tail episodes for alpha = {config.alpha:g}: about {count:.2g}, "
            f"where {fewest} or more are needed to learn the tail. Raise {remedy} or --alpha."
        )

    def _sampled_is_better(self) -> str | None:
        sampled = self._results["sampled"]
        if not (sampled.cvar_interval and self._is_higher(sampled, self._greedy, self._figure)):
            return None
        return (
            f"Sampled play has a clearly higher {_NAMES[self._figure]} than greedy play, so this "
            "policy relies on its random actions. An exported file plays greedily; "
            "Agent(..., greedy=False) samples."
        )

    def _best_is_better(self) -> str | None:
        if (best := self._session.best) is None or "best" not in self._results:
            return None
        gain, interval = estimate_of(difference(self._results["best"], self._greedy), self._figure)
        if interval is None or interval[0] <= 0 or gain <= self._negligible(self._figure):
            return None
        return (
            f"The best policy, from iteration {best['iteration']}, is clearly better than the "
            f"last: its {_NAMES[self._figure]} is higher by {rounded(gain, interval)}. Select it "
            "with --best, or best=True."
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
