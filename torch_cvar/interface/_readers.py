"""One view of single and of vector environments: inputs, masks, rewards and endings as arrays."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from torch_cvar.interface._actions import Actions
from torch_cvar.interface._masks import batched_masks, joined_masks, mask_method
from torch_cvar.interface._observations import Encoder
from torch_cvar.interface._tidy import checked_reward


class Outcome(NamedTuple):
    inputs: np.ndarray
    masks: np.ndarray | None
    rewards: np.ndarray
    ended: np.ndarray
    info: Callable[[int], dict[str, Any]]  # That of one row's step.


class Singles:
    """Ordinary environments, each of them `tidied`."""

    def __init__(self, envs: list[gym.Env[Any, Any]], encoder: Encoder, actions: Actions) -> None:
        self.envs, self.actions, self._encoder = envs, actions, encoder
        self._logits = sum(actions.sizes)
        self._methods = [mask_method(env) if self._logits else None for env in envs]

    def read(
        self, copies: Sequence[int], observations: Sequence[Any], infos: Sequence[Any]
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The inputs and masks of these copies."""
        if self._encoder.mask_in(observations[0]) is not None:
            masks = [self._encoder.mask_in(each) for each in observations]
        else:
            masks = [info.get("action_mask") for info in infos]
            if self._methods[0] and all(mask is None for mask in masks):
                masks = [method() if (method := self._methods[copy]) else None for copy in copies]
        return self._encoder.of_singles(observations), joined_masks(masks, self._logits)


def _info_of(info: dict[str, Any], copy: int) -> dict[str, Any]:
    """One copy's part of a vector environment's info."""
    return {
        key: _info_of(value, copy) if isinstance(value, dict) else value[copy]
        for key, value in info.items()
        if not str(key).startswith("_")
        and (isinstance(value, dict) or np.ndim(value))
        and (f"_{key}" not in info or info[f"_{key}"][copy])
    }


class Vector:
    """A vector environment in any autoreset mode.

    Attributes:
        resetting: The copies whose next step is only a reset, and no transition.
        masks: The masks for the next step.
    """

    def __init__(self, env: VectorEnv, encoder: Encoder, actions: Actions) -> None:
        self._env, self._encoder, self.actions = env, encoder, actions
        self.count, self._logits = env.num_envs, sum(actions.sizes)
        # The attribute first: sync environments of one class share their metadata.
        mode = getattr(env.unwrapped, "autoreset_mode", env.metadata.get("autoreset_mode"))
        self._mode = AutoresetMode(mode or AutoresetMode.NEXT_STEP)
        self.resetting = np.zeros(self.count, dtype=bool)
        self.masks: np.ndarray | None = None
        inner: Any = env.unwrapped
        self._ask_masks = getattr(inner, "action_masks", None)
        if hasattr(inner, "call") and all(inner.call("has_wrapper_attr", "action_masks")):
            self._ask_masks = lambda: joined_masks(inner.call("action_masks"), self._logits)

    def reset(self, seed: int, options: Any = None) -> Outcome:
        batch, info = self._env.reset(seed=seed, options=options)
        self.resetting = np.zeros(self.count, dtype=bool)
        inputs, self.masks = self._read(batch, info)
        nothing = np.zeros(self.count)
        return Outcome(inputs, self.masks, nothing, self.resetting, lambda at: _info_of(info, at))

    def step(self, actions: np.ndarray) -> Outcome:
        """An ended copy's inputs are those of its next episode, unless it is `resetting`."""
        batch, rewards, terminated, truncated, info = self._env.step(
            self.actions.for_vector(actions)
        )
        ended = np.logical_or(np.ravel(terminated), np.ravel(truncated))
        rewards = np.array(rewards, dtype=np.float64).reshape(self.count)
        if not np.isfinite(rewards).all():
            checked_reward(rewards.sum())
        inputs, self.masks = self._read(batch, info)
        if self._mode is AutoresetMode.NEXT_STEP:
            self.resetting = ended
        elif self._mode is AutoresetMode.DISABLED and ended.any():
            inputs, masks = self._read(*self._env.reset(options={"reset_mask": ended}))
            if masks is not None and self.masks is not None:
                masks = np.where(ended[:, None], masks, self.masks)
            self.masks = self.masks if masks is None else masks
        # Under same-step autoreset, an ended copy's info is already that of its next episode.
        last = info.get("final_info", {}) if self._mode is AutoresetMode.SAME_STEP else info
        return Outcome(
            inputs, self.masks, rewards, ended, lambda at: _info_of(last if ended[at] else info, at)
        )

    def _read(self, batch: Any, info: dict[str, Any]) -> tuple[np.ndarray, np.ndarray | None]:
        masks = self._encoder.mask_in(batch)
        if masks is None:
            masks = info.get("action_mask")
            if masks is not None and not np.all(given := info.get("_action_mask", True)):
                rows = [mask if has else None for mask, has in zip(masks, given, strict=True)]
                masks = joined_masks(rows, self._logits)
        if masks is None and self._ask_masks:
            masks = self._ask_masks()
        return self._encoder.of_batch(batch), batched_masks(masks, self._logits)
