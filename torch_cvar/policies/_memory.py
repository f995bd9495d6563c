"""A fixed summary of an episode so far, for states that are partly hidden.

A step leaves a record of its observation, action and reward. The traces are the latest records and
moving averages of them (Eberhard et al., "Partially Observable Reinforcement Learning with Memory
Traces", 2025). No weight affects them, so a step can be learned from without its episode.

The arithmetic takes arrays or tensors, so that an exported file runs the same code.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cvar.environments import Actions, Encoder
from torch_cvar.policies._compound import ImageAt

LAGS, RATES = 3, (1 / 2, 1 / 8, 1 / 32)


def _joined(parts: Sequence[Any]) -> Any:
    return torch.cat([*parts], 1) if isinstance(parts[0], Tensor) else np.concatenate(parts, 1)


def _like(constant: np.ndarray, values: Any) -> Any:
    return torch.tensor(constant.tolist()) if isinstance(values, Tensor) else constant


class Memory:
    """What a policy remembers. Its `shape`, `measured` and `images` stand in for an `Encoder`'s.

    Attributes:
        columns: Those of the summary, which follows the observation among a policy's inputs.
        reward_column: That of the latest reward.
        size: That of the summary, and of the traces.
    """

    def __init__(
        self, measured: Any, images: Sequence[ImageAt], choices: Sequence[int], quantities: int
    ) -> None:
        """The first two describe the observation, and the others the action."""
        self._choices, seen = len(choices), np.asarray(measured, bool)
        self._choice_of = np.repeat(np.arange(len(choices)), choices)
        self._options = np.concatenate([np.zeros(0), *map(np.arange, choices)]).astype(np.int64)
        record = np.concatenate([seen, np.zeros(sum(choices), bool), np.ones(quantities + 1, bool)])
        is_pixel, self._width = np.zeros(len(record), bool), len(record)
        for start, shape, _ in images:
            is_pixel[start : start + math.prod(shape)] = True
        # Pixels are only stacked, and in single precision, since they are many.
        self._averaged = np.flatnonzero(~is_pixel) if images else None
        self.dtype = np.float32 if images else np.float64
        self._changes = (seen & ~is_pixel[: len(seen)]).astype(self.dtype)
        self._rates = np.array(RATES)[:, None]
        self.size = LAGS * len(record) + len(RATES) * int((~is_pixel).sum())
        self.columns = slice(len(seen), len(seen) + self.size)
        self.shape, self.measured = (self.columns.stop,), np.ones(self.columns.stop, bool)
        self.measured[: len(seen) + LAGS * len(record)] = [*seen, *np.tile(record, LAGS)]
        self.reward_column = len(seen) + len(record) - 1
        offsets = [0, *(len(seen) + lag * len(record) for lag in range(LAGS))]
        self.images: list[Any] = [(at + start, *rest) for at in offsets for start, *rest in images]

    @classmethod
    def of(cls, encoder: Encoder, actions: Actions) -> "Memory":
        return cls(encoder.measured, encoder.images, actions.sizes, actions.low.size)

    def encoded(self, actions: Any) -> Any:
        """With each choice one-hot."""
        if not self._choices:
            return actions
        chosen = actions[:, _like(self._choice_of, actions)] == _like(self._options, actions)
        return _joined([1 * chosen, actions[:, self._choices :]])

    def after(self, traces: Any, steps: Any, observations: Any, actions: Any, rewards: Any) -> Any:
        """The traces after one more step. `steps` counts those before it.

        An episode's first record fills every lag, and each average is the plain mean until that
        would be slower than its rate. So nothing remains of what the traces held before.
        """
        count, lagged = traces.shape[0], LAGS * self._width
        record = _joined([observations.reshape(count, -1), self.encoded(actions), rewards[:, None]])
        earlier = traces[:, : lagged - self._width].reshape(count, LAGS - 1, -1)
        earlier = record[:, None] + (steps > 0)[:, None, None] * (earlier - record[:, None])
        new = record if self._averaged is None else record[:, _like(self._averaged, traces)]
        kept = (1 - 1 / (steps[:, None, None] + 1)).clip(max=1 - _like(self._rates, traces))
        averages = traces[:, lagged:].reshape(count, len(RATES), -1)
        averages = new[:, None] + kept * (averages - new[:, None])
        return _joined([record, earlier.reshape(count, -1), averages.reshape(count, -1)])

    def inputs(self, observations: Any, traces: Any) -> Any:
        """Each observation, and then its summary: the traces, with quantities as their changes.

        A velocity is tiny beside the range of a position, so it needs a scale of its own.
        """
        later = observations.reshape(traces.shape[0], -1)
        parts, changes, seen = [later], _like(self._changes, traces), len(self._changes)
        for start in range(0, LAGS * self._width, self._width):
            earlier = traces[:, start : start + seen]
            parts += [earlier - changes * later, traces[:, start + seen : start + self._width]]
            later = earlier
        return _joined([*parts, traces[:, LAGS * self._width :]])


def memory_of(policy: Any) -> Memory | None:
    """A user's module may have an attribute of that name for a purpose of its own."""
    memory = getattr(policy, "memory", None)
    return memory if isinstance(memory, Memory) else None
