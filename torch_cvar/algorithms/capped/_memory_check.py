"""Whether a policy without a memory would know more with one."""

import math

import numpy as np

from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.algorithms.capped import _constants as constants
from torch_cvar.algorithms.capped._networks import UpdatePlan, ValueNetwork, least_squares
from torch_cvar.algorithms.capped._options import LEARNING_RATE
from torch_cvar.environments import Environments, seeded
from torch_cvar.policies import INPUT_LIMIT, EpisodeState, Memory, kernels
from torch_cvar.rollouts import Step

_STEPS, _MOST_VALUES = (2000, 20_000), 2**23  # The fewest and the most, and of all their inputs.
_FEWEST_EPISODES, _HELD_OUT = 20, 0.3
_DISCOUNTS = 0.5, 0.9  # Of the return to come. Later rewards are mostly noise.
_UPDATES, _EPOCHS = 600, 10  # The fewest of each.
# The past must explain these shares: of the error without it, and of the whole variance.
_OF_THE_ERROR, _OF_THE_VARIANCE, _STANDARD_ERRORS = 0.15, 0.03, 3.0


class MemoryCheck:
    """Two regressions of the return to come: on a step's present, and on that with its past.

    The present includes the action and the return so far. So if the observation is the whole state,
    the past adds nothing, whatever the policy. Give `watch` the steps of an evaluation.
    """

    def __init__(self, envs: Environments, mean_length: float) -> None:
        self._actions, self._memory = envs.actions, Memory.of(envs.encoder, envs.actions)
        self._room = min(_STEPS[1], _MOST_VALUES // self._memory.shape[0])
        if envs.encoder.images or envs.encoder.per_action or self._room < _STEPS[0]:
            self._room = 0
        self._length, self._episodes = mean_length, 0
        self._traces, self._parts = np.zeros((0, 0)), list[tuple[np.ndarray, ...]]()

    def watch(self, step: Step) -> None:
        inputs, decision, outcome = step
        if not inputs.state.steps[0]:  # A new block of episodes.
            self._episodes += len(self._traces)
            count = min(math.ceil(max(self._room, 0) / self._length), len(inputs.copies))
            self._traces = np.zeros((count, self._memory.size))
        if not (kept := inputs.copies < len(self._traces)).any() or self._room < -_STEPS[1]:
            return
        copies, encoded, rewards = inputs.copies[kept], inputs.encoded[kept], outcome.rewards[kept]
        state = EpisodeState(inputs.state.values[kept], self._memory, self._traces[copies])
        actions = self._actions.within_bounds(decision.actions[kept])
        self._traces[copies] = state.after(rewards, move=(encoded, actions)).traces
        rows = np.c_[state.with_summary(encoded), self._memory.encoded(actions), state.values]
        self._parts.append((self._episodes + copies, state.steps, rewards, rows))
        self._room -= len(copies)

    def explained(self) -> float | None:
        """The share of the held-out error that the past removes, if that is clear."""
        if sum(len(part[0]) for part in self._parts) < _STEPS[0]:
            return None
        columns = [*map(np.concatenate, zip(*self._parts, strict=True))]
        order = np.argsort(columns[0], kind="stable")
        episodes, steps, rewards, rows = (column[order] for column in columns)
        if episodes[-1] < _FEWEST_EPISODES:
            return None
        goes_on = np.append(np.diff(episodes) == 0, False)
        # The return to come in two parts, or a large level would hide all but the episode's end.
        parts = rewards - np.median(rewards), np.sign(np.median(rewards)) * ~goes_on
        targets = np.transpose(
            [kernels.decayed_sums(part, x * goes_on) for part in parts for x in _DISCOUNTS]
        )
        summary = self._memory.columns
        rows[steps == 0, summary] = rows[steps > 0, summary].sum(0) / max((steps > 0).sum(), 1)
        rows, targets = _standardized(rows).astype(np.float32), _standardized(targets)
        # Neighbouring scenarios share their data, so the last episodes are held out.
        first = episodes.searchsorted((1 - _HELD_OUT) * episodes[-1])
        without = self._errors(np.delete(rows, summary, 1), targets, first, None)
        gains = without - self._errors(rows, targets, first, self._memory)
        totals = np.add.reduceat(gains, np.unique(episodes[first:], return_index=True)[1])
        least = np.maximum(_OF_THE_ERROR * without.mean(0), _OF_THE_VARIANCE)
        clear = totals.mean(0) > _STANDARD_ERRORS * totals.std(0) / math.sqrt(len(totals))
        clear &= gains.mean(0) > least
        return (gains.sum(0)[clear] / without.sum(0)[clear]).max().item() if clear.any() else None

    @staticmethod
    def _errors(
        rows: np.ndarray, targets: np.ndarray, first: int, memory: Memory | None
    ) -> np.ndarray:
        """The squared errors from row `first` on, of a network that is fitted to the others."""
        with seeded(0):
            network = ValueNetwork(
                rows.shape[1], Ranks(alone=True), memory, targets.shape[1], as_test=True
            )
        random, parts = np.random.default_rng(0), math.ceil(first / constants.MINIBATCH_STEPS)
        epochs = max(_EPOCHS, math.ceil(_UPDATES / parts))
        for epoch in range(epochs):
            minibatches = kernels.Minibatches.of([random.permutation(first)], parts)
            plan = UpdatePlan(minibatches, parts / first, LEARNING_RATE * (1 - epoch / epochs))
            network.fit(least_squares, plan, np.ones(len(rows)), rows, targets)
        return (network(rows[first:]) - targets[first:]) ** 2


def _standardized(rows: np.ndarray) -> np.ndarray:
    """A column that varies only by rounding becomes zero."""
    mean, spread = rows.mean(0), rows.std(0)
    scaled = (rows - mean) / np.where(spread > 1e-9 * np.abs(mean), spread, np.inf)
    return np.ascontiguousarray(scaled.clip(-INPUT_LIMIT, INPUT_LIMIT))
