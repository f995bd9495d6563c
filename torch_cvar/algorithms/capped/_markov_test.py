"""Whether a policy's memory is worth using yet."""

import math
from typing import Any

import numpy as np
import torch

from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.algorithms.capped import _constants as constants
from torch_cvar.algorithms.capped._networks import UpdatePlan, ValueNetwork, least_squares
from torch_cvar.algorithms.capped._options import LEARNING_RATE
from torch_cvar.algorithms.capped._rows import Rows, next_rows
from torch_cvar.environments import Actions
from torch_cvar.policies import INPUT_LIMIT, Memory
from torch_cvar.policies.kernels import Minibatches

_MOST_ROWS, _PARTS = 2048, 8  # Of a rollout, and the minibatches that they make.
_LATER_EVERY = 4  # Updates.
_EARLY_EPOCHS, _RATE = 3, 0.2  # The rate is that of the running gains.
_LEAST_FLAG_SPREAD = 0.5  # So that a one-hot input that is seldom set counts for less.


class MarkovTest:
    """If the observation is the whole state, the past says nothing more about a step's outcome.

    A summary would then only let the networks recognise the episodes that had bad luck, which is
    costly where losses are rare. So two networks predict each step's reward, costs and
    change in the observation, one of them with the summary. Each rollout tests them before they
    learn from it.
    """

    def __init__(self, memory: Memory, actions: Actions, costs: int, ranks: Ranks) -> None:
        self._memory, self._actions, self._ranks = memory, actions, ranks
        self._flags = np.flatnonzero(~memory.measured[: memory.columns.start])
        outputs = memory.columns.start + costs + 1
        inputs = memory.columns.stop + sum(actions.sizes) + actions.low.size + 1
        self._networks = [
            ValueNetwork(inputs - memory.size, ranks, None, outputs),
            ValueNetwork(inputs, ranks, memory, outputs, as_test=True),
        ]
        # The running mean and variance of the actions and outcomes, and the gains' two moments.
        self._moments = np.zeros((2, inputs - memory.columns.stop - 1 + outputs))
        self._gains, self._updates = np.zeros((2, outputs)), 0

    @staticmethod
    def is_due(updates: int) -> bool:
        """A hidden state usually shows early, so later tests are fewer."""
        return updates <= 2 * constants.MEMORY_GAIN.end or updates % _LATER_EVERY == 0

    def finds_hidden_state(
        self, rows: Rows, inputs: np.ndarray, random: np.random.Generator
    ) -> bool:
        """`inputs` are the rows' scaled observations and summaries, and last the step."""
        summary, ranks = self._memory.columns, self._ranks
        chosen = random.permutation(np.flatnonzero(rows.valid))[: _MOST_ROWS // ranks.size]
        actions, targets = self._standardized(rows, inputs, chosen)
        epochs = _EARLY_EPOCHS if self._updates < constants.MEMORY_GAIN.end else 1
        full = np.c_[inputs[chosen, : summary.stop], actions, inputs[chosen, -1]].astype(np.float32)
        minibatches, count = (
            Minibatches.of([np.arange(len(chosen))] * epochs, _PARTS),
            ranks.total(len(chosen)),
        )
        plan, errors = UpdatePlan(minibatches, _PARTS / count, LEARNING_RATE), []
        for network, seen in zip(self._networks, (np.delete(full, summary, 1), full), strict=True):
            errors.append((network(seen) - targets) ** 2)
            network.fit(
                least_squares, plan, np.ones(len(seen)), np.ascontiguousarray(seen), targets
            )
        gains, rate = errors[0] - errors[1], _RATE
        self._gains += rate * (np.array([ranks.mean(gains), ranks.mean(gains**2)]) - self._gains)
        error = np.sqrt(self._gains[1] * rate / (2 * count))
        least = np.maximum(
            constants.MEMORY_GAIN(self._updates), constants.MEMORY_STANDARD_ERRORS * error
        )
        # The largest loss on any one-hot input shows how far chance goes among so many.
        chance = -self._gains[0, self._flags].min(initial=0)
        least[self._flags] = np.maximum(least[self._flags], chance)
        return bool((self._gains[0] > least).any())

    def state_dict(self) -> dict[str, Any]:
        arrays = {"moments": torch.tensor(self._moments), "gains": torch.tensor(self._gains)}
        networks = [each.state_dict() for each in self._networks]
        return arrays | {"networks": networks, "updates": self._updates}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._moments, self._gains = (state[x].cpu().numpy().copy() for x in ("moments", "gains"))
        self._updates = state["updates"]
        for network, stored in zip(self._networks, state["networks"], strict=True):
            network.load_state_dict(stored)

    def _standardized(self, rows: Rows, inputs: np.ndarray, chosen: np.ndarray) -> list[np.ndarray]:
        """The actions and the outcomes of these rows."""
        seen = inputs[:, : self._memory.columns.start]
        actions = self._memory.encoded(self._actions.within_bounds(rows.actions[chosen]))
        outcomes = [
            np.where(rows.ended[:, None], 0, next_rows(seen) - seen),
            rows.rewards,
        ]
        outcomes += [] if rows.costs is None else [rows.costs]
        values = np.c_[actions, np.column_stack(outcomes)[chosen]]
        self._updates += 1
        (mean, variance), rate = self._moments, max(1 / self._updates, constants.AVERAGING_RATE)
        mean += rate * (self._ranks.mean(values) - mean)
        variance += rate * (self._ranks.mean((values - mean) ** 2) - variance)
        spreads = np.where(variance > 1e-13 * mean**2, np.sqrt(variance), math.inf)
        flags = actions.shape[1] + self._flags
        spreads[flags] = np.maximum(spreads[flags], _LEAST_FLAG_SPREAD)
        values = (values - mean) / spreads
        parts = np.split(values.clip(-INPUT_LIMIT, INPUT_LIMIT), [actions.shape[1]], 1)
        return [*map(np.ascontiguousarray, parts)]
