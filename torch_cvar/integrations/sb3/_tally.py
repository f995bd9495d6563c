"""Raw, whole-episode returns, which Stable-Baselines3's rollout buffer does not keep.

The buffer cuts episodes at the end of a rollout, adds a bootstrap value to a truncated episode's
reward, and sees rewards only after `VecNormalize`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback, CallbackList

from torch_cvar.sampling import Experience


class Tally(CallbackList):
    """Stands in for the user's callback during one rollout, and passes everything on to it."""

    model: Any

    def __init__(
        self,
        callback: BaseCallback,
        model: Any,
        progress: np.ndarray,
        at_end: Callable[[Experience, list[dict[str, Any]]], None],
    ) -> None:
        """`progress` is (envs, 2): each episode's return and length so far. It is kept current."""
        super().__init__([callback])
        self.model, self._progress, self._at_end = model, progress, at_end
        self._history = [progress.copy()]
        self._rewards: list[np.ndarray] = []
        self._ended: list[np.ndarray] = []

    def _on_step(self) -> bool:
        normalizer = self.model.get_vec_normalize_env()
        rewards = normalizer.get_original_reward() if normalizer else self.locals["rewards"]
        if not np.isfinite(rewards).all():
            raise ValueError("the environment gave a reward that is NaN or infinite")
        self._rewards.append(np.array(rewards, dtype=np.float64).ravel())
        self._ended.append(np.array(self.locals["dones"], dtype=bool).ravel())
        self._progress[:, 0] += self._rewards[-1]
        self._progress[:, 1] += 1
        self._progress[self._ended[-1]] = 0
        self._history.append(self._progress.copy())
        return super()._on_step()

    def _on_rollout_end(self) -> None:
        history, rewards, ended = map(np.array, (self._history, self._rewards, self._ended))
        # First, so that the user's callback sees the advantages.
        self._at_end(Experience(history, rewards, ended, np.ones_like(ended)), self.locals["infos"])
        super()._on_rollout_end()
