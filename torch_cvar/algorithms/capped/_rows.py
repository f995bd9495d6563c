"""Steps as flat arrays, in which new and replayed ones can be joined."""

from typing import NamedTuple

import numpy as np

from torch_cvar.compiled import decayed_sums
from torch_cvar.sampling import Experience

_LOG_WEIGHT_LIMITS = -200, 30  # They only keep the arithmetic finite.


def by_copy(steps: np.ndarray, *, pad: bool = False) -> np.ndarray:
    """From (steps, copies, ...) to rows, one copy after another. `pad` adds a step of zeros."""
    if pad:
        steps = np.concatenate([steps, np.zeros_like(steps[:1])])
    return np.ascontiguousarray(steps.swapaxes(0, 1)).reshape(-1, *steps.shape[2:])


def following(values: np.ndarray) -> np.ndarray:
    """Each row's next row."""
    return np.concatenate([values[1:], values[-1:]])


class Rows(NamedTuple):
    """A counted row is a step, and unless it ends an episode, the next row is where it led."""

    progress: np.ndarray  # (rows, 2): the return and the steps so far
    rewards: np.ndarray
    ended: np.ndarray
    counted: np.ndarray
    log_weights: np.ndarray  # log(f / g) of all that the episode drew, up to the step's end

    @classmethod
    def of(cls, experience: Experience) -> "Rows":
        """Each copy's steps, and then one uncounted row for the state that it has reached."""
        progress, rewards, ended, counted, logs = experience
        logs = np.zeros(ended.shape) if logs is None else logs.clip(*_LOG_WEIGHT_LIMITS)
        steps = (by_copy(part, pad=True) for part in (rewards, ended, counted, logs))
        return cls(by_copy(progress), *steps)

    def episodes(self) -> np.ndarray:
        """A number for each row. It is shared along an unbroken stretch of one episode."""
        breaks = self.ended | ~self.counted
        return np.cumsum(breaks) - breaks


class Corrections(NamedTuple):
    """What makes steps of an earlier policy, or of a proposal, count as the present policy's own.

    The traces are those of V-trace (Espeholt et al., "IMPALA", 2018).
    """

    weights: np.ndarray  # Of each row in a loss. An uncounted row has none.
    traces: np.ndarray  # How much of the next row's advantage a row takes over.

    @classmethod
    def of(cls, rows: Rows, ratios: np.ndarray) -> "Corrections":
        """`ratios` are of each action's probability now, to that when it was taken."""
        later_draws = np.exp(following(rows.log_weights) - rows.log_weights)
        traces = following(np.minimum(ratios, 1) * rows.counted) * later_draws
        weights = ratios * np.exp(rows.log_weights) * rows.counted
        return cls(weights, traces * (rows.counted & ~rows.ended))

    def thinned(self, kept: np.ndarray) -> "Corrections":
        """For a policy that takes each row's action only `kept` times as often, from 0 to 1."""
        return Corrections(self.weights * kept, self.traces * following(kept))

    def advantages(self, errors: np.ndarray, decay: float) -> np.ndarray:
        """Generalised advantage estimates, from each row's temporal-difference error."""
        return decayed_sums(errors, decay * self.traces)
