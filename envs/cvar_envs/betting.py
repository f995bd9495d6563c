"""`CVaR/Betting-v0`: six favourable bets, after Mead et al., "Return Capping" (2025)."""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode

from cvar_envs._batch import Games, GamesVectorEnv, Info, SingleGameEnv
from cvar_envs._streams import uniform

_START, _LIMIT, _ROUNDS, _ACTIONS = 16.0, 256.0, 6, 9


def _stakes(wealth: np.ndarray, actions: np.ndarray) -> np.ndarray:
    return np.minimum(wealth * actions / (_ACTIONS - 1), _LIMIT - wealth)


def _check_probability(win_probability: float) -> None:
    if not 0 <= win_probability <= 1:
        raise ValueError(f"win_probability must be in [0, 1], got {win_probability}")


class _BettingGames(Games):
    def __init__(self, count: int, win_probability: float) -> None:
        super().__init__(count)
        _check_probability(win_probability)
        self._win_probability = win_probability
        self._wealth, self._rounds = np.zeros((2, count))
        self.action_space = spaces.Discrete(_ACTIONS)
        self.observation_space = spaces.Box(0, np.array([_LIMIT, _ROUNDS], dtype=np.float32))

    def start(self, games: np.ndarray, options: Info) -> None:
        self._wealth[games], self._rounds[games] = _START, 0

    def play(self, games: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, ...]:
        stakes = _stakes(self._wealth[games], actions)
        won = uniform(self.streams, games, 1)[:, 0] < self._win_probability
        rewards = np.where(won, stakes, -stakes)
        self._wealth[games] += rewards
        self._rounds[games] += 1
        wealth = self._wealth[games]
        ended = (wealth <= 0) | (wealth >= _LIMIT) | (self._rounds[games] >= _ROUNDS)
        return rewards, ended, np.zeros_like(ended)

    def observe(self) -> tuple[Any, Info]:
        return np.stack([self._wealth, self._rounds], axis=1, dtype=np.float32), {}


class BettingEnv(SingleGameEnv):
    """One game. Action `a` stakes `a / 8` of the wealth; the observation is (wealth, round)."""

    def __init__(self, render_mode: str | None = None, win_probability: float = 0.8) -> None:
        super().__init__(_BettingGames(1, win_probability), render_mode)


class BettingVectorEnv(GamesVectorEnv):
    """Many games in one array."""

    def __init__(
        self,
        num_envs: int = 1,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        win_probability: float = 0.8,
    ) -> None:
        super().__init__(_BettingGames(num_envs, win_probability), render_mode, autoreset_mode)
