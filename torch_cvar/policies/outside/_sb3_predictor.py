"""A model's `predict` for many episodes at once, with each episode's chance its own."""

import inspect
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from torch_cvar.environments import seeded


def load_model(kind: Any, path: str | os.PathLike[str]) -> Any:
    """On the CPU. A plain `load` would reseed the caller's global generators."""
    with seeded(0):
        return kind.load(os.fspath(path), device="cpu", seed=None)


class Predictor:
    """In sampled play, `predict` itself never renews gSDE's noise, and DQN's tosses one coin.

    Attributes:
        takes_masks: Whether the model obeys action masks.
    """

    def __init__(self, model: Any) -> None:
        self._model, self.policy = model, getattr(model, "policy", model)
        self.takes_masks = "action_masks" in inspect.signature(model.predict).parameters
        self._noise, self._ages = torch.zeros(0), np.zeros(0, np.int64)

    def predict(
        self,
        observations: Any,
        state: Any,
        starts: np.ndarray,
        copies: np.ndarray,
        masks: np.ndarray | None,
        uniforms: np.ndarray | None,
    ) -> tuple[np.ndarray, Any]:
        """The actions, and a recurrent model's next state.

        Args:
            observations: A batch, as the model takes it.
            state: What the last call gave.
            starts: The rows that begin an episode.
            copies: Each row's copy of the environment. The first call must have them all.
            masks: The allowed actions, if the environment says.
            uniforms: One for each row in sampled play, and None in greedy play.
        """
        options: dict[str, Any] = {"state": state, "episode_start": starts}
        options |= {"action_masks": masks} if self.takes_masks else {}
        epsilon = getattr(self._model, "exploration_rate", None)
        if uniforms is None or epsilon is not None:
            actions, state = self._model.predict(observations, deterministic=True, **options)
            if uniforms is not None and epsilon:
                anywhere = uniforms / epsilon * self._model.action_space.n
                actions = np.where(uniforms < epsilon, anywhere, actions).astype(np.int64)
            return actions, state
        with self._own_noise(starts, copies):
            return self._model.predict(observations, deterministic=False, **options)

    @contextmanager
    def _own_noise(self, starts: np.ndarray, copies: np.ndarray) -> Iterator[None]:
        """Each episode draws gSDE's noise at its start, and again as often as in training."""
        actor = getattr(self.policy, "actor", self.policy)
        if not getattr(actor, "use_sde", False):
            yield
            return
        distribution, before = actor.action_dist, dict(vars(actor.action_dist))
        try:
            with torch.no_grad():
                actor.reset_noise(len(copies))
            fresh = distribution.exploration_matrices
            if starts.all() and len(copies) >= len(self._ages):
                self._noise, self._ages = fresh, np.zeros(len(copies), np.int64)
            every = getattr(self._model, "sde_sample_freq", -1)
            due = starts | (self._ages[copies] == every)
            self._noise[copies[due]], self._ages[copies[due]] = fresh[due], 0
            self._ages[copies] += 1
            distribution.exploration_matrices = self._noise[copies]
            distribution.exploration_mat = self._noise[copies[0]]
            yield
        finally:
            vars(distribution).update(before)
