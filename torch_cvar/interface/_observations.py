"""From batches of Gymnasium observations to a policy's inputs and action masks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import Space, spaces


def stack(values: Sequence[Any]) -> Any:
    """Single environments' observations, batched as a vector environment would."""
    if isinstance(values[0], dict):
        return {key: stack([value[key] for value in values]) for key in values[0]}
    if isinstance(values[0], tuple):
        return tuple(stack(part) for part in zip(*values, strict=True))
    return np.array(values)


def _one_hot(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    if ((values < 0) | (values >= sizes)).any():
        raise ValueError("the environment gave a discrete observation outside its space")
    columns = np.zeros((len(values), sizes.sum()), dtype=np.float32)
    np.put_along_axis(columns, values.astype(np.intp) + sizes.cumsum() - sizes, 1, axis=1)
    return columns


def _flatten(space: Space[Any], batch: Any) -> np.ndarray:
    """Gymnasium's `flatten`, for a whole batch at once."""
    if isinstance(space, spaces.Dict):
        return np.hstack([_flatten(part, batch[key]) for key, part in space.spaces.items()])
    if isinstance(space, spaces.Tuple):
        return np.hstack([_flatten(part, batch[index]) for index, part in enumerate(space.spaces)])
    rows = np.asarray(batch).reshape(len(batch), -1)
    if isinstance(space, spaces.Discrete):
        return _one_hot(rows - space.start, np.array([space.n]))
    if isinstance(space, spaces.MultiDiscrete):
        return _one_hot(rows - space.start.ravel(), space.nvec.ravel().astype(np.intp))
    return rows


class Encoder:
    """A Box stays as it is, a Dict's per-action "features" are picked out, and all else is flat.

    Attributes:
        space: The Box that one input lies in.
        per_action: Whether an input has a row of features for each action.
    """

    def __init__(self, observation_space: Space[Any], action_space: Space[Any]) -> None:
        self._source = observation_space
        self._masked = isinstance(observation_space, spaces.Dict) and (
            "action_mask" in observation_space.spaces
        )
        features = observation_space
        if isinstance(observation_space, spaces.Dict):
            features = observation_space.spaces.get("features", observation_space)
        self.per_action = (
            isinstance(action_space, spaces.Discrete)
            and isinstance(features, spaces.Box)
            and len(features.shape) == 2
            and features.shape[0] == action_space.n
        )
        space = features if self.per_action else observation_space
        if not isinstance(space, spaces.Box) and space.is_np_flattenable:
            space = spaces.flatten_space(space)
        if not isinstance(space, spaces.Box):
            raise ValueError(
                f"cannot turn {observation_space} into a tensor. Wrap the environment so that it "
                "gives Box, Discrete, MultiDiscrete, MultiBinary, Tuple or Dict observations"
            )
        self.space = space

    def inputs(self, batch: Any) -> np.ndarray:
        if isinstance(self._source, spaces.Box):
            return np.asarray(batch).reshape(len(batch), *(self.space.shape or (1,)))
        return batch["features"] if self.per_action else _flatten(self._source, batch)

    def masks(self, batch: Any, offered: Any) -> np.ndarray | None:
        """The observation's "action_mask", or else the `offered` one, as (batch, logits) bools."""
        masks = batch["action_mask"] if self._masked else offered
        if masks is None:
            return None
        if isinstance(masks, np.ndarray) and masks.dtype == object:
            masks = stack(list(masks))
        return np.hstack(masks) != 0 if isinstance(masks, tuple) else np.asarray(masks) != 0
