"""Raw, whole-episode returns, which Stable-Baselines3's rollout buffer does not keep.

The buffer cuts episodes at the end of a rollout, adds a bootstrap value to a truncated episode's
reward, and sees rewards only after `VecNormalize`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback, CallbackList


class Tally(CallbackList):
    """Stands in for the user's callback during one rollout, and passes everything on to it."""

    model: Any

    def __init__(
        self,
        callback: BaseCallback,
        model: Any,
        progress: np.ndarray,
        at_end: Callable[["Tally"], None],
    ) -> None:
        """`progress` is (envs, 2): each episode's return and length so far. It is kept current."""
        super().__init__([callback])
        self.model, self._progress, self._at_end = model, progress, at_end
        self.before: list[np.ndarray] = []  # The progress before each step.
        self.after: list[np.ndarray] = []  # Each episode's return after it.
        self.ended: list[np.ndarray] = []

    def _on_step(self) -> bool:
        normalizer = self.model.get_vec_normalize_env()
        rewards = normalizer.get_original_reward() if normalizer else self.locals["rewards"]
        if not np.isfinite(rewards).all():
            raise ValueError("the environment gave a reward that is NaN or infinite")
        self.before.append(self._progress.copy())
        self._progress[:, 0] += rewards
        self._progress[:, 1] += 1
        self.after.append(self._progress[:, 0].copy())
        self.ended.append(np.array(self.locals["dones"], dtype=bool))
        self._progress[self.ended[-1]] = 0
        return super()._on_step()

    def _on_rollout_end(self) -> None:
        self._at_end(self)  # First, so that the user's callback sees them.
        super()._on_rollout_end()
