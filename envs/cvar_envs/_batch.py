"""Gymnasium's single and vector interfaces over one batched implementation of a game's rules."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from cvar_envs._streams import stream_states

Info = dict[str, Any]


class Games(ABC):
    """The state and rules of `count` independent games. `games` arguments are index arrays."""

    observation_space: gym.Space[Any]
    action_space: Any

    def __init__(self, count: int) -> None:
        self.count = count
        self.streams = np.zeros(count, dtype=np.uint64)

    @abstractmethod
    def start(self, games: np.ndarray, options: Info) -> None:
        """Begin a new episode in each listed game."""

    @abstractmethod
    def play(self, games: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, ...]:
        """Play one action in each listed game; give their rewards, terminations and truncations."""

    @abstractmethod
    def observe(self) -> tuple[Any, Info]:
        """Every game's observation and info, in new arrays."""

    def render(self, game: int, mode: str) -> Any:
        raise NotImplementedError

    def checked(self, actions: Any, shape: tuple[int, ...]) -> np.ndarray:
        actions = np.asarray(actions)
        if actions.shape != shape or actions.dtype.kind not in "iu":
            raise ValueError(
                f"expected integer actions of shape {shape}, got {actions.dtype} {actions.shape}"
            )
        flat = actions.astype(np.int64).reshape(-1)
        if flat[flat.argmin()] < 0 or flat[flat.argmax()] >= self.action_space.n:
            raise ValueError(f"actions must be in 0..{self.action_space.n - 1}, got {actions}")
        return flat

    def seed(self, game: Any, seeds: Sequence[int]) -> None:
        self.streams[game] = stream_states(np.array([seed % 2**64 for seed in seeds], np.uint64))


def _row(batch: Any, game: int) -> Any:
    if isinstance(batch, dict):
        return {key: value[game].copy() for key, value in batch.items()}
    return batch[game].copy()


def _checked_render_mode(mode: str | None, metadata: Info) -> str | None:
    if mode is not None and mode not in metadata["render_modes"]:
        raise ValueError(f"render_mode must be one of {metadata['render_modes']}, got {mode!r}")
    return mode


class SingleGameEnv(gym.Env[Any, Any]):
    def __init__(self, games: Games, render_mode: str | None) -> None:
        self._games = games
        self._only = np.zeros(1, dtype=np.int64)
        self._started = False
        self.observation_space = games.observation_space
        self.action_space = games.action_space
        self.render_mode = _checked_render_mode(render_mode, self.metadata)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        super().reset(seed=seed)
        if seed is not None or not self._started:
            self._games.seed(self._only, [self.np_random_seed if seed is None else seed])
        self._games.start(self._only, options or {})
        self._started = True
        observation, info = self._games.observe()
        return _row(observation, 0), _row(info, 0)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, Info]:
        if not self._started:
            raise gym.error.ResetNeeded("call reset() before step()")
        reward, terminated, truncated = self._games.play(
            self._only, self._games.checked(action, ())
        )
        observation, info = self._games.observe()
        outcome = float(reward[0]), bool(terminated[0]), bool(truncated[0])
        return _row(observation, 0), *outcome, _row(info, 0)

    def render(self) -> Any:
        return None if self.render_mode is None else self._games.render(0, self.render_mode)


class GamesVectorEnv(VectorEnv):
    """Game `i` after `reset(seed=s)` is the single environment after `reset(seed=s + i)`."""

    def __init__(
        self, games: Games, render_mode: str | None, autoreset_mode: AutoresetMode | str
    ) -> None:
        if games.count < 1:
            raise ValueError(f"num_envs must be at least 1, got {games.count}")
        self._games = games
        self._ended = np.zeros(games.count, dtype=bool)
        self._started = False
        self.num_envs = games.count
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {"render_modes": [], **self.metadata, "autoreset_mode": self.autoreset_mode}
        self.render_mode = _checked_render_mode(render_mode, self.metadata)
        self.single_observation_space = games.observation_space
        self.single_action_space = games.action_space
        self.observation_space = batch_space(games.observation_space, games.count)
        self.action_space = batch_space(games.action_space, games.count)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: Info | None = None
    ) -> tuple[Any, Info]:
        options = dict(options or {})  # A copy: wrappers read reset_mask after this returns.
        chosen = np.asarray(options.pop("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if chosen.shape != (self.num_envs,) or chosen.dtype != bool:
            raise ValueError(f"reset_mask must be a bool array of shape ({self.num_envs},)")
        if not self._started:
            if not chosen.all():
                raise gym.error.ResetNeeded("reset every game once before using reset_mask")
            self._games.streams[:] = self.np_random.integers(2**63, size=self.num_envs)
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seed = range(int(seed), int(seed) + self.num_envs)
        if seed is not None:
            if len(seed) != self.num_envs:
                raise ValueError(f"expected {self.num_envs} seeds, got {len(seed)}")
            seeds = {i: int(s) for i, s in enumerate(seed) if s is not None and chosen[i]}
            self._games.seed(list(seeds), list(seeds.values()))
        self._games.start(np.flatnonzero(chosen), options)
        self._ended[chosen] = False
        self._started = True
        return self._observe()

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, Info]:
        if not self._started:
            raise gym.error.ResetNeeded("call reset() before step()")
        actions = self._games.checked(actions, (self.num_envs,))
        playing = (~self._ended).nonzero()[0]
        if len(playing) < self.num_envs:
            if self.autoreset_mode is AutoresetMode.DISABLED:
                raise gym.error.ResetNeeded(
                    f"games {np.flatnonzero(self._ended)} have ended and autoreset is disabled: "
                    "call reset(options={'reset_mask': ended})"
                )
            self._games.start(self._ended.nonzero()[0], {})
        rewards = np.zeros(self.num_envs)
        terminated, truncated = np.zeros((2, self.num_envs), dtype=bool)
        outcome = self._games.play(playing, actions[playing])
        rewards[playing], terminated[playing], truncated[playing] = outcome
        self._ended = terminated | truncated
        same_step = self.autoreset_mode is AutoresetMode.SAME_STEP
        final = self._restart_ended() if same_step and self._ended.any() else {}
        observation, info = self._observe()
        return observation, rewards, terminated, truncated, info | final

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return tuple(self._games.render(game, self.render_mode) for game in range(self.num_envs))

    def _observe(self) -> tuple[Any, Info]:
        observation, info = self._games.observe()
        return observation, info | {f"_{key}": np.ones(self.num_envs, dtype=bool) for key in info}

    def _restart_ended(self) -> Info:
        observation, info = self._games.observe()
        games = np.flatnonzero(self._ended)
        final: Info = {}
        for game in games.tolist():
            last = {"final_obs": _row(observation, game), "final_info": _row(info, game)}
            final = self._add_info(final, last, game)
        self._games.start(games, {})
        self._ended[:] = False
        return final
