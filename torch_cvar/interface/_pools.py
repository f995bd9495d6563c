"""Running one episode in each of several copies of an environment.

Which episodes count is settled before they start, so there is no lean toward short ones. A pool
reports only the copies in `live`, whose episode had not ended before this step.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from torch_cvar.interface._actions import Actions
from torch_cvar.interface._observations import Encoder, stack


class Outcome(NamedTuple):
    inputs: np.ndarray
    masks: np.ndarray | None
    rewards: np.ndarray
    ended: np.ndarray
    report: Callable[[str], list[Any]]  # Each copy's info[key], or None where it has none.


def single_masks(envs: Sequence[Any], infos: Sequence[Any], size: int) -> np.ndarray | None:
    """The masks in `info`, or else those of the `action_masks()` method."""
    masks = [info.get("action_mask") for info in infos]
    if all(mask is None for mask in masks):
        if not size or not envs[0].has_wrapper_attr("action_masks"):
            return None
        masks = [env.get_wrapper_attr("action_masks")() for env in envs]
    return np.array([np.ones(size) if mask is None else np.hstack(mask) for mask in masks])


class SinglePool:
    """Ordinary environments, stepped in turn. No step is spent on a finished copy."""

    def __init__(self, envs: list[gym.Env[Any, Any]], encoder: Encoder, actions: Actions) -> None:
        self._envs, self._encoder, self._actions = envs, encoder, actions

    def reset(self, count: int, seed: int, options: Any) -> Outcome:
        starts = [self._envs[i].reset(seed=seed + i, options=options) for i in range(count)]
        steps = [(observation, 0.0, False, False, info) for observation, info in starts]
        return self._outcome(self._envs[:count], steps)

    def step(self, live: np.ndarray, actions: np.ndarray) -> Outcome:
        envs = [self._envs[index] for index in live]
        chosen = actions.tolist() if actions.ndim == 1 and self._actions.sizes else actions
        return self._outcome(envs, [env.step(a) for env, a in zip(envs, chosen, strict=True)])

    def _outcome(self, envs: list[Any], steps: list[Any]) -> Outcome:
        observations, rewards, terminated, truncated, infos = zip(*steps, strict=True)
        batch = stack(observations)
        return Outcome(
            self._encoder.inputs(batch),
            self._encoder.masks(batch, single_masks(envs, infos, sum(self._actions.sizes))),
            np.array(rewards, dtype=np.float64).reshape(len(envs)),
            np.logical_or(terminated, truncated),
            lambda key: [info.get(key) for info in infos],
        )


def _entry(info: dict[str, Any], key: str, index: int) -> Any:
    present = key in info and (f"_{key}" not in info or info[f"_{key}"][index])
    return info[key][index] if present else None


class VectorPool:
    """A vector environment in any autoreset mode. Finished copies play on, and are ignored."""

    def __init__(self, env: VectorEnv, encoder: Encoder, actions: Actions) -> None:
        self._env, self._encoder, self._actions = env, encoder, actions
        # The attribute first: sync environments of one class share their metadata.
        mode = getattr(env.unwrapped, "autoreset_mode", env.metadata.get("autoreset_mode"))
        self._mode = AutoresetMode(mode or AutoresetMode.NEXT_STEP)
        self._masks: np.ndarray | None = None
        inner: Any = env.unwrapped
        self._ask_masks = getattr(inner, "action_masks", None)
        if hasattr(inner, "call") and all(inner.call("has_wrapper_attr", "action_masks")):
            self._ask_masks = lambda: np.array(list(map(np.hstack, inner.call("action_masks"))))

    def reset(self, count: int, seed: int, options: Any) -> Outcome:
        batch, info = self._env.reset(seed=seed, options=options)
        nothing = np.zeros(self._env.num_envs)
        return self._outcome(np.arange(count), batch, nothing, nothing.astype(bool), info)

    def step(self, live: np.ndarray, actions: np.ndarray) -> Outcome:
        if len(live) < self._env.num_envs:
            chosen, actions = actions, self._actions.idle(self._env.num_envs, self._masks)
            actions[live] = chosen
        batch, rewards, terminated, truncated, info = self._env.step(actions)
        ended = np.logical_or(terminated, truncated)
        outcome = self._outcome(live, batch, rewards, ended, info)
        if self._mode is AutoresetMode.DISABLED and ended.any():
            batch, info = self._env.reset(options={"reset_mask": ended})
            if self._masks is not None and (fresh := self._read_masks(batch, info)) is not None:
                self._masks[ended] = fresh[ended]
        return outcome

    def _read_masks(self, batch: Any, info: dict[str, Any]) -> np.ndarray | None:
        offered = info.get("action_mask")
        if offered is not None and not np.all(info.get("_action_mask", True)):
            rows = [_entry(info, "action_mask", index) for index in range(self._env.num_envs)]
            size = sum(self._actions.sizes)
            offered = np.array([np.ones(size) if row is None else np.hstack(row) for row in rows])
        if offered is None and self._ask_masks:
            offered = self._ask_masks()
        return self._encoder.masks(batch, offered)

    def _outcome(
        self, live: np.ndarray, batch: Any, rewards: Any, ended: np.ndarray, info: dict[str, Any]
    ) -> Outcome:
        self._masks = self._read_masks(batch, info)
        # Under same-step autoreset, an ended copy's info is already that of its next episode.
        last = info.get("final_info", {}) if self._mode is AutoresetMode.SAME_STEP else info
        return Outcome(
            self._encoder.inputs(batch)[live],
            None if self._masks is None else self._masks[live],
            np.asarray(rewards, dtype=np.float64)[live],
            ended[live],
            lambda key: [_entry(last if ended[index] else info, key, index) for index in live],
        )
