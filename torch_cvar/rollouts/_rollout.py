"""The steps that a learner gets at one time."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from torch_cvar.policies import EpisodeState, PolicyInputs
from torch_cvar.rollouts._collector import Step
from torch_cvar.rollouts._cross_entropy import DrawnEpisodes


class Rollout(NamedTuple):
    """T steps of n copies. The wrapper and `CVaRPPO` leave out masks, actions and log_probs."""

    states: EpisodeState  # (T + 1, n): before each step, and after the last
    observations: np.ndarray  # (T + 1, n, ...), encoded and with any summaries
    rewards: np.ndarray  # (T, n)
    ended: np.ndarray  # (T, n)
    valid: np.ndarray  # (T, n): false where a vector environment only reset the copy
    masks: np.ndarray | None = None  # (T + 1, n, logits)
    actions: np.ndarray | None = None  # (T, n, width)
    log_probs: np.ndarray | None = None  # (T, n)
    log_weights: np.ndarray | None = None  # (T, n): log(f / g) of the episode, to each step's end
    draws: np.ndarray | None = None  # (T, n, size): the episode's conditions, if it is tilted
    signals: Mapping[str, np.ndarray] = MappingProxyType({})  # (T, n, ...) by name
    costs: np.ndarray | None = None  # (T, n, costs)

    @classmethod
    def of(cls, steps: Sequence[Step], last: PolicyInputs) -> "Rollout":
        """`last` is where the steps led."""
        inputs, decisions, outcomes = zip(*steps, strict=True)
        observations, masks, states, *_ = zip(
            *(each.summarized() for each in (*inputs, last)), strict=True
        )
        actions, log_probs, signals, _ = zip(*decisions, strict=True)
        rewards, ended, _, valid, _, weights, costs = zip(*outcomes, strict=True)
        log_weights, draws = (
            map(np.array, zip(*weights, strict=True)) if weights[0] else (None, None)
        )
        return cls(
            EpisodeState.stack(states),
            np.array(observations),
            np.array(rewards),
            np.array(ended),
            np.array(valid),
            _stacked(masks),
            np.array(actions),
            np.array(log_probs),
            log_weights,
            draws,
            {name: np.array([each[name] for each in signals]) for name in signals[0]},
            None if costs[0] is None else np.array(costs),
        )

    def finished(self) -> EpisodeState:
        """The last state of each episode that ended, in order."""
        costs = None if self.costs is None else self.costs[self.ended]
        return self.states[:-1][self.ended].after(self.rewards[self.ended], 1, costs)

    def drawn(self) -> DrawnEpisodes | None:
        """The same episodes with their conditions, if they were tilted."""
        if self.draws is None or self.log_weights is None:
            return None
        last, logs = self.finished(), self.log_weights[self.ended]
        return DrawnEpisodes(self.draws[self.ended], last.returns, logs, last.costs)


def _stacked(masks: tuple[np.ndarray | None, ...]) -> np.ndarray | None:
    """An environment may give a mask on some steps only."""
    some = next((mask for mask in masks if mask is not None), None)
    return (
        None if some is None else np.array([np.ones_like(some) if m is None else m for m in masks])
    )
