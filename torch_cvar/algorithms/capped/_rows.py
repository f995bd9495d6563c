"""Steps as flat arrays, in which new and replayed ones can be joined."""

from typing import Any, NamedTuple

import numpy as np

from torch_cvar.policies import EpisodeState
from torch_cvar.policies.kernels import decayed_sums
from torch_cvar.rollouts import Rollout

LOG_WEIGHT_LIMITS = -200, 30  # They only keep the arithmetic finite.


def _by_copy(steps: np.ndarray, length: int) -> np.ndarray:
    """From (steps, copies, ...) to rows, one copy after another, each padded to this length."""
    if len(steps) < length:
        steps = np.concatenate([steps, np.zeros_like(steps[:1])])
    return np.ascontiguousarray(steps.swapaxes(0, 1)).reshape(-1, *steps.shape[2:])


def by_step(values: np.ndarray, copies: int) -> np.ndarray:
    """From a value for each of a rollout's rows back to (steps, copies)."""
    return values.reshape(copies, -1).T[:-1].copy()


def next_rows(values: np.ndarray) -> np.ndarray:
    """Each row's next row."""
    return np.concatenate([values[1:], values[-1:]])


class Rows(NamedTuple):
    """A valid row is a step, and unless it ends an episode, the next row is where it led."""

    states: np.ndarray  # The values of an `EpisodeState`.
    observations: np.ndarray
    rewards: np.ndarray
    ended: np.ndarray
    valid: np.ndarray
    log_weights: np.ndarray  # log(f / g) of all that the episode drew, up to the step's end
    caps: np.ndarray  # NaN where a cap is still to be drawn.
    masks: np.ndarray | None = None
    actions: Any = None  # Arrays, if the rollout had them.
    log_probs: Any = None
    costs: Any = None  # A column for each, if there are any.
    # Under limits: (rows, 2, limits) of caps and log-prices. NaN where they are still to be drawn.
    terms: Any = None

    @classmethod
    def of(cls, rollout: Rollout, caps: np.ndarray | None = None, terms: Any = None) -> "Rows":
        """Each copy's steps, and then a row that is not valid, for the state that it has reached.

        `caps` and `terms` have a row for each of the rollout's states.
        """
        logs = rollout.log_weights
        logs = np.zeros(rollout.ended.shape) if logs is None else logs.clip(*LOG_WEIGHT_LIMITS)
        caps = np.full(rollout.states.steps.shape, np.nan) if caps is None else caps
        columns = rollout._asdict() | {
            "states": rollout.states.values,
            "log_weights": logs,
            "caps": caps,
            "terms": terms,
        }
        length = len(caps)
        return cls._make(
            None if columns[name] is None else _by_copy(columns[name], length)
            for name in cls._fields
        )

    @property
    def state(self) -> EpisodeState:
        return EpisodeState(self.states)

    def episodes(self) -> np.ndarray:
        """A number for each row. It is shared along an unbroken stretch of one episode."""
        breaks = self.ended | ~self.valid
        return np.cumsum(breaks) - breaks


class Corrections(NamedTuple):
    """What makes steps of an earlier policy, or of a proposal, count as the present policy's own.

    The traces are those of V-trace (Espeholt et al., "IMPALA", 2018).
    """

    weights: np.ndarray  # Of each row in a loss. One that is not valid has none.
    traces: np.ndarray  # How much of the next row's advantage a row takes over.
    valid: np.ndarray

    @classmethod
    def of(cls, rows: Rows, ratios: np.ndarray) -> "Corrections":
        """`ratios` are of each action's probability now, to that when it was taken."""
        later_draws = np.exp(next_rows(rows.log_weights) - rows.log_weights)
        traces = next_rows(np.minimum(ratios, 1) * rows.valid) * later_draws
        weights = ratios * np.exp(rows.log_weights) * rows.valid
        return cls(weights, traces * (rows.valid & ~rows.ended), rows.valid)

    def thinned(self, kept: np.ndarray) -> "Corrections":
        """For a policy that takes each row's action only `kept` times as often, from 0 to 1."""
        return Corrections(self.weights * kept, self.traces * next_rows(kept), self.valid)

    def advantages(self, errors: np.ndarray, gae_lambda: float) -> np.ndarray:
        """Generalised advantage estimates, from each row's temporal-difference error."""
        return decayed_sums(errors, gae_lambda * self.traces)
