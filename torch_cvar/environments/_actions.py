"""From a policy's output to a distribution over an action space, and on to the environment."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from gymnasium import Space, spaces
from torch import Tensor
from torch.distributions import Categorical, Distribution

from torch_cvar._errors import EnvError
from torch_cvar.environments._distributions import Choices, Continuous, Mixed
from torch_cvar.environments._layouts import Part
from torch_cvar.environments._masks import check_some_action
from torch_cvar.environments._observations import check_finite, leaves, name_of

_MOST_LEVELS = 32  # A whole-number Box with more values than this is a rounded quantity.


class _Leaf:
    """One simple space: some discrete choices, or some continuous values."""

    def __init__(self, space: Any) -> None:
        self.space, self.width = space, int(np.prod(space.shape or ()))
        self._whole = np.dtype(space.dtype).kind != "f" if space.dtype else False
        sizes: Any = []
        if isinstance(space, spaces.Discrete):
            sizes, self.start = space.n, space.start
        elif isinstance(space, spaces.MultiDiscrete):
            sizes, self.start = space.nvec, space.start
        elif isinstance(space, spaces.MultiBinary):
            sizes, self.start = np.full(space.shape, 2), 0
        elif not isinstance(space, spaces.Box):
            raise EnvError(
                "actions must be Discrete, MultiDiscrete, MultiBinary, Box, or a Tuple or Dict of "
                f"those, got {space}"
            )
        elif self._whole:
            levels = space.high.astype(np.float64) - space.low + 1
            if levels.max() <= _MOST_LEVELS:
                sizes, self.start = levels, space.low
        self.sizes: list[int] = np.ravel(sizes).astype(np.int64).tolist()

    def bounds(self) -> np.ndarray:
        """(2, width). Half a unit more on each side gives the end values a share of the line."""
        margin = 0.5 * self._whole
        return np.array([self.space.low - margin, self.space.high + margin]).reshape(2, -1)

    def decoded(self, columns: np.ndarray) -> np.ndarray:
        values = columns.reshape(len(columns), *self.space.shape)
        if self.sizes:
            return (values.astype(np.int64) + self.start).astype(self.space.dtype)
        if self._whole:
            return values.round().clip(self.space.low, self.space.high).astype(self.space.dtype)
        # Twice as fast as `clip` on so few values.
        values = np.maximum(values.astype(self.space.dtype), self.space.low)
        return np.minimum(values, self.space.high)


def _nested(space: Space[Any], parts: Iterator[Any]) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: _nested(part, parts) for key, part in space.spaces.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(_nested(part, parts) for part in space.spaces)
    return next(parts)


class Actions:
    """How to act in one action space. An action is a row: its choices, then its values.

    Attributes:
        sizes: How many options each discrete choice has.
        low, high: The continuous values' bounds: in a Box's own shape, and otherwise flat.
        width: The length of a row.
    """

    def __init__(self, space: Space[Any]) -> None:
        self.space: Any = space
        self._leaves = [_Leaf(part) for _, part in leaves(space)]
        self.sizes = [size for leaf in self._leaves for size in leaf.sizes]
        bounds = np.hstack(
            [np.zeros((2, 0), np.float32)]
            + [leaf.bounds() for leaf in self._leaves if not leaf.sizes]
        )
        if isinstance(space, spaces.Box) and not self.sizes:
            bounds = bounds.reshape(2, *space.shape)
        self.low, self.high = map(np.asarray, bounds)
        self.width = len(self.sizes) + self.low.size
        self._columns, ends = [], {True: 0, False: len(self.sizes)}
        for leaf in self._leaves:
            start = ends[bool(leaf.sizes)]
            ends[bool(leaf.sizes)] += leaf.width
            self._columns.append(slice(start, start + leaf.width))

    def distribution(self, output: Any, rows: int, masks: Tensor | None) -> Any:
        """Something with `sample`, `mode`, and one `log_prob` and `entropy` per row."""
        if not self.sizes:
            return self._continuous(output, rows)
        if not self.low.size:
            return self._choices(output, rows, masks)
        if not (isinstance(output, tuple) and len(output) == 2):
            raise ValueError(f"for {self.space}, the policy must return (logits, a Distribution)")
        choices = self._choices(output[0], rows, masks)
        return Mixed(choices, len(self.sizes), self._continuous(output[1], rows))

    def check(self, log_probs: Any, inputs: np.ndarray, masks: np.ndarray | None) -> None:
        """Name the cause, if some log-probabilities are not finite."""
        if not math.isfinite(np.add.reduce(log_probs, None, np.float64)):
            check_some_action(masks, self.sizes)
            check_finite(inputs)
            raise FloatingPointError("the policy's output is not finite")

    def for_vector(self, actions: np.ndarray) -> Any:
        """As a vector environment takes them. Clipping to a Box counts as part of the dynamics."""
        return _nested(self.space, iter(self._decoded(actions)))

    def for_singles(self, actions: np.ndarray) -> list[Any]:
        """One for each single environment."""
        parts = [
            part.tolist()
            if isinstance(leaf.space, spaces.Discrete)
            else (list(part) if part.ndim > 1 else list(map(np.asarray, part)))
            for leaf, part in zip(self._leaves, self._decoded(actions), strict=True)
        ]
        if self._leaves[0].space is self.space:
            return parts[0]
        return [_nested(self.space, iter(row)) for row in zip(*parts, strict=True)]

    def within_bounds(self, rows: np.ndarray) -> np.ndarray:
        """A copy in float64, with the values clipped."""
        rows = rows.reshape(len(rows), -1).astype(np.float64)
        if self.low.size:
            values = rows[:, len(self.sizes) :]
            np.minimum(np.maximum(values, self.low.ravel()), self.high.ravel(), out=values)
        return rows

    def idle(self, count: int, masks: np.ndarray | None) -> np.ndarray:
        """Legal actions for a vector environment's copies whose episodes do not count."""
        actions = np.zeros((count, self.width))
        if masks is not None:
            parts = np.split(masks, np.cumsum(self.sizes)[:-1], axis=1)
            actions[:, : len(parts)] = np.stack([part.argmax(1) for part in parts], 1)
        return actions

    def any_legal(self, random: np.random.Generator, masks: np.ndarray | None) -> np.ndarray:
        """One row at random. A wide or unbounded range is tried near zero."""
        scores = (1 + random.random((1, sum(self.sizes)))) * (1 if masks is None else masks)
        row, low, high = self.idle(1, scores if self.sizes else None), self.low, self.high
        centre = np.clip(0, low, high)
        values = random.uniform(np.maximum(low, centre - 1e3), np.minimum(high, centre + 1e3))
        row[0, len(self.sizes) :] = np.ravel(values)
        return row

    def parts(self) -> list[Part]:
        paths = (path for path, _ in leaves(self.space))
        return [
            Part.of(name_of(path, "action"), leaf.space, leaf.sizes)
            for path, leaf in zip(paths, self._leaves, strict=True)
        ]

    def layout(self) -> list[tuple[Any, slice, list[int] | None]]:
        """Each simple space, its columns of a row, and for choices what index 0 means."""
        return [
            (leaf.space, columns, np.ravel(leaf.start).tolist() if leaf.sizes else None)
            for leaf, columns in zip(self._leaves, self._columns, strict=True)
        ]

    def _decoded(self, actions: np.ndarray) -> list[np.ndarray]:
        rows = actions.reshape(len(actions), -1)
        pairs = zip(self._leaves, self._columns, strict=True)
        return [leaf.decoded(rows[:, columns]) for leaf, columns in pairs]

    def _choices(self, output: Any, rows: int, masks: Tensor | None) -> Choices:
        logits = output.logits.flatten(1) if isinstance(output, Categorical) else output
        if not isinstance(logits, Tensor) or logits.shape != (rows, sum(self.sizes)):
            raise ValueError(
                f"for {self.space}, the policy must return a Categorical or logits of shape "
                f"{(rows, sum(self.sizes))}, got {getattr(logits, 'shape', type(logits))}"
            )
        return Choices(
            logits if masks is None else logits.masked_fill(~masks, -torch.inf), self.sizes
        )

    def _continuous(self, output: Any, rows: int) -> Continuous:
        shape = (rows, *self.low.shape)
        if not isinstance(output, Distribution) or output.batch_shape + output.event_shape != shape:
            raise ValueError(
                f"for {self.space}, the policy must return a torch Distribution with samples of "
                f"shape {shape}, as GaussianPolicy does; got {type(output).__name__}"
            )
        return Continuous(output)
