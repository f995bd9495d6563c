"""A run's progress as a line of text: its steps, the time left, and its latest figures."""

import time
from collections import deque
from collections.abc import Mapping

import numpy as np

from torch_cvar.evaluation import number, rounded, short_count
from torch_cvar.runs._config import Config
from torch_cvar.runs._tags import evaluation_tags

# Of a run, between two lines of a log: after a new evaluation, and in any case.
_LEAST_GAP, _MOST_GAP = 0.08, 0.15
_AVERAGED = 20  # Iterations, for the training figures that are shown before the first evaluation.

_Interval = tuple[float, float] | None


class ProgressLine:
    """
    Attributes:
        done: The share of the run.
        text: All but that share.
    """

    def __init__(self, config: Config) -> None:
        self.done, self.text = 0.0, "starting"
        self._config, self._logged, self._evaluated = config, 0.0, ""
        self._start: tuple[float, float] | None = None  # The time and the share, as first seen.
        self._batches: deque[tuple[float, float]] = deque(maxlen=_AVERAGED)

    def update(self, figures: Mapping[str, float]) -> str | None:
        """Take in what a callback gets, and give a line for a log if one is due."""
        config, steps = self._config, figures["env_steps"]
        shares = [steps / config.max_env_steps] if config.max_env_steps else []
        if config.iterations is not None:
            shares.append(figures["iteration"] / (config.lead_in + config.iterations))
        self.done = min(max(shares), 1)
        if "batch/mean" in figures:
            self._batches.append((figures["batch/mean"], figures["batch/cvar"]))
        if fresh := "greedy/mean" in figures:
            mean, cvar = _greedy(figures, "mean"), _greedy(figures, "cvar")
            self._evaluated = f"greedy mean {rounded(*mean)}  CVaR {_with_margin(*cvar)}"
        stage = "warm start" if figures["iteration"] <= config.warm_start else ""
        parts = f"{short_count(steps)} steps", self._time_left(), stage, self._figures()
        self.text = "  ".join(filter(None, parts))
        if self.done - self._logged < (_LEAST_GAP if fresh else _MOST_GAP):
            return None
        self._logged = self.done
        return f"{self.done:4.0%}  {self.text}"

    def _time_left(self) -> str:
        """The first iteration may have compiled the kernels, so the rate is measured after it."""
        self._start = self._start or (time.monotonic(), self.done)
        if not (gained := self.done - self._start[1]):
            return ""
        seconds = round((time.monotonic() - self._start[0]) * (1 - self.done) / gained)
        hours, minutes = divmod(seconds // 60, 60)
        return (f"{hours}:{minutes:02}" if hours else f"{minutes}") + f":{seconds % 60:02} left"

    def _figures(self) -> str:
        if self._evaluated or not self._batches:
            return self._evaluated or "no episode has ended"
        mean, cvar = (number(figure, 3) for figure in np.mean(self._batches, 0))
        return f"training mean {mean}  CVaR {cvar}"


def _greedy(figures: Mapping[str, float], figure: str) -> tuple[float, _Interval]:
    value, low, high = evaluation_tags("greedy", figure)
    return figures[value], (figures[low], figures[high]) if {low, high} <= figures.keys() else None


def _with_margin(value: float, interval: _Interval) -> str:
    """The margin is the longer side of the interval, if that has any width."""
    if interval is None or interval[1] - interval[0] <= 1e-11 * abs(value):
        return rounded(value, interval)
    margin = max(value - interval[0], interval[1] - value)
    return f"{rounded(value, interval)} +/- {rounded(margin, interval)}"
