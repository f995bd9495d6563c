"""How many steps a run's training and its evaluations take. docs/training.md lists the shares."""

import math
from typing import NamedTuple

from torch_cvar.evaluation import ENOUGH, pilot_episodes, short_count
from torch_cvar.runs._config import Config

# Shares of training's steps.
PERIODIC_SHARE, CHOICE_SHARE, CLOSING_SHARE = 0.2, 0.5, 0.3
BASELINE_SHARES = 0.13, 0.3  # The usual one, and the most that it may take to get an interval.
# With scenarios, playing the same ones again adds little to a choice, and the curves need more.
_CURVES_SHARE, _SCENARIO_CHOICE_SHARE = 0.4, 0.25
PART_SHARE = 0.08  # For each of up to four closing evaluations outside the test part.

MOST_EPISODES = 200_000  # That an evaluation's steps can buy.
_CHOICE_TAIL = 5000  # Tail episodes over all contenders, where training's steps are no limit.
_WEIGHTED_EPISODES = 100, 4000  # The fewest and the most. They are slow, and a few go far.
_WEIGHTED_INTERVAL = 400  # Weighted episodes that usually give the CVaR an interval.
_CLOSING_EVALUATIONS = 3  # About as many as the closing ones add up to, without a baseline.


class Amount(NamedTuple):
    """Some steps, and some episodes whose length is not known in advance."""

    steps: float = 0
    episodes: float = 0

    def times(self, factor: float) -> "Amount":
        return Amount(factor * self.steps, factor * self.episodes)

    def plus(self, other: "Amount") -> "Amount":
        return Amount(self.steps + other.steps, self.episodes + other.episodes)

    def in_steps(self, length: float) -> float:
        return self.steps + self.episodes * length

    def __str__(self) -> str:
        parts = zip(self, self._fields, strict=True)
        return (
            " and ".join(f"{short_count(round(n))} {name}" for n, name in parts if n) or "0 steps"
        )


def is_limited(config: Config, kind: str) -> bool:
    """Whether the "eval" or "final" evaluations are sized to keep within training's steps."""
    return getattr(config, f"{kind}_episodes") is None and not getattr(config, f"{kind}_steps")


def training_amount(config: Config) -> Amount:
    if config.iterations is None or (config.max_env_steps and config.episodes):
        return Amount(config.max_env_steps or 0)
    imitation = config.imitation_steps or 0
    if config.episodes:
        episodes = (config.linear_iterations + config.iterations) * config.episodes
        return Amount(imitation, episodes + config.warm_start * config.warm_start_episodes)
    return Amount(
        min(imitation + config.iterations * config.batch_steps, config.max_env_steps or math.inf)
    )


def periodic_share(config: Config) -> float:
    return _CURVES_SHARE if config.scenarios and not config.limits else PERIODIC_SHARE


def choice_share(config: Config) -> float:
    """Under limits, the choice gets what the curves of scenarios would have had on top."""
    if not config.scenarios:
        return CHOICE_SHARE
    return _SCENARIO_CHOICE_SHARE + (_CURVES_SHARE - periodic_share(config))


def periodic_amount(config: Config) -> Amount:
    training = training_amount(config)
    if is_limited(config, "eval"):
        return training.times(periodic_share(config))
    iterations = training.steps / config.batch_steps if config.batch_steps else None
    iterations = config.lead_in + config.iterations if config.iterations else iterations
    count = math.ceil(iterations / config.eval_every) if iterations and config.eval_every else 10
    return _one(config.eval_episodes, config.eval_steps).times(2 * count)


def ending_amount(config: Config) -> Amount:
    """The choice of the result, and the closing evaluations with that of any baseline.

    Test scenarios come on top, as their number is the user's.
    """
    training = training_amount(config)
    choice = training.times(choice_share(config))
    choice = choice._replace(episodes=min(choice.episodes, choice_episodes(config)))
    choice = choice if config.choice_steps is None else Amount(config.choice_steps)
    if config.scenarios:
        return choice.plus(training.times(1 - _CURVES_SHARE - _SCENARIO_CHOICE_SHARE))
    if is_limited(config, "final"):
        return choice.plus(training.times(CLOSING_SHARE))
    count = _CLOSING_EVALUATIONS + bool(config.init_from)
    return choice.plus(_one(config.final_episodes, config.final_steps).times(count))


def choice_episodes(config: Config) -> float:
    """The most that the choice plays, over all contenders."""
    given = is_limited(config, "final") or config.choice_steps is not None
    return 4 * MOST_EPISODES if given else _CHOICE_TAIL / config.alpha


def _one(episodes: int | None, steps: int) -> Amount:
    return Amount(steps) if steps else Amount(0, episodes or 0)


def plan_of(config: Config) -> str:
    limited = is_limited(config, "eval") and is_limited(config, "final")
    exact = limited and config.choice_steps is None and config.eval_every is None
    training, evaluation = (
        training_amount(config),
        periodic_amount(config).plus(ending_amount(config)),
    )
    imitation = f" ({Amount(config.imitation_steps or 0)} of imitation first)" * config.imitates
    return (
        f"Plan: {training} of training{imitation}, and "
        f"{'at most' if exact else 'about'} {evaluation} of evaluation"
        f"{', besides the test scenarios' * bool(config.scenarios)}."
    )


def interval_episodes(config: Config) -> int:
    """How many give the CVaR an interval."""
    return (
        _WEIGHTED_INTERVAL
        if config.weighs_evaluations
        else math.ceil(ENOUGH / config.thinnest_tail)
    )


def tail_episodes(config: Config) -> int:
    """The fewest whose CVaR is more than their worst return."""
    return (
        _WEIGHTED_EPISODES[0] if config.weighs_evaluations else math.ceil(1 / config.thinnest_tail)
    )


def steps_for(count: int, length: float, *, weighted: bool) -> float:
    return length * (count + weighted * pilot_episodes(count))


def _round_count(count: int) -> int:
    """Rounded down to two digits."""
    unit = 10 ** max(len(str(count)) - 2, 0)
    return count // unit * unit


def episodes_for(steps: float, length: float, *, weighted: bool) -> int:
    """How many episodes of this length fit in the steps. It may be none."""
    fitting = min(max(int(steps / length), 0), MOST_EPISODES)
    if not weighted:
        return _round_count(fitting)
    counts = range(_WEIGHTED_EPISODES[0], _WEIGHTED_EPISODES[1] + 1, 10)
    return max((count for count in counts if count + pilot_episodes(count) <= fitting), default=0)
