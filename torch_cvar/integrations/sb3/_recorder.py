"""Raw, whole-episode returns, which Stable-Baselines3's rollout buffer does not keep.

The buffer cuts episodes at the end of a rollout, adds a bootstrap value to a truncated episode's
reward, and sees rewards only after `VecNormalize`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback, CallbackList
from torch import Tensor

from torch_cvar.policies import EpisodeState
from torch_cvar.rollouts import Rollout


class RolloutRecorder(CallbackList):
    """Stands in for the user's callback during one rollout, and passes everything on to it."""

    model: Any

    def __init__(
        self,
        callback: BaseCallback,
        model: Any,
        state: EpisodeState,
        at_end: Callable[[Rollout, list[dict[str, Any]]], None],
    ) -> None:
        super().__init__([callback])
        self.model, self._states, self._at_end = model, [state], at_end
        self._rewards: list[np.ndarray] = []
        self._ended: list[np.ndarray] = []

    def _on_step(self) -> bool:
        normalizer = self.model.get_vec_normalize_env()
        rewards = normalizer.get_original_reward() if normalizer else self.locals["rewards"]
        if not np.isfinite(rewards).all():
            raise ValueError("the environment gave a reward that is NaN or infinite")
        self._rewards.append(np.array(rewards, dtype=np.float64).ravel())
        self._ended.append(np.array(self.locals["dones"], dtype=bool).ravel())
        self._states.append(self._states[-1].after(self._rewards[-1]).restarted(self._ended[-1]))
        return super()._on_step()

    def _on_rollout_end(self) -> None:
        states, rewards, ended = (
            EpisodeState.stack(self._states),
            np.array(self._rewards),
            np.array(self._ended),
        )
        rollout = Rollout(states, self._observations(), rewards, ended, np.ones_like(ended))
        # First, so that the user's callback sees the advantages.
        self._at_end(rollout, self.locals["infos"])
        super()._on_rollout_end()

    def _observations(self) -> Any:
        """The rollout's observations and the next ones, as one batch."""
        stored: Any = self.model.rollout_buffer.observations
        last: Any = self.locals["new_obs"]

        def rows(steps: np.ndarray, final: np.ndarray) -> Tensor:
            joined = np.concatenate([steps, final.reshape(1, *steps.shape[1:])])
            return torch.as_tensor(joined, device=self.model.device).flatten(0, 1)

        if isinstance(stored, dict):
            return {key: rows(stored[key], last[key]) for key in stored}
        return rows(stored, last)
