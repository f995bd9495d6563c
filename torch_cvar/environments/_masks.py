"""Action masks, from wherever an environment offers them, as (copies, logits) bools."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from torch_cvar._errors import EnvError


def _flat(mask: Any) -> np.ndarray:
    """A MultiDiscrete space's mask may come as one part for each choice."""
    if isinstance(mask, Mapping):
        mask = list(mask.values())
    if isinstance(mask, list | tuple) or getattr(mask, "dtype", None) == np.dtype(object):
        if len(mask) and np.ndim(mask[0]):
            return np.concatenate([_flat(part) for part in mask])
        mask = list(mask)
    return np.asarray(mask).ravel()


def _checked(masks: np.ndarray, size: int) -> np.ndarray:
    if masks.shape[-1] != size:
        raise EnvError(
            f"the action mask has {masks.shape[-1]} entries for {size} logits: give a 0 or a 1 for "
            "each action"
        )
    return masks != 0


def joined_masks(masks: Sequence[Any], size: int) -> np.ndarray | None:
    """From one mask a copy. A copy that gives none may take any action."""
    if not size or all(mask is None for mask in masks):
        return None
    if all(type(mask) is np.ndarray and mask.shape == (size,) for mask in masks):
        return np.array(masks) != 0
    return np.array([_checked(np.ones(size) if m is None else _flat(m), size) for m in masks])


def batched_masks(masks: Any, size: int) -> np.ndarray | None:
    """From a vector environment's batch of masks."""
    if masks is None or not size:
        return None
    if isinstance(masks, tuple):
        masks = np.hstack(masks)
    masks = np.asarray(masks)
    if masks.dtype == object:
        return joined_masks(list(masks), size)
    return _checked(masks.reshape(len(masks), -1), size)


def mask_method(env: Any) -> Callable[[], Any] | None:
    return env.get_wrapper_attr("action_masks") if env.has_wrapper_attr("action_masks") else None


def check_some_action(masks: np.ndarray | None, sizes: Sequence[int]) -> None:
    if masks is not None:
        starts = np.cumsum([0, *sizes[:-1]])
        if not np.logical_or.reduceat(masks, starts, axis=1).all():
            raise EnvError("the action mask allows no action, but the episode has not ended")
