"""A run's progress as a line of text: its steps, the time left, and its latest figures."""

import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from torch_cvar.evaluation import number, rounded, with_interval
from torch_cvar.runs._config import Config
from torch_cvar.runs._tags import cost_tags, evaluation_tags
from torch_cvar.runs.training._budget import ending_amount, periodic_amount, training_amount
from torch_cvar.runs.training._session import Session

# Of a run, between two lines of a log: after a new evaluation, and in any case.
_LEAST_GAP, _MOST_GAP = 0.08, 0.15
_AVERAGED = 20  # Iterations, for the training figures that are shown before the first evaluation.
# About the most passes that a run makes over the validation part.
_PERIODIC_PASSES, _ENDING_PASSES = 39, 18
# Imitation plays few copies at once, so its speed predicts training's only on a slow simulator.
_SLOW_STEP = 0.003  # Seconds.
_SETTLING_SECONDS = 2.0  # Of imitation, before its speed is trusted.

_Interval = tuple[float, float] | None


class StepsLeft(NamedTuple):
    training: float
    evaluation: float


class _Phase(NamedTuple):
    left: StepsLeft | None  # When it began, or None if its speed does not count.
    evaluating: bool
    imitating: bool
    steps_before: int
    started: float
    paused_at: float | None = None


def steps_left(session: Session, *, ended: bool = False) -> StepsLeft:
    config, length = session.config, session.mean_length
    share = 0 if ended else 1 - share_done(config, session.iteration, session.env_steps)
    periodic, ending = (each(config).in_steps(length) for each in (periodic_amount, ending_amount))
    training = training_amount(config).in_steps(length)
    if session.scenarios:  # Few scenarios leave most of the steps unused.
        passes = [len(session.scenarios.parts[name]) * length for name in ("validation", "test")]
        periodic = min(periodic, _PERIODIC_PASSES * passes[0])
        ending = min(ending, _ENDING_PASSES * passes[0]) + 2 * passes[1]
    ending = max(ending - session.usage.get("baseline", 0), 0)
    return StepsLeft(share * training, share * periodic + ending)


def share_done(config: Config, iteration: float, steps: float) -> float:
    shares = [steps / config.max_env_steps] if config.max_env_steps else []
    if config.iterations is not None:
        shares.append(iteration / ((config.lead_in + config.iterations) or 1))
    return min(max(shares), 1)


class Pace:
    """The time left, from the speed of training's steps and of the evaluations' so far."""

    def __init__(self, steps_taken: Callable[[], int]) -> None:
        self._steps_taken = steps_taken
        self._totals = np.zeros((2, 2))  # The steps and seconds of training, and of evaluation.
        self._phase = _Phase(None, False, False, 0, time.monotonic())

    def begin(self, left: StepsLeft, *, evaluating: bool, imitating: bool = False) -> None:
        """Imitation's speed serves only while it lasts, and only where the steps are slow."""
        if self._phase.left is not None and not self._phase.imitating:
            self._totals = self._totals + self._so_far(self._phase)
        self._phase = _Phase(left, evaluating, imitating, self._steps_taken(), time.monotonic())

    def skip(self) -> None:
        """Leave the present phase out of the speeds, as when it compiles."""
        self._phase = self._phase._replace(left=None)

    def pause(self, paused: bool) -> None:
        """Stop the clock during work that takes no steps, or start it again."""
        phase, now = self._phase, time.monotonic()
        waited = 0 if phase.paused_at is None else now - phase.paused_at
        self._phase = phase._replace(
            started=phase.started + waited, paused_at=now if paused else None
        )

    @property
    def steps_in_phase(self) -> int:
        return self._steps_taken() - self._phase.steps_before

    def time_left(self) -> str:
        phase = self._phase  # Another thread may begin the next one meanwhile.
        so_far = self._so_far(phase)
        totals = self._totals + so_far
        has_trained, has_evaluated = self._totals[:, 0] > 0
        if has_evaluated and not has_trained:
            totals[0] = 0  # The first iteration may be compiling, so use the evaluations' speed.
        steps, seconds = totals.T
        if phase.left is None or not steps.any():
            return ""
        rates = np.where(steps > 0, seconds / np.maximum(steps, 1), seconds.sum() / steps.sum())
        if phase.imitating and (rates[0] < _SLOW_STEP or seconds[0] < _SETTLING_SECONDS):
            return ""
        minutes, seconds = divmod(round(rates @ np.maximum(phase.left - so_far[:, 0], 0)), 60)
        hours, minutes = divmod(minutes, 60)
        return (f"{hours}:{minutes:02}" if hours else f"{minutes}") + f":{seconds:02} left"

    def _so_far(self, phase: _Phase) -> np.ndarray:
        now = time.monotonic() if phase.paused_at is None else phase.paused_at
        result = np.zeros((2, 2))
        result[int(phase.evaluating)] = (
            self._steps_taken() - phase.steps_before,
            now - phase.started,
        )
        return result


class ProgressLine:
    """
    Attributes:
        done: The share of training.
        steps: Those of training.
    """

    def __init__(self, config: Config) -> None:
        self.done, self.steps, self._has_iterated = 0.0, 0.0, False
        self._config, self._logged, self._evaluated, self._stage = config, 0.0, "", ""
        self._batches: deque[tuple[float, float]] = deque(maxlen=_AVERAGED)

    def update(self, figures: Mapping[str, float]) -> bool:
        """Take in what a callback gets, and say whether a line for a log is due."""
        self.steps, self._has_iterated = figures["env_steps"], True
        self.done = share_done(self._config, figures["iteration"], self.steps)
        if "batch/mean" in figures:
            self._batches.append((figures["batch/mean"], figures["batch/cvar"]))
        if fresh := "greedy/mean" in figures:
            mean, cvar = _greedy(figures, "mean"), _greedy(figures, "cvar")
            name = "validation" if self._config.scenarios else "greedy"
            rough = " (rough)" * (cvar[1] is None)
            self._evaluated = f"{name} mean {rounded(*mean)}  CVaR {with_interval(*cvar)}{rough}"
            if limits := self._config.limits:
                costs = (f"{x} {number(figures[cost_tags('greedy', x)[0]], 3)}" for x in limits)
                earned = (
                    f"{name} mean {rounded(*mean)}"
                    if self._config.objective == "mean"
                    else self._evaluated
                )
                self._evaluated = "  ".join([earned, *costs])
        self._stage = "warm start  " * (figures["iteration"] <= self._config.warm_start)
        if due := self.done - self._logged >= (_LEAST_GAP if fresh else _MOST_GAP):
            self._logged = self.done
        return due

    def figures(self) -> str:
        return self._stage + self._figures() if self._has_iterated else ""

    def _figures(self) -> str:
        if self._evaluated or not self._batches:
            return self._evaluated or "no episode has ended"
        mean, cvar = (number(figure, 3) for figure in np.mean(self._batches.copy(), 0))
        return f"training mean {mean}  CVaR {cvar}"


def _greedy(figures: Mapping[str, float], figure: str) -> tuple[float, _Interval]:
    value, low, high = evaluation_tags("greedy", figure)
    return figures[value], (figures[low], figures[high]) if {low, high} <= figures.keys() else None
